"""The kinks of abs, min, max and hypot: rounded for the solver, and exact in verification."""
