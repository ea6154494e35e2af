"""A log laid on a scenario's steps: the control of each, its readings, and the true state."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ScenarioError, counted
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.columns import TIME, Columns
from tlqg_pyomo.logs.log import DIGITS, Log
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import wrap

_MOST_STEPS = 2_000_000
_MOST_GAP_STEPS = 100_000  # a longer gap is a clock that has jumped
_LONG_GAP = 10  # times both `dt` and the usual time between rows
_LATEST = 1e11  # seconds, which is over 3,000 years
_NEAR_ROWS = 1.5  # steps between true states, up to which the line between them is trusted
_FEWEST_MOVING = 20  # steps
_SPARSE = 100  # steps between rows, from which the times may not be in seconds


class SampledLog(NamedTuple):
    """A log of T steps.

    The filter takes in its readings in *updates*. Each step after step 0 has one that follows its
    move. Readings of step 0, and those that a step has more than once, get further ones.
    """

    name: str
    times: Array  # (T + 1,): as in the log
    start: Array  # (nx,): the mean at step 0
    controls: Array  # (T, nu): row t leads from step t to step t + 1
    truth: Array  # (T + 1, the robot's own states), with NaN where the log does not say
    measured: Array  # likewise a mask: of the true states that lie near a row of the log
    steps: Array  # (updates,): the step of each, in order
    readings: Array  # (updates, raw readings), with NaN for none
    cautions: list[str]  # what was read, but may not be what was meant
    notes: list[str]  # what was chosen in reading it

    @property
    def moves(self) -> Array:
        """(updates,): whether the robot moves before each."""
        return np.diff(self.steps, prepend=0) > 0

    @property
    def has_truth(self) -> bool:
        return bool(self.measured[1:].any())

    @property
    def measured_truth(self) -> Array:
        return np.where(self.measured, self.truth, np.nan)

    @property
    def moving(self) -> Array:
        """(T + 1,): a mask of the steps at which the robot is not parked, with all controls at 0.

        A robot that has hardly any other steps is taken to drift, and then all count.
        """
        moving = np.r_[True, self.controls.any(axis=1)]
        return moving | (moving.sum() <= _FEWEST_MOVING)

    def moment(self, step: int) -> str:
        """In words: when a step is, by the log's own clock and since its first row."""
        since = f" ({self.times[step] - self.times[0]:.1f} s in)" if self.times[0] else ""
        return f"at time {self.times[step]:.15g}{since}"


def on_steps(log: Log, scenario: Scenario) -> SampledLog:
    """Raises ScenarioError for a log that this scenario's filter cannot run over."""
    columns, cautions, notes = Columns(scenario.system), list(log.cautions), list(log.notes)
    _check_values(log, columns)
    cautions += _check_times(log, scenario.dt)
    last = int(_nearest_step(max(series.times[-1] for series in log.series), scenario.dt))
    if not last:
        raise ScenarioError(
            f"{log.name}: the log lasts less than one step of {scenario.dt:g} s; check that `time` "
            "is in seconds, and that a spreadsheet has not rounded it, as in 1.25E+09"
        )
    grid = np.round(scenario.dt * np.arange(last + 1), DIGITS + 3)
    controls = [
        _mean_control(log, name, grid, before, notes)
        for name, before in zip(columns.controls, scenario.control)
    ]
    truth, measured = zip(
        *(
            _true_state(*log.column(name), grid, i in scenario.robot.angles)
            for i, name in enumerate(columns.truth)
        )
    )
    cautions += _doubts_of_angles(log, scenario, columns)
    unknown = [name for name, state in zip(columns.truth, truth) if np.isnan(state).all()]
    if 0 < len(unknown) < len(truth):
        notes.append(f"The log has no {', '.join(unknown)}, so only the other states are judged.")
    steps, readings = _updates(log, scenario, last, notes)
    times = np.round(log.origin + grid, DIGITS)
    arrays = np.transpose(controls), np.transpose(truth), np.transpose(measured), steps, readings
    return SampledLog(log.name, times, scenario.mean, *arrays, cautions, list(dict.fromkeys(notes)))


