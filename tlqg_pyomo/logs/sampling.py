"""A log laid on a scenario's steps: the control of each, its readings, and the true state."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import counted
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.checks import check_log
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.logs.log import DIGITS, Log
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.system import System

_NEAR_ROWS = 1.5  # steps between true states, up to which the line between them is trusted
_FEWEST_MOVING = 20  # steps


class SampledLog(NamedTuple):
    """A log of T steps.

    The filter takes in its readings in *updates*. Each step after step 0 has one that follows its
    move. Readings of step 0, and those that a step has more than once, get further ones.
    """

    name: str
    scenario: Scenario  # the one to run over it: as given, with any `Log.changes`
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


def on_steps(log: Log, columns: Columns, scenario: Scenario) -> SampledLog:
    """Raises ScenarioError for a log that this scenario's filter cannot run over."""
    dt, robot, notes = scenario.dt, scenario.robot, list(dict.fromkeys(log.notes))
    cautions = check_log(log, columns)
    last = int(nearest_step(log.end, dt))
    grid = np.round(dt * np.arange(last + 1), DIGITS + 3)
    first = dict(zip(columns.controls, scenario.control))
    controls = np.transpose([_mean_control(log, name, grid, first[name], notes) for name in first])
    states = [_true_state(log, n, grid, i in robot.angles) for i, n in enumerate(columns.truth)]
    truth, measured = map(np.transpose, zip(*states))
    unknown = list(compress(columns.truth, np.isnan(truth).all(axis=0)))
    if 0 < len(unknown) < len(columns.truth):
        notes.append(f"The log has no {', '.join(unknown)}, so only the other states are judged.")
    steps, readings = _updates(log, scenario.system, last, notes)
    arrays = np.round(log.origin + grid, DIGITS), scenario.mean, controls, truth, measured
    return SampledLog(log.name, scenario, *arrays, steps, readings, cautions, notes)


def nearest_step(times: Array | float, dt: float) -> Array:
    """A time just between two steps counts at the later one, whatever its rounding error."""
    return np.floor(times / dt + 0.5 + 1e-7).astype(int)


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


def _true_state(log: Log, name: str, grid: Array, is_angle: bool) -> tuple[Array, Array]:
    """One column of `truth`, which is linear between rows, and of `measured`."""
    times, values = log.column(name)
    if not len(times):
        return np.full(len(grid), np.nan), np.zeros(len(grid), bool)
    state = np.interp(grid, times, np.unwrap(values) if is_angle else values, np.nan, np.nan)
    before = times[(np.searchsorted(times, grid, "right") - 1).clip(0)]
    after, dt = times[np.searchsorted(times, grid).clip(max=len(times) - 1)], grid[1]
    near = (after - before <= _NEAR_ROWS * dt) | (np.minimum(grid - before, after - grid) <= dt / 2)
    return state, near & ~np.isnan(state)


def _updates(log: Log, system: System, last: int, notes: list[str]) -> tuple[Array, Array]:
    """`SampledLog.steps` and `SampledLog.readings`."""
    columns = [log.column(label) for label in system.labels]
    for i, (sensor, span) in enumerate(zip(system.sensors, system.raw_spans)):
        times = np.unique(np.concatenate([times for times, _ in columns[span]]))
        if not len(times):
            notes.append(f"The log has no reading of sensors[{i}].")
        if sensor.scanner and len(kept := _nearest_to_steps(times, system.dt)) < len(times):
            columns[span] = [(t[np.isin(t, kept)], v[np.isin(t, kept)]) for t, v in columns[span]]
            count = f"{len(kept):,} of {len(times):,}"
            notes.append(f"Of sensors[{i}], only the scan nearest to each step counts: {count}.")
    steps = [nearest_step(times, system.dt) for times, _ in columns]
    # A reading's turn is how many of its name the same step had before it.
    turns = [np.arange(len(own)) - np.searchsorted(own, own) for own in steps]
    counts = np.minimum(np.arange(last + 1), 1)
    for step, turn in zip(steps, turns):
        np.maximum.at(counts, step, turn + 1)
    readings, firsts = np.full((counts.sum(), len(columns)), np.nan), counts.cumsum() - counts
    for column, step, turn, (_, values) in zip(readings.T, steps, turns, columns):
        column[firsts[step] + turn] = values
    if (repeats := sum(map(np.count_nonzero, turns))) > 0.05 * sum(map(len, turns)):
        doubt = "Each counts, though a plan counts on one in a step; try a shorter `dt`."
        notes.append(f"{counted(repeats, 'reading')} came in a step that had one already. {doubt}")
    return np.repeat(np.arange(last + 1), counts), readings


def _nearest_to_steps(times: Array, dt: float) -> Array:
    """Of the `times` that count at one step, the nearest to it."""
    steps = nearest_step(times, dt)
    by_distance = np.lexsort((np.round(np.abs(times - dt * steps), DIGITS), steps))
    return times[by_distance[np.unique(steps[by_distance], return_index=True)[1]]]
