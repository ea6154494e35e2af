"""The errors that the filter makes in one pass over a log, for many runs at once.

An outlier is given the variance that puts it just on the edge of a wide gate. It then says nothing
about the size of the noise, and little about anything else. Inside that edge nothing changes, and
unlike a gate that rejects, this keeps the likelihood continuous.
"""

import functools
from collections.abc import Iterator, Sequence
from itertools import groupby, islice, repeat
from operator import itemgetter
from typing import Any

import numpy as np

from tlqg_pyomo.execution.estimation.filters import (
    FILTERS,
    Estimate,
    Filter,
    Step,
    filtered,
    widened,
)
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.correlation import correlation_time
from tlqg_pyomo.identification.likelihood.lasting import predictions
from tlqg_pyomo.identification.likelihood.residuals import Residuals, whitened
from tlqg_pyomo.identification.tracking import Track, standing_still
from tlqg_pyomo.system.identifiable import identifiable
from tlqg_pyomo.system.sensor import Reduced
from tlqg_pyomo.system.system import System

GATE = 0.9999  # the probability beyond which an innovation counts as an outlier
# A large error of the belief is to be explained, so only a glitch in the true state is an outlier.
_GLITCH = 1 - 1e-12
_AT_ONCE = 1000  # errors that are whitened together, which is quicker than one by one
_Heard = tuple[tuple[int, tuple[int, ...]], ...]  # each sensor that read, with its copies that did
_Keyed = tuple[Any, Any, Array, Array]  # a key, one or more steps, and vectors and matrices


class FilterErrors:
    """The beliefs' errors if the log of `track` has true states, and otherwise the innovations.

    `track` also supplies the reduced readings, and how long the beliefs' errors last. Only the
    steps before `end` are filtered.
    """

    def __init__(self, track: Track, end: float) -> None:
        self._track, self._steps = track, track.log.steps[track.log.steps < end].tolist()
        self._readings = [_heard(track.system, parts) for parts in track.parts[: len(self._steps)]]
        sizes = (track.errors / track.stds.clip(1e-100))[np.arange(len(track.stds)) < end]
        self._weights = 1 / np.array([correlation_time(one[~np.isnan(one)]) for one in sizes.T])

    def __call__(self, system: System, lasting: Array) -> Iterator[Residuals]:
        """`lasting` has a row for each run, with the values of any `lasting_parameters`."""
        estimates = zip(self._steps, self._filtered(system, lasting))
        if self._track.log.has_truth:
            return (self._of_beliefs(*alike) for alike in _stacked(self._beliefs(estimates)))
        found = ((one.S.shape[-1], t, one.innovation, one.S) for t, one in estimates if one.S.size)
        return (whitened(errors, S, steps, np.ones(m)) for m, steps, errors, S in _stacked(found))

    def _filtered(self, system: System, lasting: Array) -> Iterator[Estimate]:
        scenario, log = self._track.scenario, self._track.log
        robots = standing_still(system.robot), system.robot
        runs, no_raw = len(lasting), np.empty(0)
        kinds: Iterator[Filter] = repeat(FILTERS[scenario.execution.filter])
        if lasting.size and not log.has_truth:
            kinds = predictions(self._track, lasting)

        @functools.cache
        def system_of(moves: bool, heard: _Heard) -> System:
            """With only the copies that were heard, which saves time."""
            sensors = tuple(identifiable(system.sensors[i]).only(copies) for i, copies in heard)
            return System(robots[moves], sensors, system.dt)

        def steps() -> Iterator[Step]:
            for t, moves, (heard, parts, _) in zip(self._steps, log.moves.tolist(), self._readings):
                now = system_of(moves, heard).when((t - 1) * system.dt)
                u = log.controls[max(t - 1, 0)]
                yield Step(now, u, no_raw, next(kinds), GATE, parts=parts, soft=True)

        start = (np.repeat(one[None], runs, axis=0) for one in (log.start, scenario.covariance))
        for estimate, (*_, m) in zip(filtered(steps(), *start), self._readings):
            if estimate.S.shape[-1] < m:  # no run could use a reading, which must not count as gain
                estimate.mean[:], nothing = np.nan, np.full((runs, m, m), np.nan)
                estimate = estimate._replace(innovation=nothing[:, 0], S=nothing)
            yield estimate

    def _beliefs(self, estimates: Iterator[tuple[int, Estimate]]) -> Iterator[_Keyed]:
        """Each step's last belief, keyed by which of the true states are known."""
        known, own = self._track.log.measured.tolist(), self._track.log.measured.shape[1]
        for (t, estimate), later in zip(estimates, [*self._steps[1:], None]):
            if t and t != later and any(known[t]):
                yield known[t], t, estimate.mean, estimate.covariance[:, :own, :own]

    def _of_beliefs(self, known: list[bool], steps: Array, means: Array, P: Array) -> Residuals:
        states, identity = np.flatnonzero(known), np.eye(sum(known))
        errors = self._track.system.robot.difference(self._track.truth[steps], means)[..., states]
        # A belief may be singular, so its variances grow by a trifle.
        P = P[..., states[:, None], states] * (1 + 1e-6 * identity) + 1e-20 * identity
        P = widened(errors, P, (0,) * len(states), _GLITCH)
        return whitened(errors, P, steps, self._weights[states])


def _heard(system: System, parts: Sequence[Reduced]) -> tuple[_Heard, list[Reduced], int]:
    """The copies that have a reading in one update, their readings, and how many of those count."""
    heard, kept, count = [], [], 0
    for i, (values, weights, *_) in enumerate(parts):
        values = values.reshape(len(system.sensors[i].landmarks), -1)
        if len(copies := np.flatnonzero(np.isfinite(values).any(axis=1))):
            heard.append((i, tuple(copies.tolist())))
            kept.append(Reduced(values[copies].ravel(), weights))
            count += int(np.sum(np.isfinite(values) if weights is None else weights.any(axis=1)))
    return tuple(heard), kept, count


def _stacked(items: Iterator[_Keyed]) -> Iterator[_Keyed]:
    """Items with the same key, hundreds at a time, with an axis of steps after that of runs."""
    while some := sorted(islice(items, _AT_ONCE), key=itemgetter(0)):
        for key, alike in groupby(some, itemgetter(0)):
            _, steps, vectors, matrices = zip(*alike)
            yield key, np.array(steps), np.stack(vectors, axis=1), np.stack(matrices, axis=1)
