"""The errors of the sensors and of the motion, where those can be seen without a filter.

Real errors last: a camera is off by much the same over many frames, and a wheel slips for a while.
Many of them together are then worse than independent ones would be, and it is many together that a
filter and a plan count on. So correlated errors are taken in batches, and the noise has to explain
each batch as a whole. Independent ones are left as they are.

Outliers are found once, by the size of the other errors, and left out.

Each class is set up about a replay. Called with a system for so many runs, it gives `Residuals`.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import compress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.correlation import batch_length, correlation_time, inliers
from tlqg_pyomo.identification.likelihood.residuals import Residuals
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.algebra import times, wrap
from tlqg_pyomo.system.identifiable import identifiable
from tlqg_pyomo.system.system import System

# A large error of the motion is real, and its noise has to allow for it. So only one that is this
# many times as large as all but the worst 2% is left out, as a glitch in the true state or a push.
_GLITCH = 5
# Parameters in a reading's formula take out the bias of one sensor on one day, and a log is a
# single sample of that. So what lasts of such a reading's error counts double.
_MARGIN = 1.0


def _batched(terms: Array, steps: Array, length: int, power: int = 1) -> Residuals:
    """Of the sums of every `length` errors in a row. They overlap, so each counts for less.

    `terms` (2, runs, steps) holds the errors and their variances. With a `power` of -1, it holds
    each error over its variance and 1 over that variance, and the errors are averaged.
    """
    sums, variances = sliding_window_view(terms, length, axis=-1).sum(axis=-1)
    steps = steps[length // 2 :][: sums.shape[-1]]
    log_stds, weights = power * np.log(variances) / 2, np.full(len(steps), 1 / length)
    return Residuals(sums / variances**0.5, log_stds, steps, weights)


class MotionErrors:
    """Each true state, less where the motion should have led from the one before.

    A robot with fewer noises than states should never err in some directions, such as sideways. A
    real one does, and so does motion capture. Such errors get a variance of their own, which no
    parameter has to explain.
    """

    @np.errstate(all="ignore")
    def __init__(self, track: Track, counted: Array) -> None:
        self._track, self._steps = track, np.flatnonzero(counted[1:]) + 1
        (errors,), (G,) = self.under(track.system)
        variances = (G**2).sum(axis=-1)
        usual = np.nanmean(np.r_[variances, np.zeros((1, G.shape[1]))], axis=0) ** 0.5
        kept = np.transpose([_without_glitches(state) for state in (errors / usual).T])
        uncovered = _uncovered(np.where(kept, errors / usual, np.nan), G / usual[:, None])
        self.uncovered = uncovered.max(axis=0, initial=0)  # (nx,), over the noises' usual variance
        self._floors = np.nan_to_num(uncovered * usual**2)
        relative = errors / (variances + self._floors) ** 0.5
        self._kept = (kept & np.isfinite(relative)).T
        self._lengths = [batch_length(state[own]) for state, own in zip(relative.T, self._kept)]

    def under(self, system: System, runs: int = 1) -> tuple[Array, Array]:
        """(runs, steps, nx): the errors, and with a further axis their Jacobian in the noises."""
        truth, before = self._track.truth, self._steps - 1
        robot = system.when(before * system.dt).robot
        states = np.broadcast_to(truth[before], (runs, *truth[before].shape))
        moved, G = robot.expect(states, self._track.log.controls[before])
        return robot.difference(truth[self._steps], moved), G

    def __call__(self, system: System, runs: int) -> Iterator[Residuals]:
        errors, G = self.under(system, runs)
        for i, (own, length) in enumerate(zip(self._kept, self._lengths)):
            if own.any():  # errors add up over a batch, but a jitter of the truth does not
                variances = (G[:, own, i] ** 2).sum(axis=-1) + self._floors[own, i] / length
                yield _batched(np.array([errors[:, own, i], variances]), self._steps[own], length)


def _without_glitches(errors: Array) -> Array:
    """A mask of one state's errors, which are in units of its usual noise."""
    sizes = np.abs(errors[np.isfinite(errors)])
    return np.abs(errors) <= _GLITCH * max(np.quantile(sizes, 0.98) if len(sizes) else 0, 1)


def _uncovered(errors: Array, G: Array) -> Array:
    """(steps, nx): the variance of what least squares on G (steps, nx, nw) leaves of `errors`."""
    variances, states = np.zeros(errors.shape), np.isfinite(errors).any(axis=0)
    errors, G = errors[:, states], G[:, states]
    steps = np.isfinite(errors.sum(axis=1) + G.sum(axis=(1, 2)))
    if states.any() and steps.any():
        left = np.eye(states.sum()) - G[steps] @ np.linalg.pinv(G[steps])
        shares = left.diagonal(axis1=1, axis2=2).clip(0)  # of each state, that no noise reaches
        whole = np.mean(times(left, errors[steps]) ** 2, axis=0) / shares.mean(axis=0).clip(0.1)
        variances[np.ix_(steps, states)] = whole * shares
    return variances


