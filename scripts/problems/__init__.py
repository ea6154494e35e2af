"""Seeded random scenarios that are feasible by construction, to soak and time the planner."""
