"""A sweep as a table, in words and as a page."""

from collections.abc import Iterator
from pathlib import Path

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.sweep import Point, Sweep
from tlqg_pyomo.files import Json
from tlqg_pyomo.report.page import Section, write_page
from tlqg_pyomo.report.tables import Table, write_csv

_PARTS = ("uncertainty", "effort", "time")


def _reason(point: Point) -> str:
    reason = point.failure or ("" if point.plan else "not planned, since the sweep was interrupted")
    return " ".join(str(reason).removeprefix("no plan: ").split())


def _figures(point: Point) -> dict[str, Json]:
    """A point's numbers by column. One without a plan has none."""
    if not (plan := point.plan):
        return {}
    parts = dict(zip(_PARTS, plan.scenario.cost_parts(plan.covariances, plan.controls)))
    figures = {"cost": plan.cost, **parts, "objective": plan.objective, "steps": len(plan.controls)}
    return figures | {f"design_{name}": value for name, value in plan.design.items()}


def write_table(path: Path, sweep: Sweep) -> None:
    """Write `sweep.csv`, with a row for every value."""
    figures = [_figures(point) for point in sweep.points]
    columns = ["ok", *dict.fromkeys(name for row in figures for name in row), "start", "reason"]
    key = f"{sweep.key}_" if sweep.key in columns else sweep.key
    for point, row in zip(sweep.points, figures):
        row[key] = point.value if type(point.value) in (int, float) else point.label
        row["ok"], row["reason"] = "true" if point.plan else "false", _reason(point)
        row["start"] = point.plan and ("warm" if point.warm else "fresh")
    write_csv(path, figures, [key, *columns])


def shown_table(sweep: Sweep) -> Table:
    figures = [_figures(point) for point in sweep.points]
    columns = list(dict.fromkeys(name for row in figures for name in row))
    rows = [
        [point.label, *(f"{row[name]:.5g}" if name in row else "-" for name in columns)]
        for point, row in zip(sweep.points, figures)
    ]
    return [sweep.key, *(name.removeprefix("design_") for name in columns)], rows


def failures(sweep: Sweep) -> list[str]:
    """Why each value that has no plan has none."""
    return [f"{sweep.key}={p.label}: no plan: {_reason(p)}" for p in sweep.points if p.failure]


def verdict(sweep: Sweep) -> Iterator[str]:
    yield f"A verified plan for {len(sweep.planned)} of {counted(len(sweep.points), 'value')}."
    if sweep.held:
        yield f"{sweep.held} was held at each value, and not designed."


def warnings(sweep: Sweep) -> Iterator[str]:
    if left := sum(not point.done for point in sweep.points):
        yield f"The sweep was interrupted, with {counted(left, 'value')} still to plan."
    if sweep.several_optima and any(point.warm for point in sweep.points):
        yield (
            "This problem has several local optima, and a plan that started from its neighbour's "
            "may cost more than `tlqg plan` finds; --fresh plans each value alone."
        )


def write_report(path: Path, sweep: Sweep, plots: bool) -> None:
    """Write `report.html`. At least one value must have a plan."""
    note = "The cost is the sum of its parts, each under that row's own weights."
    sections = [Section("Results", note, *shown_table(sweep))]
    if plots:
        from tlqg_pyomo.canvas import data_uri  # these import Matplotlib
        from tlqg_pyomo.report.sweeps import charts

        note = f"The scene is that of {sweep.key} = {sweep.planned[-1][0].label}."
        sections.append(Section("Paths", note, image=data_uri(charts.paths(sweep))))
        note = "Lower and further left is better."
        if judge := charts.judge_of(sweep):
            note += f" All plans are weighed as for {sweep.key} = {judge.label}."
        sections.append(Section("Trade-off", note, image=data_uri(charts.trade_off(sweep))))
    title = f"{sweep.points[0].scenario.name}: a sweep over {sweep.key}"
    write_page(path, title, [*verdict(sweep)], [*warnings(sweep), *failures(sweep)], sections)
