"""One pass of the filter over a drive, for many runs at once, and the errors that it makes."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from tlqg_pyomo.execution.estimation.filters import innovation_of, weigh
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.identification.correlation import correlation_time
from tlqg_pyomo.identification.likelihood.bank import FilterBank, Heard
from tlqg_pyomo.identification.likelihood.residuals import Residuals, whitened, widened
from tlqg_pyomo.identification.tracking import Track, filter_for
from tlqg_pyomo.system.algebra import symmetric
from tlqg_pyomo.system.sensor import Reduced

# A large error of the belief is to be explained, so only a glitch in the true state is an outlier.
_GLITCH = 1 - 1e-12
_AT_ONCE = 500  # errors that are whitened together, which is quicker than one by one
_Keyed = tuple[Hashable, Any, Array, Array]  # a key, one or more steps, and vectors and matrices


class _Update(NamedTuple):
    """What the filter is given in one update."""

    step: int
    moves: bool
    heard: Heard
    parts: dict[int, Reduced]  # by the number of each sensor that was heard
    given: Array  # the indices of the readings that arrived, among those of the heard copies
    sources: tuple[int, ...]  # for each of those, the copy that it comes from


class FilterErrors:
    """The beliefs' errors if the drive of `track` has true states, and otherwise the innovations.

    `track` also supplies the matches of a lidar's scans, and how long the beliefs' errors last.
    Only its first `steps` are filtered.
    """

    def __init__(self, track: Track, steps: int) -> None:
        self._track = track
        self._updates = list(takewhile(lambda one: one.step < steps, _updates(track)))
        sizes = (track.errors / track.stds[:, : track.errors.shape[1]].clip(1e-100))[:steps]
        self._weights = 1 / np.array([correlation_time(one[~np.isnan(one)]) for one in sizes.T])

    def __call__(self, bank: FilterBank) -> Iterator[Residuals]:
        if self._track.drive.has_truth:
            return (self._of_beliefs(*alike) for alike in _stacked(self._beliefs(bank)))
        found = ((len(S[0]), step, errors, S) for step, _, _, errors, S in self._filtered(bank))
        return (whitened(errors, S, steps) for size, steps, errors, S in _stacked(found) if size)

    def _beliefs(self, bank: FilterBank) -> Iterator[_Keyed]:
        """Each step's last belief, keyed by which of the true states are known."""
        drive, own = self._track.drive, self._track.errors.shape[1]
        ends_step, known = np.diff(drive.steps, append=-1) != 0, drive.measured.tolist()
        for (step, mean, P, _, _), is_last in zip(self._filtered(bank), ends_step.tolist()):
            if step and is_last and any(known[step]):
                yield tuple(known[step]), step, mean, P[:, :own, :own]

    def _of_beliefs(self, known: Hashable, steps: Array, means: Array, P: Array) -> Residuals:
        robot, states = self._track.scenario.robot, np.flatnonzero(np.array(known))
        truth = np.pad(self._track.drive.truth[steps], ((0, 0), (0, robot.mapped)))
        errors, identity = robot.difference(truth, means)[..., states], np.eye(len(states))
        # A belief may be singular, so its variances grow by a trifle.
        P = P[..., states[:, None], states] * (1 + 1e-6 * identity) + 1e-20 * identity
        found = whitened(errors, widened(errors, P, (0,) * len(states), _GLITCH), steps)
        return found._replace(weights=np.tile(self._weights[states], len(steps)))

    def _filtered(self, bank: FilterBank) -> Iterator[tuple[int, Array, Array, Array, Array]]:
        """Each update's step and belief, and its innovations with their covariance S."""
        scenario, drive = self._track.scenario, self._track.drive
        mean, P = (np.repeat(a[None], bank.count, 0) for a in (drive.start, scenario.covariance))
        kind = filter_for(scenario)
        for step, moves, heard, parts, given, sources in self._updates:
            system = bank.system(moves, heard).when((step - 1) * scenario.dt)
            u = drive.controls[None, max(step - 1, 0)]
            prior = kind(system, mean, P, u, (mean, u, mean))
            if not parts:
                mean, P = prior.mean, prior.covariance
                yield step, mean, P, prior.expected, prior.S
                continue
            readings = [bank.reading(sensor, part) for sensor, part in parts.items()]
            errors, S, C = innovation_of(system, prior, readings)
            if len(given) < errors.shape[1]:
                errors, S, C = errors[:, given], S[:, given[:, None], given], C[:, given]
            S = widened(errors, S, sources)
            shift, _, learnt = weigh(np.ones(errors.shape, bool), errors, S, C)
            mean, P = prior.mean + shift, symmetric(prior.covariance - learnt)
            yield step, mean, P, errors, S


def _stacked(items: Iterable[_Keyed]) -> Iterator[_Keyed]:
    """Items with the same key, hundreds at a time, with an axis of steps after that of runs."""
    waiting: defaultdict[Hashable, list[_Keyed]] = defaultdict(list)

    def stack(key: Hashable) -> _Keyed:
        _, steps, vectors, matrices = zip(*waiting.pop(key))
        return key, np.array(steps), np.stack(vectors, axis=1), np.stack(matrices, axis=1)

    for item in items:
        waiting[item[0]].append(item)
        if len(waiting[item[0]]) == _AT_ONCE:
            yield stack(item[0])
    yield from map(stack, list(waiting))


def _updates(track: Track) -> Iterator[_Update]:
    drive, system = track.drive, track.scenario.system
    for number, (step, moves) in enumerate(zip(drive.steps.tolist(), drive.moves.tolist())):
        heard, parts, arrived = [], {}, []
        for i, (sensor, span) in enumerate(zip(system.sensors, system.raw_spans)):
            match = track.matches.get(i, {}).get(number)
            raw = drive.readings[number, span].reshape(len(sensor.landmarks), -1)
            given = np.zeros((1, 0), bool) if isinstance(sensor, Lidar) else np.isfinite(raw)
            if match and match.weights is not None:
                given = np.atleast_2d(match.weights.any(axis=1))
            heard.append(tuple((copies := np.flatnonzero(given.any(axis=1))).tolist()))
            if len(copies):
                parts[i] = match or Reduced(raw[copies].ravel())
                arrived += given[copies].tolist()
        sources = tuple(source for source, own in enumerate(arrived) for one in own if one)
        indices = np.flatnonzero([one for own in arrived for one in own])
        yield _Update(step, moves, tuple(heard), parts, indices, sources)
