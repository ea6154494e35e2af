"""The conditions that every rival plans under, which are T-LQG's."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.planning.guesses.first import curious_guess, first_guesses
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.rollout import Trajectory

_STARTS = 3


def refuse_lidar(scenario: Scenario) -> None:
    """Raises PlanningError for a lidar, on behalf of a rival that differentiates the sensors."""
    for i, sensor in enumerate(scenario.system.sensors):
        if sensor.is_local:
            raise PlanningError(
                f"it does not apply with the lidar sensors[{i}]: it differentiates a sensor's "
                "formula, and a lidar has only a table over the map"
            )


@contextmanager
def planning(scenario: Scenario) -> Iterator[None]:
    """One planner at a time, on one thread, and within the scenario's time limit."""
    check_no_stops(scenario)
    seconds, entries = Runner.of(scenario).seconds, len(scenario.mean) ** 2
    with exclusively(), deadline.within(seconds), one_thread(entries), np.errstate(all="ignore"):
        yield


def check_no_stops(scenario: Scenario) -> None:
    """Raises PlanningError if the scenario has stops, which no rival's method provides for."""
    if scenario.stops:
        raise PlanningError(
            "stops: its method plans from a start to one goal, and cannot choose when to pass a "
            "stop; compare the planners on one leg at a time, or add `stops` to `disable`"
        )


def starts_of(scenario: Scenario) -> int:
    """How many of T-LQG's first guesses to optimise."""
    return scenario.starts or (1 if len(scenario.waypoints) else _STARTS)


def guesses_of(scenario: Scenario) -> Iterator[Trajectory]:
    """Without end. Where only a probability asks for information, the second goes to get some."""
    plain = first_guesses(scenario)
    yield next(plain)
    if (scenario.has_chances or scenario.risk_budget) and not scenario.uncertainty_weights.any():
        yield curious_guess(scenario)
    yield from plain
