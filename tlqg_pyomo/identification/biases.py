"""Biases that true states reveal: readings or moves that err to one side.

A sensor that is mounted askew has one, and so has a gyro that drifts. The innovations may hide it,
since the belief shifts until it agrees with the readings. A fit without a parameter for it can
only make a noise larger, so the user has to be told.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.identification.correlation import inliers
from tlqg_pyomo.identification.figures import reading_names
from tlqg_pyomo.identification.likelihood.direct import MotionErrors, ReadingErrors
from tlqg_pyomo.identification.parameters import MOTION
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.algebra import wrap
from tlqg_pyomo.system.sensor import Sensor
from tlqg_pyomo.system.system import Robot

_STRETCHES = 12  # of the errors, whose means are about independent
_FEWEST_ERRORS = 2 * _STRETCHES
_FALSE_ALARMS = 0.001  # the chance that errors without a bias are said to have one
_LEAST_SHARE = 0.4  # of the errors' root mean square. A smaller bias is lost in the noise
_NEGLIGIBLE = 0.01  # of the filter's own standard deviation, as for a move that is all but exact


class Bias(NamedTuple):
    of: str  # a reading or `MOTION`, as a parameter's `spreads` has it
    finding: str  # in words, with the remedy


def biases_of(
    track: Track, robot: Robot | None = None, sensors: Sequence[Sensor] | None = None
) -> list[Bias]:
    """The biases of a replay's scenario, or those of the same robot and sensors with other values.

    Those come from a `FilterBank` of one run. A drive without true states shows no bias.
    """
    if not track.drive.has_truth:
        return []
    system = track.scenario.system
    with np.errstate(all="ignore"):
        found = list(_of_motion(track, robot or system.robot))
        for i, sensor in enumerate(sensors or system.sensors):
            if isinstance(sensor, Lidar):
                found += _of_lidar(track, i, sensor)
            elif isinstance(sensor, FormulaSensor) and not sensor.mapped.size:
                found += _of_formulas(track, i, sensor)
    return found


def _of_motion(track: Track, robot: Robot) -> Iterator[Bias]:
    (errors,), _ = MotionErrors(track, track.drive.driven).errors(robot, runs=1)
    for state, own, stds in zip(robot.own_states, errors.T, track.stds.T):
        if bias := _clear_mean(own, np.median(stds)):
            yield Bias(
                MOTION,
                f"The true {state} moves {_more_or_less(bias)} in each step than the robot's "
                "formulas say. Fit a parameter for that drift; if they have none, add one.",
            )


def _of_formulas(track: Track, number: int, sensor: FormulaSensor) -> Iterator[Bias]:
    names = reading_names(track.scenario.system)
    for j, reading in enumerate(sensor.readings):
        direct = ReadingErrors(track, track.drive.driven, number, j)
        (errors,), (variances,) = direct.errors(sensor, runs=1)
        if len(errors) and (bias := _clear_mean(errors, np.median(variances) ** 0.5)):
            yield Bias(
                reading,
                f"At the true states, {names[number, reading]} reads {_more_or_less(bias)} than "
                "its formula says. Fit a parameter for that offset; if it has none, add one.",
            )


def _of_lidar(track: Track, number: int, lidar: Lidar) -> Iterator[Bias]:
    """Only of the heading, since the parameter `at` stands for an offset in the position."""
    matches, heading = track.matches.get(number, {}), lidar.pose[2]
    matched = np.array([match.values[2] for match in matches.values()])
    true = track.drive.measured_truth[track.drive.steps[list(matches)], heading]
    if bias := _clear_mean(wrap(matched - true), lidar.beams.floor[1]):
        yield Bias(
            "scan",
            f"The scans of sensors[{number}] give a heading of {_more_or_less(bias)} than the true "
            f"one, as if the lidar were mounted askew. Add {bias:.2g} to both its `angle_min` and "
            "its `angle_max`.",
        )


def _more_or_less(bias: float) -> str:
    return f"{abs(bias):.2g} {'more' if bias > 0 else 'less'}"


def _clear_mean(errors: Array, std: float) -> float:
    """The mean of errors in the order of time, if it is large and no chance; otherwise 0.

    `std` is the filter's standard deviation for such a quantity. Errors may last, so chance is
    judged by Student's t over the means of long stretches.
    """
    errors = errors[inliers(errors)]
    if len(errors) < _FEWEST_ERRORS:
        return 0.0
    means = [stretch.mean() for stretch in np.array_split(errors, _STRETCHES)]
    standard_error = np.std(means, ddof=1) / _STRETCHES**0.5
    least = max(
        stdtrit(_STRETCHES - 1, 1 - _FALSE_ALARMS / 2) * standard_error,
        _LEAST_SHARE * np.sqrt(np.mean(errors**2)),
        _NEGLIGIBLE * std,
    )
    return float(errors.mean()) if abs(errors.mean()) > least else 0.0
