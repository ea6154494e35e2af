"""Faults that no value of a parameter corrects. A replay and a fit both name them."""

from collections.abc import Collection, Iterator
from itertools import compress

import numpy as np
from scipy.special import stdtrit

from tlqg_pyomo.errors import counted, joined
from tlqg_pyomo.execution.estimation.filters import gate_threshold
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.correlation import inliers
from tlqg_pyomo.identification.figures import innovations_of, reading_name
from tlqg_pyomo.identification.likelihood.direct import MotionErrors, ReadingErrors
from tlqg_pyomo.identification.likelihood.filtering import GATE
from tlqg_pyomo.identification.parameters import MOTION
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.logs.sampling import SampledLog
from tlqg_pyomo.scenario.parametric import key_of
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.identifiable import identifiable
from tlqg_pyomo.system.system import System

_AT_FIRST = 50  # steps, within which being lost may come from a wrong start
_MANY_OUTLIERS = 0.002  # the share of readings from which a filter needs a gate
_MISPLACED = 3.0  # times the error of every other landmark
_UNCOVERED = 0.25  # of the variance of the motion's noise
# For a bias:
_STRETCHES = 12  # of the errors, whose means are about independent
_T = stdtrit(_STRETCHES - 1, 0.9995)  # which errors without a bias exceed once in a thousand times
_LEAST_SHARE = 0.4  # of the errors' root mean square. A smaller bias is lost in the noise
_NEGLIGIBLE = 0.01  # of the filter's own standard deviation, as for a move that is all but exact


def true_start(scenario: Scenario, log: SampledLog) -> Array | None:
    """The start that the first true state gives, if that is far from the one in use."""
    start = log.start.copy()
    np.copyto(start[: log.truth.shape[1]], log.truth[0], where=~np.isnan(log.truth[0]))
    gaps = scenario.robot.difference(start, log.start)
    variances = scenario.covariance.diagonal() + (1e-3 * (1 + 1e-6 * np.abs(start))) ** 2
    return start if (gaps**2 / variances).max() > 2 * gate_threshold(1, GATE) else None


def undecided_design(scenario: Scenario, fitted: Collection[str] = ()) -> Iterator[str]:
    """A warning for each parameter whose given value is only the planner's first guess."""
    for name in (name for name in scenario.design if name not in fitted):
        yield (
            f"The planner chooses {name}, but the log is filtered with its first guess, "
            f"{scenario.parameters[name]:g}. Give the robot's own with --set {key_of(name)}=VALUE."
        )


@np.errstate(all="ignore")
def faults_of(track: Track) -> list[str]:
    """Warnings of what went wrong in the course of a replay."""
    found = [*_of_filter(track), *_misplaced_landmarks(track), *_uncovered_motion(track)]
    return [f"In {track.log.name}, {fault}" for fault in found]


def _of_filter(track: Track) -> Iterator[str]:
    log = track.log
    if (start := true_start(track.scenario, log)) is not None:
        listed = ", ".join(f"{value:.10g}" for value in start[: log.truth.shape[1]])
        yield f'the robot begins far from the scenario\'s start. Add --set "start.mean=[{listed}]".'
    for mask, fault in (
        (track.lost, "the filter was lost"),
        (track.recovered, "the belief had to be widened to agree with its readings"),
    ):
        if len(steps := np.flatnonzero(mask)):
            when = f"for {counted(len(steps), 'step')}, first {log.moment(steps[0])}"
            yield f"{fault} {when}. Check the log there, the sensors and the motion's noise."
    readings = [] if track.scenario.execution.gate else innovations_of(track)
    outliers, count = sum(one.outliers for one in readings), sum(one.count for one in readings)
    if outliers > max(_MANY_OUTLIERS * count, 1):
        yield f"the filter believes {outliers} outliers. Remove `gate: null` to reject them."
    if not log.has_truth and _begins_badly(track):
        remedy = "Give its own with --set start.mean=[...], or to `fit` with --start."
        yield f"the robot may not begin at the scenario's start. {remedy}"


