"""Plans and runs as CSV, one row for each step."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.files import write_text
from tlqg_pyomo.report.spread import shown_spread
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.tape import Array

_PAIRED = 30  # states whose covariances get columns; a spreadsheet has only 16,384
_Column = tuple[str, Sequence[object]]


def _columns(prefix: str, names: Sequence[str], values: Array) -> list[_Column]:
    return [(prefix + name, column) for name, column in zip(names, values.T.tolist())]


def _deviations(covariances: Array) -> Array:
    return np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2)))


def _write(path: Path, scenario: Scenario, columns: list[_Column]) -> None:
    """A control stands in the row of the step that it leaves, so the last row has none."""
    steps = range(len(columns[0][1]))
    columns = [("step", steps), ("time", [round(t * scenario.dt, 12) for t in steps]), *columns]
    header: list[str] = []
    for name, _ in columns:
        while name in header:
            name += "_"
        header.append(name)
    text = io.StringIO()
    rows = ([values[t] if t < len(values) else "" for _, values in columns] for t in steps)
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    write_text(path, text.getvalue())


def write_plan(path: Path, plan: Plan) -> None:
    states = plan.scenario.robot.states
    i, j = np.triu_indices(min(len(states), _PAIRED), 1)
    columns = _columns("", states, plan.states) + _columns(
        "", plan.scenario.robot.controls, plan.controls
    )
    columns += _columns("std_", states, _deviations(plan.covariances))
    columns += _columns(
        "cov_", [f"{states[a]}_{states[b]}" for a, b in zip(i, j)], plan.covariances[:, i, j]
    )
    columns += _columns("spread_", states, _deviations(plan.prediction.state))
    if (spread := shown_spread(plan)).trial:
        columns += _columns("driven_spread_", states, _deviations(spread.covariances))
    _write(path, plan.scenario, columns)


def write_run(path: Path, run: Run) -> None:
    robot = run.scenario.robot
    events = {r.step: r.cause + " (failed)" * bool(r.failure) for r in run.replans}
    columns = _columns("true_", robot.states, run.states) + _columns(
        "estimate_", robot.states, run.means
    )
    columns += _columns("std_", robot.states, _deviations(run.covariances))
    columns += _columns("", robot.controls, run.controls)
    _write(
        path,
        run.scenario,
        [*columns, ("replan", [events.get(t, "") for t in range(len(run.states))])],
    )
