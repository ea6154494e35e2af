"""When a path passes each of its stops, and when a belief is sure enough to count one as passed."""

from collections.abc import Sequence

import numpy as np

from tlqg_pyomo.execution.beliefs import are_sure_of
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.planning.guesses.ordering import in_order
from tlqg_pyomo.scenario.types import RIM, Place, Scenario

_EXACT = 1e-4  # of a path's extent: what stands for a radius of 0
_OUTSIDE = 1e3  # added to the score of a step at which a stop is not met, so that all are if can be
_AT_THE_START = 0.9  # the start cannot be moved, so it must meet a probability with room to spare


def remoteness(stops: Sequence[Place], states: Array) -> Array:
    """(stops, steps): each state's distance from each stop's centre, in units of its radius."""
    tiny = _EXACT * np.ptp(states, axis=0).max() or _EXACT
    scores = [stop.distance(states) / (stop.radius or tiny) for stop in stops]
    return np.nan_to_num(np.reshape(scores, (len(stops), len(states))), nan=1e100)


def best_steps(stops: Sequence[Place], scores: Array, from_start: bool) -> list[int]:
    """The step at which to pass each stop, in order, from `scores` that are at most 1 inside it.

    With `from_start`, the first stops are passed at step 0 if it meets them.
    """
    costs = scores + _OUTSIDE * (scores > RIM)
    most = [_AT_THE_START if stop.probability else RIM for stop in stops]
    costs[:, 0] = np.where(np.logical_and.accumulate(scores[:, 0] <= most) & from_start, -1, np.inf)
    return in_order(costs, [not a.overlaps(b) for a, b in zip(stops, stops[1:])])


def count_passed(stops: Sequence[Place], states: Array, rim: float = 1.0) -> Array:
    """(...,): how many of the stops each path (..., steps, nx) passes, in their order.

    A stop that is missed does not count against those after it. `rim` widens them all.
    """
    count, since = np.zeros((2, *states.shape[:-2]), int)
    for stop in stops:
        ahead = np.arange(states.shape[-2]) >= since[..., None]
        inside = (stop.distance(states) <= rim * stop.radius) & ahead
        met = inside.any(axis=-1)
        count, since = count + met, np.where(met, inside.argmax(axis=-1), since)
    return count


def sureness(scenario: Scenario, stop: Place) -> float:
    """The probability of being in a stop, beyond which a belief counts it as passed."""
    return stop.probability or scenario.execution.goal_probability


def stops_due(scenario: Scenario, plan: Plan, progress: int) -> int:
    """How many stops have had their step, once `plan` has been tracked for `progress` steps."""
    steps = plan.stop_steps
    if plan.passed + len(steps) != len(scenario.via):
        return 0  # the plan was made for other stops
    return plan.passed + sum(step <= progress for step in steps)


def stops_behind(scenario: Scenario, behind: Term, means: Array, P: Array, due: int) -> Term:
    """(...,): how many stops lie behind the beliefs (..., nx) and P, if so many did before them.

    No belief is sure of a stop of radius 0, which is passed once it is among the first `due`.
    """
    for i, stop in enumerate(scenario.via):
        if np.count_nonzero(is_next := behind == i):
            sure = are_sure_of(stop, sureness(scenario, stop), means, P) if stop.radius else i < due
            behind = behind + (is_next & sure)
    return behind
