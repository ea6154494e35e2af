"""Tracking, filtering and the replanning rule, in NumPy alone."""
