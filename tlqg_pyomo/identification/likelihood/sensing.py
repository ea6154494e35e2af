"""The sensors' own errors, where those can be seen without a filter."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.identification.correlation import correlation_length
from tlqg_pyomo.identification.likelihood.bank import FilterBank, LidarByRun
from tlqg_pyomo.identification.likelihood.residuals import Residuals, widened_variances
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.sensors.formula import FormulaSensor
from tlqg_pyomo.sensors.lidar.scans import unit
from tlqg_pyomo.sensors.lidar.sensor import Lidar
from tlqg_pyomo.system.algebra import wrap
from tlqg_pyomo.system.tape import Array

_JUDGED_BEAMS = 30  # of each scan


class ReadingErrors:
    """One reading of one sensor, less what the sensor should read at the true state.

    A camera's error lasts over many frames, so their mean is worse than a filter believes, and a
    plan that lingers would count on that mean. So errors are averaged for as long as they last,
    and the noise has to explain those averages. Independent errors are left as they are.
    """

    def __init__(self, track: Track, counted: Array, sensor: int, reading: int) -> None:
        drive, system = track.drive, track.scenario.system
        own = system.sensors[sensor]
        assert isinstance(own, FormulaSensor)
        self._sensor, self._reading, self._is_angle = sensor, reading, own.angles[reading]
        values = drive.readings[:, system.raw_spans[sensor]][:, reading :: len(own.readings)]
        updates, copies = np.nonzero(np.isfinite(values) & counted[drive.steps, None])
        steps = drive.steps[updates]
        context = np.c_[(steps - 1) * system.dt, 0 * steps]
        self._given = values[updates, copies], drive.truth[steps], copies, context
        with np.errstate(all="ignore"):
            usable = np.isfinite(self._errors(own, 1)).all(axis=(0, 1))  # its true states are known
        self._given = tuple(array[usable] for array in self._given)  # type: ignore[assignment]
        self._steps, self._firsts = np.unique(steps[usable], return_index=True)
        sums, precisions = self._sums(own, 1) if usable.any() else np.empty((2, 1, 0))
        self._window = correlation_length((sums / precisions**0.5)[0])

    def _errors(self, sensor: FormulaSensor, runs: int) -> tuple[Array, Array]:
        """(runs, readings): the errors, and the variances that the sensor gives them."""
        values, states, copies, context = self._given
        landmarks = sensor.landmarks[None]
        if sensor.placing:
            landmarks = sensor.placing(np.zeros((runs, sensor.own)))[0]
        states = np.broadcast_to(states, (runs, *states.shape))
        z, M = sensor.expect.when(context)(states, landmarks[:, copies])
        errors = values - z[..., self._reading]
        return wrap(errors) if self._is_angle else errors, (M[..., self._reading, :] ** 2).sum(-1)

    def _sums(self, sensor: FormulaSensor, runs: int) -> Array:
        """(2, runs, steps): each step's sums of error over variance, and of 1 over variance."""
        errors, variances = self._errors(sensor, runs)
        precisions = 1 / widened_variances(errors, variances)
        return np.add.reduceat([errors * precisions, precisions], self._firsts, axis=-1)

    def __call__(self, bank: FilterBank) -> Iterator[Residuals]:
        sensor, window = bank.sensors[self._sensor], self._window
        assert isinstance(sensor, FormulaSensor)
        if len(self._steps):
            by_step = self._sums(sensor, bank.count)
            sums, precisions = np.lib.stride_tricks.sliding_window_view(by_step, window, -1).sum(-1)
            steps = self._steps[window // 2 :][: sums.shape[1]]
            weights = np.full(len(steps), 1 / window)  # since each error is in so many windows
            yield Residuals(sums / precisions**0.5, -np.log(precisions) / 2, steps, weights)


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
        self._sensor, self._errors = sensor, ranges[judged] - expected[judged]
        self._steps = steps[updates][judged.nonzero()[0]]

    def __call__(self, bank: FilterBank) -> Iterator[Residuals]:
        lidar = bank.sensors[self._sensor]
        assert isinstance(lidar, LidarByRun)
        stds = widened_variances(self._errors, lidar.noises[:, None] ** 2) ** 0.5
        weights = np.full(len(self._steps), 1 / _JUDGED_BEAMS)  # beams share the map's error
        yield Residuals(self._errors / stds, np.log(stds), self._steps, weights)
