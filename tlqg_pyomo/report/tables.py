"""Plans and runs as tables with a row for each step, and any table as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import as_text, write_text
from tlqg_pyomo.report.spread import shown_spread
from tlqg_pyomo.scenario.types import Scenario

_PAIRED = 30  # states whose covariances get columns; a spreadsheet has only 16,384
_Column = tuple[str, Sequence[object]]


def _columns(prefix: str, names: Sequence[str], values: Array) -> list[_Column]:
    return [(prefix + name, column) for name, column in zip(names, values.T.tolist())]


def _deviations(covariances: Array) -> Array:
    return np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2)))


def _by_step(
    scenario: Scenario, columns: list[_Column], began: float = 0.0
) -> list[dict[str, object]]:
    """A control stands in the row of the step that it leaves, so the last row has None."""
    steps = range(len(columns[0][1]))
    times = [round(began + t * scenario.dt, 12) for t in steps]
    named: dict[str, Sequence[object]] = {}
    for name, values in [("step", steps), ("time", times), *columns]:
        while name in named:
            name += "_"
        named[name] = values
    return [
        {k: values[t] if t < len(values) else None for k, values in named.items()} for t in steps
    ]


def write_csv(path: Path, rows: Sequence[Mapping[str, object]], header: Sequence[str] = ()) -> None:
    """The `header` defaults to the first row's keys. None, or a missing key, is an empty cell."""
    header, text = header or list(rows[0]), io.StringIO()
    lines = [header, *([row.get(key) for key in header] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(as_text, line) for line in lines)
    write_text(path, text.getvalue())


def plan_rows(plan: Plan) -> list[dict[str, object]]:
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
    return _by_step(plan.scenario, columns, float(plan.path.times[0]))


def write_plan(path: Path, plan: Plan) -> None:
    write_csv(path, plan_rows(plan))


def write_run(path: Path, run: Run) -> None:
    robot = run.scenario.robot
    events = {r.step: r.cause + f" ({r.outcome})" * (r.outcome != "taken") for r in run.replans}
    columns = _columns("true_", robot.states, run.states) + _columns(
        "estimate_", robot.states, run.means
    )
    columns += _columns("std_", robot.states, _deviations(run.covariances))
    columns += _columns("", robot.controls, run.controls)
    columns.append(("replan", [events.get(t, "") for t in range(len(run.states))]))
    write_csv(path, _by_step(run.scenario, columns))
