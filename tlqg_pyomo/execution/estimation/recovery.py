"""Recovering a gated filter that has locked itself out, as after a push.

If the belief is wrong, the gate rejects the very readings that would correct it. Such readings
differ from outliers in that they agree with each other. So the steps of a streak are filtered again
from a much wider belief, and the result is taken only if it explains all of their readings.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.estimation.filters import (
    Estimate,
    Step,
    filtered,
    gate_threshold,
    residuals,
)
from tlqg_pyomo.execution.estimation.streaks import (
    LOST_AFTER,
    SUSPICIOUS,
    GateRecord,
    judged_sources,
)
from tlqg_pyomo.expressions.tape import Array

_MOST_WIDENING = 1e4  # standard deviations: readings that are further off are never believed
_WIDEST_ANGLE = 1.0  # radians, as a standard deviation; a Gaussian says little of a wider angle
_RECENTRINGS = 3  # Gauss-Newton steps, since a wide belief is a poor place to linearise a sensor


class Filtered(NamedTuple):
    """A step, with the belief and the record that it began from, and the belief that it gave."""

    step: Step
    mean: Array
    covariance: Array
    record: GateRecord
    estimate: Estimate

    def rejected(self, source: int) -> Array:
        """The raw readings of a source that the gate kept out; empty if there are none."""
        return self.step.readings[self.estimate.rejected & (self.step.system.raw_sources == source)]


def recovered(recent: Sequence[Filtered], streaks: Mapping[int, int]) -> Estimate | None:
    """A belief after the last of the `recent` steps that ends a source's streak, if one is sound.

    At first only the states that the source reads are widened, which corrects a shifted position.
    If the streak lasts twice as long, all of the robot's are, which also corrects a wrong velocity.
    """
    rejected = judged_sources(recent[-1].step.system, recent[-1].estimate)[1]
    # A landmark that is simply misplaced should not cost an attempt on every step.
    due = (one for one in rejected if streaks[one] < LOST_AFTER or not streaks[one] % LOST_AFTER)
    length, source = max(((streaks[one], one) for one in due), default=(0, 0))
    for needed, all_states in ((SUSPICIOUS, False), (2 * SUSPICIOUS, True)):
        if length < needed:
            break
        streak = [i for i, one in enumerate(recent) if one.rejected(source).size][-needed:]
        # A frozen driver or an error code repeats the very same values.
        if len(streak) < needed or len({recent[i].rejected(source).tobytes() for i in streak}) == 1:
            break
        start = _widened(recent[streak[0]], source, all_states)
        if start and (estimate := _filtered_again(recent[streak[0] :], source, *start)):
            return estimate
    return None


def _widened(first: Filtered, source: int, all_states: bool) -> tuple[Array, Array] | None:
    """A belief before the `first` step, so wide that the source's readings are one sigma off."""
    step, system, robot = first.step, first.step.system, first.step.system.robot
    prior = step.predict(first.mean, first.covariance)
    spread = np.sqrt(np.abs(prior.covariance.diagonal()))
    spread[len(robot.own_states) :] = 0  # a push moves the robot, and not the landmarks
    rows = system.sources == source
    H = system.linear_readings(prior.mean)[1][rows]
    gaps = residuals(system, prior, system.reduce(step.readings, prior.mean, prior.covariance))
    sigmas = np.abs(gaps[rows]) / np.linalg.norm(H * spread, axis=1)
    factor = sigmas[np.isfinite(sigmas)].max(initial=0)
    if not 0 < factor <= _MOST_WIDENING:
        return None
    added = factor * spread * (all_states | H.any(axis=0))
    added[robot.angles] = np.minimum(added[robot.angles], _WIDEST_ANGLE)
    mean, covariance = first.mean, first.covariance + np.diag(added**2)
    for _ in range(_RECENTRINGS):
        ungated = step._replace(gate=None).take(mean, covariance)
        mean = mean + (added > 0) * (ungated.mean - ungated.prior.mean)
        if not np.isfinite(mean).all():
            return None
    return mean, covariance


def _filtered_again(
    window: Sequence[Filtered], source: int, mean: Array, covariance: Array
) -> Estimate | None:
    """The last belief of `window` from this start, or None if its readings do not agree.

    They agree if the gate lets in the source and all that it let in before, and if each step's
    readings also pass when they are judged together.
    """
    again = filtered((one.step for one in window), mean, covariance)
    for (step, *_, before), estimate in zip(window, again):
        needed = judged_sources(step.system, before)[0] | {source}
        if needed & judged_sources(step.system, estimate)[1]:
            return None
        count = int(np.count_nonzero(estimate.used))
        most = gate_threshold(count, step.gate) if count and step.gate else np.inf
        if not (estimate.is_finite and estimate.nis <= most):
            return None
    return estimate
