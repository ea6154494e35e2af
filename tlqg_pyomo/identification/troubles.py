"""Warnings of what went wrong in a replay, and of faults that no value of a parameter mends."""

from collections.abc import Collection, Iterator, Sequence
from itertools import compress

import numpy as np

from tlqg_pyomo.errors import counted, joined
from tlqg_pyomo.execution.estimation.filters import gate_threshold
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.figures import Reading
from tlqg_pyomo.identification.likelihood.direct import MotionErrors
from tlqg_pyomo.identification.likelihood.residuals import GATE
from tlqg_pyomo.identification.tracking import MANY_UNMATCHED, Track
from tlqg_pyomo.logs.drive import Drive
from tlqg_pyomo.scenario.parametric import key_of
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import wrap

_AT_FIRST = 50  # steps, within which being lost may come from a wrong start
_MANY_OUTLIERS = 0.002  # the share of readings from which a filter needs a gate
_MISPLACED = 3.0  # times the error of every other landmark
_MOST_COMPARED = 2000  # updates, for that
_UNCOVERED = 0.25  # of the variance of the motion's noise


def true_start(scenario: Scenario, drive: Drive) -> Array | None:
    """The start that the first true state gives, if that is far from the one in use."""
    own, robot = drive.truth.shape[1], scenario.robot
    start = np.r_[
        np.where(np.isnan(drive.truth[0]), drive.start[:own], drive.truth[0]), drive.start[own:]
    ]
    gaps = robot.difference(start, drive.start)
    variances = scenario.covariance.diagonal() + (1e-3 * (1 + 1e-6 * np.abs(start))) ** 2
    return start if (gaps**2 / variances).max() > 2 * gate_threshold(1, GATE) else None


def troubles_of(track: Track, readings: Sequence[Reading]) -> Iterator[str]:
    """What went wrong in the course of a replay."""
    scenario, drive = track.scenario, track.drive
    if (start := true_start(scenario, drive)) is not None:
        listed = ", ".join(f"{value:.10g}" for value in start[: drive.truth.shape[1]])
        yield (
            f"{drive.name} begins far from the scenario's start, and a replay only judges by true "
            f'states. To begin where the robot did, add --set "start.mean=[{listed}]".'
        )
    if track.lost.any():
        yield (
            f"In {drive.name}, the filter was lost for {counted(int(track.lost.sum()), 'step')}, "
            f"first {drive.moment(int(track.lost.argmax()))}: the gate kept rejecting a "
            "sensor. A Controller would have stopped the robot there."
        )
    if count := len(track.recoveries):
        yield (
            f"In {drive.name}, the belief had to be widened to agree with its readings "
            f"{f'{count} times, first' if count > 1 else 'once,'} "
            f"{drive.moment(track.recoveries[0])}."
        )
    if (share := track.unmatched_share) > MANY_UNMATCHED:
        yield (
            f"In {drive.name}, {share:.0%} of the scans matched the map nowhere near the belief, "
            "so the filter may be lost. Check the start, the lidar's angles and the motion's noise."
        )
    if not drive.has_truth and _begins_badly(track):
        yield (
            f"{drive.name} may not begin at the scenario's start. Give its own with --set "
            "start.mean=[...], or to `fit` with --start."
        )
    yield from _misplaced_landmarks(track)
    yield from _uncovered_motion(track)
    if needs_gate(scenario, readings):
        yield (
            f"In {drive.name}, {counted(sum(one.outliers for one in readings), 'reading')} lay far "
            f"beyond the others, and the filter believes them. Set `execution: {{gate: {GATE}}}` "
            "to reject such outliers."
        )


def undecided_design(scenario: Scenario, fitted: Collection[str] = ()) -> Iterator[str]:
    """A warning for each parameter whose given value is only the planner's first guess."""
    for name in (name for name in scenario.design if name not in fitted):
        yield (
            f"The scenario's `design` lets the planner choose {name}, but the log is filtered with "
            f"the given {scenario.parameters[name]:g}. If the robot was built as a plan chose, "
            f"give that plan's value with --set {key_of(name)}=VALUE."
        )


def needs_gate(scenario: Scenario, readings: Sequence[Reading]) -> bool:
    outliers, count = sum(one.outliers for one in readings), sum(one.count for one in readings)
    return not scenario.execution.gate and outliers > max(_MANY_OUTLIERS * count, 1)


def _begins_badly(track: Track) -> bool:
    """Whether the first readings are far off, and that is not just how all of them are."""
    sizes = np.abs(track.innovations / track.expected_stds)
    if not len(updates := np.flatnonzero(np.isfinite(sizes).any(axis=1))):
        return False
    first = np.nanmax(sizes[updates[0]])
    return bool(first > 6 and (first > 5 * np.nanmedian(sizes) or track.lost[:_AT_FIRST].any()))


def _misplaced_landmarks(track: Track) -> Iterator[str]:
    """Landmarks whose readings are far worse than the others', at the true or estimated states."""
    drive, system = track.drive, track.scenario.system
    states = track.means.copy()
    states[:, : track.errors.shape[1]] -= np.nan_to_num(track.errors)
    for i, span in enumerate(system.raw_spans):
        if len(system.sensors[i].landmarks) < 3:
            continue
        updates = np.flatnonzero(np.isfinite(drive.readings[:, span]).any(axis=1))
        updates = updates[:: len(updates) // _MOST_COMPARED + 1]
        steps = drive.steps[updates]
        z, M = system.when((steps - 1) * system.dt).sensors[i].expected(states[steps])
        errors = drive.readings[updates, span].reshape(z.shape) - z
        errors = np.abs(np.where(system.sensors[i].angles, wrap(errors), errors))
        if (odd := _odd_one(errors / np.linalg.norm(M, axis=-1))) is not None:
            typical = np.nanmedian(errors.reshape(len(steps), -1)[:, odd])
            yield (
                f"In {drive.name}, {system.labels[span][odd]} is typically {typical:.2g} off, "
                "which is far worse than for the other landmarks. Check its place and its id."
            )


def _odd_one(sizes: Array) -> int | None:
    """The flat index of a landmark's reading that stands out in `sizes` (steps, copies, r)."""
    for reading, by_landmark in enumerate(sizes.T):
        heard = [k for k, own in enumerate(by_landmark) if np.isfinite(own).sum() >= 10]
        typical = np.array([np.nanmedian(by_landmark[k]) for k in heard])
        if len(heard) >= 3 and typical.max() > _MISPLACED * np.sort(typical)[-2]:
            return heard[typical.argmax()] * sizes.shape[-1] + reading
    return None


def _uncovered_motion(track: Track) -> Iterator[str]:
    if not track.drive.has_truth:
        return
    with np.errstate(all="ignore"):
        uncovered = MotionErrors(track, track.drive.driven).uncovered
    if names := list(compress(track.scenario.robot.states, uncovered > _UNCOVERED)):
        yield (
            f"In {track.drive.name}, the moves in {joined(names)} have errors that none of the "
            "robot's noises covers, such as sideways, and other noises may grow to make up for "
            "them. Unless the true states are that rough, write the robot as formulas with a noise "
            "for each state, and with `rates` if it turns fast."
        )