class ReadingErrors:
    """The n readings of one sensor's copies, less what it should read at `states` (T + 1, nx).

    `movable` has the copies whose landmarks are being fitted. All readings of such a one may be far
    off at first, so its outliers are only those that are far from its own other readings.
    `calibrated` names the readings that get `_MARGIN`.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        track: Track,
        counted: Array,
        sensor: int,
        states: Array,
        movable: Sequence[int] = (),
        calibrated: Collection[str] = (),
    ) -> None:
        system, steps = track.system, track.log.steps
        readings = track.readings[:, system.spans[sensor]]
        readings = readings.reshape(len(steps), -1, len(system.sensors[sensor].readings))
        updates, self.copies = np.nonzero(np.isfinite(readings).any(axis=-1) & counted[steps, None])
        self._sensor, self._steps = sensor, steps[updates]
        self._values, self._states = readings[updates, self.copies], states[self._steps]
        (self.errors,), (self.variances,) = self.under(system)
        relative = self.errors / self.variances**0.5  # NaN where it reads a state that is unknown
        self.kept = np.array([inliers(reading) for reading in relative])  # (r, n), as those are
        for own in (self.copies == copy for copy in movable):
            self.kept[:, own] = [inliers(reading[own]) for reading in relative]
        self._batches = []  # for each reading that has errors: their length, and its margin
        names = compress(system.sensors[sensor].readings, map(np.any, self.kept))
        for name, (terms, _) in zip(names, self._by_step(system, 1)):
            length = batch_length(errors := terms[0, 0] / terms[1, 0] ** 0.5)
            lasting = 1 - 1 / correlation_time(errors) if length > 1 and name in calibrated else 0
            self._batches.append((length, 1 + _MARGIN * lasting))

    @np.errstate(all="ignore")
    def under(self, system: System, runs: int = 1) -> Array:
        """(2, runs, r, n): the errors, and the variances that the sensor gives them."""
        sensor, found = system.sensors[self._sensor], np.empty((2, runs, *self._values.shape))
        for copy in np.unique(self.copies):
            own = self.copies == copy
            alone = System(system.robot, (identifiable(sensor).only([copy]),), system.dt)
            (now,) = alone.when((self._steps[own] - 1) * system.dt).sensors
            z, M = now.expected(self._states[None, own].repeat(runs, axis=0))
            found[:, :, own] = self._values[own] - z[:, :, 0], (M[:, :, 0] ** 2).sum(axis=-1)
        found[0] = np.where(sensor.angles, wrap(found[0]), found[0])
        return found.mT

    def _by_step(self, system: System, runs: int) -> Iterator[tuple[Array, Array]]:
        """By reading: each step's sums of error / variance and of 1 / variance, and the steps."""
        errors, variances = self.under(system, runs)
        for j in np.flatnonzero(self.kept.any(axis=1)):
            steps, firsts = np.unique(self._steps[self.kept[j]], return_index=True)
            terms = np.array([errors[:, j] / variances[:, j], 1 / variances[:, j]])
            yield np.add.reduceat(terms[..., self.kept[j]], firsts, axis=-1), steps

    def __call__(self, system: System, runs: int) -> Iterator[Residuals]:
        for (terms, steps), (length, margin) in zip(self._by_step(system, runs), self._batches):
            terms[0] *= margin
            yield _batched(terms, steps, length, power=-1)

    def with_noise_held(self, system: System, runs: int) -> Iterator[Residuals]:
        """Each error by itself, over the standard deviation that it had in the replay."""
        relative = (self.under(system, runs)[0] / self.variances**0.5)[:, self.kept]
        steps = self._steps[self.kept.nonzero()[1]]
        yield Residuals(relative, 0 * relative, steps, np.ones(len(steps)))


class RawErrors:
    """The errors of raw readings that a sensor has reduced, such as a lidar's ranges."""

    @np.errstate(all="ignore")
    def __init__(self, track: Track, counted: Array, sensor: int) -> None:
        system, log = track.system, track.log
        readings = track.readings[:, system.spans[sensor]]
        updates = np.isfinite(readings).all(axis=1) & counted[log.steps]
        raw = log.readings[updates, system.raw_spans[sensor]]
        errors = identifiable(system.sensors[sensor]).raw_errors(raw, readings[updates])
        kept = inliers(errors)
        self._sensor, self._errors = sensor, errors[kept]
        self._steps = log.steps[updates][kept.nonzero()[0]]
        # Those of one update count as one together, as the beams of a scan share the map's error.
        self._weights = np.ones(len(self._steps)) / errors.shape[1]

    def __call__(self, system: System, runs: int) -> Iterator[Residuals]:
        noise = identifiable(system.sensors[self._sensor]).raw_noise(runs)
        stds = np.outer(noise, np.ones(len(self._errors)))
        yield Residuals(self._errors / stds, np.log(stds), self._steps, self._weights)
