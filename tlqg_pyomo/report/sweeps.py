"""A sweep as a table, in words and as a page."""

from pathlib import Path

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.sweep import Point, Sweep
from tlqg_pyomo.files import Json
from tlqg_pyomo.report.page import SHADING, Section, write_page
from tlqg_pyomo.report.tables import write_csv

_PARTS = ("uncertainty", "effort", "time")


def _reason(point: Point) -> str:
    if not point.done:
        return "not planned, since the sweep was interrupted"
    return " ".join(str(point.failure or "").removeprefix("no plan: ").split())


def _figures(point: Point) -> dict[str, Json]:
    """A point's numbers by column. One without a plan has none."""
    if not (plan := point.plan):
        return {}
    return {
        "cost": plan.cost,
        **dict(zip(_PARTS, plan.scenario.cost_parts(plan.covariances, plan.controls))),
        "objective": plan.objective,
        "steps": len(plan.controls),
        **{f"design_{name}": value for name, value in plan.design.items()},
    }


def write_table(path: Path, sweep: Sweep) -> None:
    """Write `sweep.csv`, with a row for every value."""
    figures = [_figures(point) for point in sweep.points]
    columns = ["ok", *dict.fromkeys(name for row in figures for name in row), "start", "reason"]
    key = sweep.key + "_" * (sweep.key in columns)
    for point, row in zip(sweep.points, figures):
        row[key] = point.value if type(point.value) in (int, float) else point.label
        row["ok"], row["reason"] = "true" if point.plan else "false", _reason(point)
        row["start"] = point.plan and ("warm" if point.warm else "fresh")
    write_csv(path, figures, [key, *columns])


def shown_table(sweep: Sweep) -> tuple[list[str], list[list[str]]]:
    """The header and the rows for a reader, without the columns that say nothing."""
    figures = [_figures(point) for point in sweep.points]
    found = [row for row in figures if row]
    telling = {
        "time": any(row["time"] for row in found),
        "objective": any(abs(row["objective"] - row["cost"]) > 1e-5 * row["cost"] for row in found),
        "steps": len({row["steps"] for row in found}) > 1,
    }
    columns = [c for c in dict.fromkeys(c for row in found for c in row) if telling.get(c, True)]
    rows = [
        [point.label, *(f"{row[name]:.5g}" if name in row else "-" for name in columns)]
        for point, row in zip(sweep.points, figures)
    ]
    return [sweep.key, *(name.removeprefix("design_") for name in columns)], rows


def failures(sweep: Sweep) -> list[str]:
    """Why each value that has no plan has none."""
    return [f"{sweep.key}={p.label}: no plan: {_reason(p)}" for p in sweep.points if p.failure]


def verdict(sweep: Sweep) -> list[str]:
    costs, count = [plan.cost for _, plan in sweep.planned], len(sweep.points)
    span = f", at costs from {min(costs):.5g} to {max(costs):.5g}" * (len(costs) > 1)
    lines = [f"A verified plan for {len(costs)} of {counted(count, 'value')}{span}."]
    if sweep.held:
        lines.append(f"{sweep.held} was held at each value, and not designed.")
    return lines


def warnings(sweep: Sweep) -> list[str]:
    lines = []
    if left := sum(not point.done for point in sweep.points):
        lines.append(f"the sweep was interrupted, with {counted(left, 'value')} still to plan")
    if sweep.several_optima and any(point.warm for point in sweep.points):
        lines.append(
            "this problem has several local optima, and a plan that started from its neighbour's "
            "may cost more than `tlqg plan` finds; --fresh plans each value alone"
        )
    return lines


def write_report(path: Path, sweep: Sweep, plots: bool) -> None:
    """Write `report.html`. At least one value must have a plan."""
    note = "The cost is the sum of its parts, each under that row's own weights."
    sections = [Section("Results", note, *shown_table(sweep))]
    if plots:
        from tlqg_pyomo import canvas  # imports Matplotlib
        from tlqg_pyomo.report import sweep_charts

        last, judge = sweep.planned[-1][0], sweep_charts.judge_of(sweep)
        paths = f"The scene is that of {sweep.key} = {last.label}. {SHADING}"
        trade = "On the left, lower and further left is better."
        if judge:
            trade += (
                " So that the plans can be compared, all are weighed there as for "
                f"{sweep.key} = {judge.label}. On the right, each has its own weights."
            )
        sections += [
            Section("Paths", paths, image=canvas.data_uri(sweep_charts.paths(sweep))),
            Section("Trade-off", trade, image=canvas.data_uri(sweep_charts.trade_off(sweep))),
        ]
    title = f"{sweep.points[0].scenario.name}: a sweep over {sweep.key}"
    notes = [line[0].upper() + line[1:] + "." for line in warnings(sweep)]
    write_page(path, title, verdict(sweep), notes + failures(sweep), sections)
