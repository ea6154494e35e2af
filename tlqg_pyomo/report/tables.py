"""Tables: any as CSV, and those of a plan and of a run, with a row for each step."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tlqg_pyomo.display import deviations
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import as_text, write_text
from tlqg_pyomo.report.spread import shown_spread

if TYPE_CHECKING:  # showing a plan must not import the planner
    from tlqg_pyomo.evaluation.simulation import Run

# A header and rows of text, as `page.Section` and `cli.terminal.table` take them.
Table = tuple[list[str], list[list[str]]]
_PAIRED = 30  # states whose covariances get columns; a spreadsheet has only 16,384


def write_csv(path: Path, rows: Sequence[Mapping[str, object]], header: Sequence[str] = ()) -> None:
    """The `header` defaults to the first row's keys. None, or a missing key, is an empty cell."""
    header, text = header or list(rows[0]), io.StringIO()
    lines = [header, *([row.get(key) for key in header] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(as_text, line) for line in lines)
    write_text(path, text.getvalue())


def _by_step(times: Array, *groups: tuple[str, Sequence[str], Array]) -> list[dict[str, object]]:
    """Each group of columns is a prefix, names, and values (steps, names).

    A control stands in the row of the step that it leaves, so the last row has None.
    """
    columns = {"step": [*range(len(times))], "time": [round(t, 12) for t in times.tolist()]}
    for prefix, names, values in groups:
        for name, column in zip(names, values.T.tolist()):
            while prefix + name in columns:
                name += "_"
            columns[prefix + name] = column
    return [dict(zip(columns, row)) for row in zip_longest(*columns.values())]


def plan_rows(plan: Plan) -> list[dict[str, object]]:
    states, spread = plan.scenario.robot.states, shown_spread(plan)
    i, j = np.triu_indices(min(len(states), _PAIRED), 1)
    return _by_step(
        plan.path.times,
        ("", states, plan.states),
        ("", plan.scenario.robot.controls, plan.controls),
        ("std_", states, deviations(plan.covariances)),
        ("cov_", [f"{states[a]}_{states[b]}" for a, b in zip(i, j)], plan.covariances[:, i, j]),
        ("spread_", states, deviations(plan.prediction.state)),
        ("driven_spread_", states if spread.validation else (), deviations(spread.covariances)),
    )


def write_run(path: Path, run: "Run") -> None:
    robot, events = run.scenario.robot, np.full((len(run.states), 1), "", object)
    for replan in run.replans:
        events[replan.step] = f"{replan.cause} ({replan.outcome})".removesuffix(" (taken)")
    rows = _by_step(
        run.scenario.dt * np.arange(len(run.states)),
        ("true_", robot.states, run.states),
        ("estimate_", robot.states, run.means),
        ("std_", robot.states, deviations(run.covariances)),
        ("", robot.controls, run.controls),
        ("", ["replan"], events),
    )
    write_csv(path, rows)
