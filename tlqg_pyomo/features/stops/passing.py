"""When a path passes each of its stops, and when a belief is sure enough to count one as passed."""

from collections.abc import Sequence

import numpy as np

from tlqg_pyomo.execution.beliefs import are_sure_of, goal_probability
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Goal, Scenario

RIM = 1.001  # times the radius: a plan is on a place's rim only as exactly as its solver was
_EXACT = 1e-4  # of a path's extent: what stands for a radius of 0
_OUTSIDE = 1e3  # added to the score of a step at which a stop is not met, so that all are if can be
_AT_THE_START = 0.9  # the start cannot be moved, so it must meet a probability with room to spare


def in_order(costs: Array, apart: Sequence[bool] = ()) -> list[int]:
    """A column for each row of `costs`, never falling from row to row, with the least total.

    Where `apart[i]` is true, row i + 1 must take a later column than row i, if there is room.
    """
    if not len(costs):
        return []
    gaps = [int(one) for one in apart] or [0] * (len(costs) - 1)
    totals = [costs[0]]
    for row, gap in zip(costs[1:], gaps):
        least = np.minimum.accumulate(totals[-1])
        totals.append(row + (np.r_[np.inf, least[:-1]] if gap else least))
    if any(gaps) and not np.isfinite(totals[-1]).any():
        return in_order(costs)
    chosen = [int(totals[-1].argmin())]
    for total, gap in zip(totals[-2::-1], gaps[::-1]):
        chosen.append(int(total[: chosen[-1] + 1 - gap].argmin()))
    return chosen[::-1]


def remoteness(stops: Sequence[Goal], states: Array) -> Array:
    """(stops, steps): each state's distance from each stop's centre, in units of its radius."""
    tiny = _EXACT * np.ptp(states, axis=0).max() or _EXACT
    scores = [stop.distance(states) / (stop.radius or tiny) for stop in stops]
    return np.nan_to_num(np.reshape(scores, (len(stops), len(states))), nan=1e100)


def best_steps(stops: Sequence[Goal], scores: Array, from_start: bool) -> list[int]:
    """The step at which to pass each stop, in order, from `scores` that are at most 1 inside it.

    With `from_start`, the first stops are passed at step 0 if it meets them.
    """
    costs = scores + _OUTSIDE * (scores > RIM)
    most = [_AT_THE_START if stop.probability else RIM for stop in stops]
    costs[:, 0] = np.where(np.logical_and.accumulate(scores[:, 0] <= most) & from_start, -1, np.inf)
    return in_order(costs, [not a.overlaps(b) for a, b in zip(stops, stops[1:])])


def count_passed(stops: Sequence[Goal], states: Array, rim: float = 1.0) -> Array:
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


def sureness(scenario: Scenario, stop: Goal) -> float:
    """The probability of being in a stop, beyond which a belief counts it as passed."""
    return stop.probability or scenario.execution.goal_probability


def is_sure_of(scenario: Scenario, stop: Goal, mean: Array, covariance: Array) -> bool:
    """Whether a belief is sure enough of being in a stop."""
    wanted = sureness(scenario, stop)
    if wanted >= 0.5 and not stop.distance(mean) <= stop.radius:
        return False  # a ball holds less than half of a Gaussian whose mean is outside it
    return goal_probability(stop, mean, covariance) > wanted


def next_stop(
    scenario: Scenario, first: int, mean: Array, covariance: Array, due: Sequence[bool]
) -> int:
    """The index of the stop that is next after this belief, if that was `first` before it.

    No belief is sure of a stop of radius 0, which is passed once it is `due`: when the step that
    the plan has for it has come.
    """
    for i, stop in enumerate(scenario.stops[first:], first):
        if not (is_sure_of(scenario, stop, mean, covariance) if stop.radius else due[i]):
            return i
    return len(scenario.stops)


def stops_due(scenario: Scenario, plan: Plan, progress: int) -> int:
    """How many stops have had their step, once `plan` has been tracked for `progress` steps."""
    steps = plan.stop_steps
    if plan.passed + len(steps) != len(scenario.places) - 1:
        return 0  # the plan was made for other stops
    return plan.passed + sum(step <= progress for step in steps)


def stops_behind(
    scenario: Scenario, behind: Array, means: Array, covariances: Array, due: int
) -> Array:
    """(runs,): how many stops lie behind each of these beliefs, if so many did before it.

    No belief is sure of a stop of radius 0, which is passed once it is among the first `due`.
    """
    behind = np.array(behind)
    for i, stop in enumerate(scenario.places[:-1]):
        if len(runs := np.flatnonzero(behind == i)):
            beliefs = means[runs], covariances[runs]
            sure = are_sure_of(stop, sureness(scenario, stop), *beliefs) if stop.radius else i < due
            behind[runs] += sure
    return behind