def _nearest_step(times: Array, dt: float) -> Array:
    """A time just between two steps counts at the later one, whatever its rounding error."""
    return np.floor(times / dt + 0.5 + 1e-7).astype(int)


def _check_values(log: Log, columns: Columns) -> None:
    for name in columns.controls:
        if not len(log.column(name)[0]):
            raise ScenarioError(
                f"{log.name}: the control {name!r} never appears; add a column of that name with "
                "its value from each row on, even if that is one 0 in the first row"
            )
    finite = {*columns.controls, *columns.truth}
    for series in log.series:
        for name, values in zip(series.names, series.values.T):
            if name in finite and (infinite := np.isinf(values)).any():
                series.fail(int(infinite.argmax()), f"{name} is infinite; correct it, or empty it")
            times = series.times[~np.isnan(values)]
            if name != TIME and len(times) > 20 and (repeats := np.diff(times) == 0).mean() > 0.3:
                series.fail(
                    int(np.flatnonzero(~np.isnan(values))[repeats.argmax() + 1]),
                    f"{name} has several values at one time, here and in {repeats.mean():.0%} of "
                    "its rows; a spreadsheet may have rounded `time`, so save it with all digits",
                )


def _check_times(log: Log, dt: float) -> Iterator[str]:
    """Warnings of long gaps between rows. Raises ScenarioError for times that cannot be right."""
    times = np.unique(np.concatenate([series.times for series in log.series]))
    gaps = np.diff(times)
    if not len(gaps):
        return

    def place(gap: int) -> str:
        series = next(one for one in log.series if times[gap + 1] in one.times)
        return series.place(int(np.searchsorted(series.times, times[gap + 1])))

    usual, longest = float(np.median(gaps)), int(gaps.argmax())
    in_seconds = "`time` is in seconds, unless its heading says otherwise, as in `time (ms)`"
    if gaps[longest] > max(_MOST_GAP_STEPS * dt, 1000 * usual):
        raise ScenarioError(
            f"{place(longest)}: a gap of {gaps[longest]:.6g} s comes before this row, so the clock "
            "has jumped; correct the time, or split the log here"
        )
    if abs(log.origin) > _LATEST:
        raise ScenarioError(f"{place(-1)}: {log.origin:.15g} cannot be seconds; {in_seconds}")
    if times[-1] > _MOST_STEPS * dt:
        raise ScenarioError(
            f"{log.name}: its {times[-1]:.6g} s are over {_MOST_STEPS:,} steps of {dt:g} s; "
            f"{in_seconds}. If they are, split the log"
        )
    if usual > _SPARSE * dt:
        yield f"{log.name}: its rows are {usual / dt:.0f} steps apart; check that {in_seconds}"
    long = np.flatnonzero(gaps > _LONG_GAP * max(dt, usual))
    for gap in sorted(long[np.argsort(-gaps[long])][:3]):
        others = f", one of {len(long)}" * (len(long) > 3)
        yield (
            f"{place(gap)}: a gap of {gaps[gap]:.4g} s comes before this row{others}. The last "
            "controls are held through it; if the recording had stopped, split the log here"
        )


def _mean_control(log: Log, name: str, grid: Array, before: float, notes: list[str]) -> Array:
    """(T,): the mean over each step of a control that keeps each value until the next."""
    times, values = log.column(name)
    if times[0] > grid[1]:
        notes.append(f"{name} is first given after {times[0]:.4g} s, and is {before:g} until then.")
    times, values = np.r_[0, times, max(times[-1], grid[-1]) + 1], np.r_[before, values]
    integral = np.r_[0, np.cumsum(np.diff(times) * values)]
    means = np.diff(np.interp(grid, times, integral)) / np.diff(grid)
    first = np.searchsorted(times, grid[:-1], "right") - 1
    return np.where(times[first + 1] >= grid[1:], values[first], means)  # exact where it is held


