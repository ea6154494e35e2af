"""Pyomo expressions: written from tapes, and read back as graphs."""
