"""Designs: parameters that the planner chooses together with the path."""
