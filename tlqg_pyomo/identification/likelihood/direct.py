"""The errors of the sensors and of the motion, where those can be seen without a filter.

Real errors last: a camera is off by much the same over many frames, and a wheel slips for a while.
Many of them together are then worse than independent ones would be, and it is many together that a
filter and a plan count on. So correlated errors are taken in batches, and the noise has to explain
each batch as a whole. Independent ones are left as they are.

Outliers are found once, by the size of the other errors, and left out.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.identification.correlation import batch_length, inliers
from tlqg_pyomo.identification.likelihood.bank import FilterBank, LidarByRun
from tlqg_pyomo.identification.likelihood.residuals import Residuals
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.algebra import times, unit, wrap
from tlqg_pyomo.system.system import Robot

_JUDGED_BEAMS = 30  # of each scan
# A large error of the motion is real, and its noise has to allow for it. So only one that is this
# many times as large as all but the worst 2% is left out, as a glitch in the true state or a push.
_GLITCH = 5


class _Batches:
    """Every run of so many errors in a row as they last, for errors at these `steps`."""

    def __init__(self, steps: Array, whitened: Array) -> None:
        self.length = batch_length(whitened)
        self._steps = steps[self.length // 2 :][: len(steps) - self.length + 1]

    def sums(self, terms: Array) -> Array:
        """(..., batches), from the terms (..., steps)."""
        return sliding_window_view(terms, self.length, axis=-1).sum(axis=-1)

    def residuals(self, errors: Array, variances: Array) -> Residuals:
        """For each batch's error and variance. The batches overlap, so each counts for less."""
        weights = np.full(len(self._steps), 1 / self.length)
        return Residuals(errors / variances**0.5, np.log(variances) / 2, self._steps, weights)


def _context(steps: Array, dt: float) -> Array:
    """Of the tapes, for the moves that end at these steps."""
    return np.c_[(steps - 1) * dt, 0 * steps]