def _true_state(times: Array, values: Array, grid: Array, is_angle: bool) -> tuple[Array, Array]:
    """One column of `truth`, which is linear between rows, and of `measured`."""
    if not len(times):
        return np.full(len(grid), np.nan), np.zeros(len(grid), bool)
    state = np.interp(grid, times, np.unwrap(values) if is_angle else values, np.nan, np.nan)
    before = times[(np.searchsorted(times, grid, "right") - 1).clip(0)]
    after, dt = times[np.searchsorted(times, grid).clip(max=len(times) - 1)], grid[1]
    near = (after - before <= _NEAR_ROWS * dt) | (np.minimum(grid - before, after - grid) <= dt / 2)
    return state, near & ~np.isnan(state)


def _doubts_of_angles(log: Log, scenario: Scenario, columns: Columns) -> Iterator[str]:
    """A warning for angles that look like degrees: as radians, they would jump all about."""
    system, names = scenario.system, [columns.truth[i] for i in scenario.robot.angles]
    for sensor, span in zip(system.sensors, system.raw_spans):
        if sensor.raw_readings == sensor.readings:
            names += compress(system.labels[span], sensor.angles * len(sensor.landmarks))
    doubted = [
        name
        for name, (_, values) in zip(names, map(log.column, names))
        if len(values) > 10
        and 7 < np.abs(values).max() <= 360
        and np.mean(np.abs(wrap(np.diff(values))) > 1) > 0.25
    ]
    if doubted:
        yield (
            f"{log.name}: {', '.join(doubted[:6])} may be in degrees, but angles are read as "
            f"radians; if so, say it in the header, as in `{doubted[0]} (deg)`"
        )


def _updates(log: Log, scenario: Scenario, last: int, notes: list[str]) -> tuple[Array, Array]:
    """`SampledLog.steps` and `SampledLog.readings`."""
    system, dt = scenario.system, scenario.dt
    found: list[tuple[int, Array, Array, Array]] = []  # a column, and its steps, turns and values
    for i, (sensor, span) in enumerate(zip(system.sensors, system.raw_spans)):
        columns = {j: log.column(system.labels[j]) for j in range(span.start, span.stop)}
        if not any(len(times) for times, _ in columns.values()):
            notes.append(f"The log has no reading of sensors[{i}].")
        elif sensor.raw_readings != sensor.readings:
            columns = _nearest_scans(columns, dt, f"sensors[{i}]", notes)
        for j, (times, values) in columns.items():
            steps = _nearest_step(times, dt)
            found.append((j, steps, np.arange(len(steps)) - np.searchsorted(steps, steps), values))
    counts = np.minimum(np.arange(last + 1), 1)
    for _, steps, turns, _ in found:
        np.maximum.at(counts, steps, turns + 1)
    readings, firsts = np.full((counts.sum(), len(system.labels)), np.nan), counts.cumsum() - counts
    for j, steps, turns, values in found:
        readings[firsts[steps] + turns, j] = values
    repeats = sum(int(np.count_nonzero(turns)) for _, _, turns, _ in found)
    if repeats > 0.05 * sum(len(steps) for _, steps, _, _ in found):
        notes.append(
            f"{counted(repeats, 'reading')} came in a step that had one of that name already. Each "
            "counts as independent, though a plan counts on one in a step; a shorter `dt` fits "
            "this log better."
        )
    return np.repeat(np.arange(last + 1), counts), readings


def _nearest_scans(
    columns: dict[int, tuple[Array, Array]], dt: float, sensor: str, notes: list[str]
) -> dict[int, tuple[Array, Array]]:
    """A lidar's columns, with only the scan that is nearest to each step."""
    times = np.unique(np.concatenate([times for times, _ in columns.values()]))
    steps = _nearest_step(times, dt)
    by_distance = np.lexsort((np.round(np.abs(times - dt * steps), DIGITS), steps))
    kept = times[by_distance[np.unique(steps[by_distance], return_index=True)[1]]]
    if len(kept) == len(times):
        return columns
    notes.append(
        f"{sensor} scans more often than once in a step. Scans share the map's error, so only the "
        f"nearest to each step counts: {len(kept):,} of {len(times):,}. A shorter `dt` uses more."
    )
    return {j: (t[np.isin(t, kept)], v[np.isin(t, kept)]) for j, (t, v) in columns.items()}
