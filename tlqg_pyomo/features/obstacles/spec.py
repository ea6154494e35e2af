"""The keys `avoidance`, `barrier` and `collision_risk`."""

from typing import NamedTuple

from tlqg_pyomo.scenario.types import Barrier, Scenario


class Avoidance(NamedTuple):
    """How a scenario keeps clear of its obstacles."""

    method: str  # "constraints" or "barrier"
    barrier: Barrier
    collision_risk: float | None  # as it is written, even if it is switched off


def avoidance_in(scenario: Scenario) -> Avoidance:
    return Avoidance(scenario.avoidance, scenario.barrier, scenario.collision_risk)


def risk_budget(scenario: Scenario) -> float | None:
    """The largest allowed chance of a collision. None if only the nominal path must clear."""
    off = scenario.obstacles is None or "collision_risk" in scenario.disabled
    return None if off else avoidance_in(scenario).collision_risk