class MotionErrors:
    """Each true state, less where the motion should have led from the one before.

    A robot with fewer noises than states should never err in some directions, such as sideways. A
    real one does, and so does motion capture. Such errors get a variance of their own, which no
    parameter has to explain.
    """

    def __init__(self, track: Track, counted: Array) -> None:
        self._track, self._steps = track, np.flatnonzero(counted[1:]) + 1
        (errors,), (G,) = self.errors(track.scenario.robot, 1)
        variances = (G**2).sum(axis=-1)
        usual = np.nanmean(np.r_[variances, np.zeros((1, G.shape[1]))], axis=0) ** 0.5
        kept = np.transpose([_without_glitches(state) for state in (errors / usual).T])
        uncovered = _uncovered(np.where(kept, errors / usual, np.nan), G / usual[:, None])
        self.uncovered = uncovered.max(axis=0, initial=0)  # (nx,), over the noises' usual variance
        self._floors = np.nan_to_num(uncovered * usual**2)
        relative = errors / (variances + self._floors) ** 0.5
        self._states = [  # each with a mask of the steps that count, and their batches
            (i, own, _Batches(self._steps[own], relative[own, i]))
            for i, own in enumerate((kept & np.isfinite(relative)).T)
            if own.any()
        ]

    def errors(self, robot: Robot, runs: int) -> tuple[Array, Array]:
        """(runs, steps, nx): the errors, and with a further axis their Jacobian in the noises."""
        drive, steps = self._track.drive, self._steps
        truth = np.pad(drive.measured_truth, ((0, 0), (0, robot.mapped)))
        before = np.broadcast_to(truth[steps - 1], (runs, len(steps), truth.shape[1]))
        expect = robot.expect.when(_context(steps, self._track.scenario.dt))
        moved, G = expect(before, drive.controls[steps - 1])
        return robot.difference(truth[steps], moved), G

    def __call__(self, bank: FilterBank) -> Iterator[Residuals]:
        errors, G = self.errors(bank.robot, bank.count)
        variances = (G**2).sum(axis=-1)
        for i, own, batches in self._states:  # errors add up, but a jitter of the truth does not
            floors = self._floors[own, i] / batches.length
            terms = np.array([errors[:, own, i], variances[:, own, i] + floors])
            yield batches.residuals(*batches.sums(terms))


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
    """One reading of one sensor, less what the sensor should read at the true state.

    `movable` has the landmarks whose places are being fitted. All readings of such a one may be far
    off at first, so its outliers are only those that are far from its own other readings.
    """

    def __init__(
        self, track: Track, counted: Array, sensor: int, reading: int, movable: Sequence[int] = ()
    ) -> None:
        drive, system = track.drive, track.scenario.system
        own = system.sensors[sensor]
        assert isinstance(own, FormulaSensor)
        self._sensor, self._reading, self._is_angle = sensor, reading, own.angles[reading]
        values = drive.readings[:, system.raw_spans[sensor]][:, reading :: len(own.readings)]
        updates, copies = np.nonzero(np.isfinite(values) & counted[drive.steps, None])
        steps = drive.steps[updates]
        self._given = [
            values[updates, copies],
            drive.measured_truth[steps],
            copies,
            _context(steps, system.dt),
        ]
        (errors,), (variances,) = self.errors(own, 1)
        relative = errors / variances**0.5  # NaN where it reads a state that is not known
        usable = inliers(relative)
        for copy in movable:
            usable[copies == copy] = inliers(relative[copies == copy])
        self._given = [array[usable] for array in self._given]
        self._steps, self._stds = steps[usable], variances[usable] ** 0.5
        steps, self._firsts = np.unique(self._steps, return_index=True)
        (sums,), (precisions,) = self._by_step(own, 1) if len(steps) else np.empty((2, 1, 0))
        self._batches = _Batches(steps, sums / precisions**0.5)

    def errors(self, sensor: FormulaSensor, runs: int) -> tuple[Array, Array]:
        """(runs, readings): the errors, and the variances that the sensor gives them."""
        values, states, copies, context = self._given
        landmarks = sensor.landmarks[None]
        if sensor.placing:
            landmarks = sensor.placing(np.zeros((runs, sensor.own)))[0]
        states = np.broadcast_to(states, (runs, *states.shape))
        z, M = sensor.expect.when(context)(states, landmarks[:, copies])
        errors = values - z[..., self._reading]
        return wrap(errors) if self._is_angle else errors, (M[..., self._reading, :] ** 2).sum(-1)

    def _by_step(self, sensor: FormulaSensor, runs: int) -> Array:
        """(2, runs, steps): each step's sums of error over variance, and of 1 over variance."""
        errors, variances = self.errors(sensor, runs)
        return np.add.reduceat([errors / variances, 1 / variances], self._firsts, axis=-1)

    def __call__(self, bank: FilterBank) -> Iterator[Residuals]:
        sensor = bank.sensors[self._sensor]
        assert isinstance(sensor, FormulaSensor)
        if len(self._firsts):  # these errors are averaged, each by its precision
            sums, precisions = self._batches.sums(self._by_step(sensor, bank.count))
            yield self._batches.residuals(sums / precisions, 1 / precisions)

    def with_noise_held(self, bank: FilterBank) -> Iterator[Residuals]:
        """Each error by itself, over the standard deviation that it had in the replay."""
        sensor = bank.sensors[self._sensor]
        assert isinstance(sensor, FormulaSensor)
        if len(self._steps):
            relative = self.errors(sensor, bank.count)[0] / self._stds
            yield Residuals(relative, 0 * relative, self._steps, np.ones(len(self._steps)))


class RangeErrors:
    """Some of a lidar's ranges, less the map's from the matched pose. They tell of its `noise`."""

    def __init__(self, track: Track, counted: Array, sensor: int) -> None:
        system, steps = track.scenario.system, track.drive.steps
        matches = {i: one for i, one in track.matches.get(sensor, {}).items() if counted[steps[i]]}
        lidar, updates = system.sensors[sensor], list(matches)
        assert isinstance(lidar, Lidar)
        beams, some = lidar.beams, lidar.beams.thinned(_JUDGED_BEAMS)
        poses = lidar.mounted(np.reshape([match.values for match in matches.values()], (-1, 3)))[0]
        directions = unit(poses[:, 2:] + beams.angles[some])
        expected, on_wall = lidar.walls.cast(poses[:, None, :2], directions, beams.max_range)
        ranges = track.drive.readings[updates, system.raw_spans[sensor]][:, some]
        judged = on_wall & (ranges > 0) & (ranges < beams.max_range)
        errors = np.where(judged, ranges - expected, np.nan)
        judged = inliers(errors)
        self._sensor, self._errors = sensor, errors[judged]
        self._steps = steps[updates][judged.nonzero()[0]]

    def __call__(self, bank: FilterBank) -> Iterator[Residuals]:
        lidar = bank.sensors[self._sensor]
        assert isinstance(lidar, LidarByRun)
        stds = lidar.noises[:, None] * np.ones(len(self._errors))
        weights = np.full(len(self._steps), 1 / _JUDGED_BEAMS)  # beams share the map's error
        yield Residuals(self._errors / stds, np.log(stds), self._steps, weights)
