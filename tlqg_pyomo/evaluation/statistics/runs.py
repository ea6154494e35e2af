"""Moved to `simulation`."""

from tlqg_pyomo.evaluation.simulation import charged_steps  # noqa: F401
