"""Keeping the body clear of obstacles, within a budget for the risk of a collision."""
