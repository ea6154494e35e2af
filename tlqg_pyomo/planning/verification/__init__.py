"""Verification: a rollout in NumPy, Monte Carlo validation, and warnings about a valid plan."""