def _begins_badly(track: Track) -> bool:
    """Whether the first readings are far off, and that is not just how all of them are."""
    sizes = np.abs(track.relative[np.isfinite(track.relative).any(axis=1)])
    first = np.nanmax(sizes[:1], initial=0)
    return bool(first > 6 and (first > 5 * np.nanmedian(sizes) or track.lost[:_AT_FIRST].any()))


def _misplaced_landmarks(track: Track) -> Iterator[str]:
    """Landmarks whose readings are far worse than the others', at the true or estimated states."""
    system, states = track.system, np.where(np.isnan(track.truth), track.means, track.truth)
    for i, span in enumerate(system.raw_spans):
        found = ReadingErrors(track, np.ones(len(states), bool), i, states)
        for j, (errors, variances) in enumerate(zip(np.abs(found.errors), found.variances)):
            sizes = errors / variances**0.5
            often = np.flatnonzero(np.bincount(found.copies[np.isfinite(sizes)]) >= 10)
            typical = [np.nanmedian(sizes[found.copies == copy]) for copy in often]
            if len(often) >= 3 and max(typical) > _MISPLACED * sorted(typical)[-2]:
                worst = often[np.argmax(typical)]
                label = system.labels[span][worst * len(found.errors) + j]
                off = f"{label} is typically {np.nanmedian(errors[found.copies == worst]):.2g} off"
                yield f"{off}, far more than the other landmarks. Check its place and its id."
                break


def _uncovered_motion(track: Track) -> Iterator[str]:
    uncovered = MotionErrors(track, track.log.moving).uncovered > _UNCOVERED
    if names := list(compress(track.system.robot.states, uncovered)):
        yield (
            f"the moves in {joined(names)} have errors that none of the robot's noises covers, so "
            "other noises may grow. Unless the true states are that rough, write the robot as "
            "formulas with a noise for each state, sideways too, and with `rates` if it turns fast."
        )


def biases_of(track: Track, system: System) -> Iterator[tuple[str, str]]:
    """The readings, and perhaps `MOTION`, that err to one side at the true states, and the words.

    A sensor that is mounted askew does, and so does a gyro that drifts. The innovations may hide
    that, since the belief shifts until it agrees with the readings. `system` is the replay's own,
    or one for a single run with other values.
    """
    (moves,), _ = MotionErrors(track, track.log.moving).under(system)
    for state, errors, stds in zip(system.robot.own_states, moves.T, track.stds.T):
        if bias := _clear_mean(errors, stds):
            fault = f"The true {state} moves {_more_or_less(bias)} in each step than its model says"
            yield MOTION, f"{fault}. Fit a parameter for that drift; if it has none, add one."
    for i, sensor in enumerate(system.sensors):
        found = ReadingErrors(track, track.log.moving, i, track.truth)
        (errors,), (variances,) = found.under(system)
        for j, (name, kept) in enumerate(zip(sensor.readings, found.kept)):
            bias = _clear_mean(errors[j, kept], variances[j, kept] ** 0.5)
            if bias and (remedy := identifiable(sensor).offset_remedy(j, bias)):
                fault = f"{reading_name(system, i, name)} reads {_more_or_less(bias)}"
                yield name, f"At the true states, {fault} than its model says. {remedy}"


def _more_or_less(bias: float) -> str:
    return f"{abs(bias):.2g} {'more' if bias > 0 else 'less'}"


def _clear_mean(errors: Array, stds: Array) -> float:
    """The mean of errors in the order of time, if it is large and no chance; otherwise 0.

    `stds` are the filter's standard deviations for such a quantity. Errors may last, so chance is
    judged by Student's t over the means of long stretches.
    """
    if len(errors := errors[inliers(errors)]) < 2 * _STRETCHES:
        return 0.0
    means = [stretch.mean() for stretch in np.array_split(errors, _STRETCHES)]
    chance = _T * np.std(means, ddof=1) / _STRETCHES**0.5
    least = max(chance, _LEAST_SHARE * np.mean(errors**2) ** 0.5, _NEGLIGIBLE * np.median(stds))
    return float(errors.mean()) if abs(errors.mean()) > least else 0.0
