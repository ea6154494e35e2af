"""The planner for the replans of a plan."""

from tlqg_pyomo.planning.planner import Planner, planner_for

Replanner = planner_for
__all__ = ["Planner", "Replanner"]
