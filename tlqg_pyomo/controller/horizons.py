"""The numbers of steps over which a replan is tried."""

import math
from collections.abc import Iterator

from tlqg_pyomo.controller.replanning import final_approach
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import earliest_end
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.horizon import auto_horizon
from tlqg_pyomo.scenario.load import MOST_STEPS
from tlqg_pyomo.scenario.types import Scenario

_FEWEST_STEPS = 3
_LENGTHENINGS = (1, 2, 4)  # times the estimated horizon
_MOST_PACED = 4  # times the first plan's steps, for a robot whose limits give no estimate


def to_try(scenario: Scenario, request: Request, first: Plan) -> Iterator[int]:
    """The horizons for a request, rising. `first` is the plan that the run began with."""
    K, short, left = scenario.horizon, final_approach(scenario), request.steps
    if request.new_task and not request.horizon:
        return _for_new_task(scenario, request, first)
    if request.horizon or scenario.execution.replanning == "paper":
        return iter([request.horizon or K])
    if left > 0:
        return iter(sorted({min(K, steps) for steps in (left, left + short, 2 * left + 3 * short)}))
    allowed = max(1, scenario.execution.max_steps - (request.elapsed - request.uncounted))
    return iter(sorted({min(K, allowed, steps) for steps in (1, short, 2 * short, 4 * short, K)}))


def _for_new_task(scenario: Scenario, request: Request, first: Plan) -> Iterator[int]:
    """Rising from the steps that are left. The trip is estimated only if those give no plan."""
    fewest, tried = min(max(earliest_end(scenario) - request.elapsed, 1), MOST_STEPS), 0
    if request.steps >= fewest:
        yield (tried := request.steps)
    belief, fewest = (request.mean, request.covariance, request.control), max(fewest, _FEWEST_STEPS)
    rest = scenario.resumed(request.elapsed, fewest, *belief, request.passed)
    try:
        estimates = [factor * max(_estimate(rest, first), tried) for factor in _LENGTHENINGS]
    except PlanningError:  # no route or no guess gets there, so one try has to settle it
        estimates = []
    # A short trip may still need time to find out where the robot is.
    for steps in (*estimates, max(scenario.horizon, fewest)):
        if (steps := min(steps, MOST_STEPS)) > tried:
            yield (tried := steps)


def _estimate(rest: Scenario, first: Plan) -> int:
    """The steps of a trip: by the limits, or if there are none at the pace of the `first` plan."""
    try:
        return auto_horizon(rest)
    except ScenarioError:
        before = _distance(first.scenario)
        share = min(_distance(rest) / before, _MOST_PACED) if before else 1
        return max(math.ceil(share * len(first.controls)), rest.horizon)


def _distance(trip: Scenario) -> float:
    """Past the stops to the goal's centre; 0 for a trip that has no need to leave its start."""
    if trip.via:
        return length(trip.course)
    return trip.goal.trip(trip.mean) if trip.goal.distance(trip.mean) > trip.goal.radius else 0.0
