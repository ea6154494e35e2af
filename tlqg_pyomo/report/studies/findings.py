"""A Monte Carlo study's summary in words and tables, for the terminal and for its page."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from tlqg_pyomo.errors import counted
from tlqg_pyomo.execution.rates import digits
from tlqg_pyomo.files import Json
from tlqg_pyomo.report.tables import Table

Figures = Mapping[str, Json]  # a study's summary, or one planner's part of it
_SLIGHT = 1e-3  # of a mean: on the same noise, even a smaller difference can be significant
_SHARES = "in_goal", "stops_passed", "collided", "reached"
_MEASURES = {
    "in_goal": "ended in the goal",
    "stops_passed": "stops passed",
    "collided": "collided",
    "reached": "believed it had arrived",
    "final_error": "final error",
    "cost": "cost",
    "whole_cost": "cost of the whole run",
    "steps": "steps",
    "replans": "replans",
    "failed_replans": "failed replans",
    "declined_replans": "declined replans",
    "rejected": "readings rejected",
    "nees_per_state": "NEES per state (99% bounds)",
    "nis_per_reading": "NIS per reading (99% bounds)",
}
_BOUNDS = {"nees_per_state": "nees_bounds", "nis_per_reading": "nis_bounds"}
_BETTER = {"in_goal": 1, "collided": -1, "final_error": -1, "cost": -1, "steps": -1}  # which way


def figure(value: float | None, key: str = "") -> str:
    return "-" if value is None else format(value, ".1%" if key in _SHARES else ".4g")


def _with_interval(value: float, interval: Sequence[Json], show: Callable[[Json], str]) -> str:
    low, high = interval
    return show(value) + ("" if low is None else f" ({show(low)} to {show(high)})")


def _measured(summary: Figures, keys: Iterable[str]) -> dict[str, str]:
    """The labels of those of these measures that the study has."""
    first = summary["planners"][summary["paired_with"]]
    return {key: _MEASURES[key] for key in keys if key in first}


def observed(summary: Figures) -> Table:
    """Each measure, with its 95% interval. NEES and NIS have their chi-square bounds instead."""

    def cell(one: Figures, key: str) -> str:
        interval = one[_BOUNDS[key]] if key in _BOUNDS else one["intervals"].get(key, (None, None))
        return _with_interval(one[key], interval, lambda v: figure(v and max(v, 0), key))

    planners, labels = summary["planners"], _measured(summary, _MEASURES)
    rows = [[labels[key], *(cell(one, key) for one in planners.values())] for key in labels]
    return ["", *planners], rows


def requirements(summary: Figures) -> Table:
    """A row for each constraint of each planner, and for each other rate that is asked."""

    def cells(asked: float | None, share: float, interval: Sequence[float]) -> list[str]:
        rare = 1 if asked is None else min(asked, 1 - asked)
        shown = _with_interval(share, interval, lambda value: digits(value, rare))
        return ["-" if asked is None else f"{asked:.12g}", shown]

    rows = []
    for planner, figures in summary["planners"].items():
        for name, one in figures["constraints"].items():
            at = one["steps"].index(one["worst_step"])
            rates = cells(one["asked"], one["held"][at], one["intervals"][at])
            step, always = str(one["worst_step"]), digits(one["held_throughout"], 1)
            rows.append([planner, f"{name} holds", *rates, step, always])
        for key, asked in figures["asked"].items():
            if asked and figures["runs"]:
                rates = cells(asked, figures[key], figures["intervals"][key])
                rows.append([planner, _MEASURES[key], *rates, "-", "-"])
    return ["planner", "requirement", "asked", "observed", "worst step", "at all steps"], rows


def side_by_side(summary: Figures) -> Table:
    """A row for each planner, with how much more it paid than the first."""
    first, rows = summary["paired_with"], []
    shown = _measured(summary, ("in_goal", "collided", "stops_passed", "steps"))
    for name, one in summary["planners"].items():
        more = "-"
        if paired := one["paired"].get("cost"):
            more = _with_interval(paired["difference"], paired["interval"], "{:+.3g}".format)
        seconds = "-" if one["plan_seconds"] is None else f"{one['plan_seconds']:.2f}"
        others = [figure(one[key], key) for key in (*shown, "plan_cost")]
        rows.append([name, figure(one["cost"]), more, *others, seconds])
    labels = (shown | {"in_goal": "in goal"}).values()
    return ["planner", "cost paid", f"minus {first}'s", *labels, "plan's cost", "planning s"], rows


def _side(ours: Figures, theirs: Figures, key: str) -> int:
    """1 if our figure is significantly the greater, -1 if the smaller. Means are paired by run."""
    a, b = ours["intervals"][key], theirs["intervals"][key]
    if paired := theirs["paired"].get(key):
        if abs(paired["difference"]) <= _SLIGHT * abs(ours[key]):
            return 0
        a, b = (0.0, 0.0), paired["interval"]
    return 0 if None in (*a, *b) else (a[0] > b[1]) - (a[1] < b[0])


def _contrast(ours: Figures, theirs: Figures) -> str:
    found: dict[str, list[str]] = {"better": [], "worse": []}
    for key, sign in _BETTER.items():
        side = _side(ours, theirs, key)
        # To stop sooner is no merit in a planner that arrives less often.
        if side and not (key == "steps" and side == _side(ours, theirs, "in_goal")):
            pair = f"{_MEASURES[key]} {figure(ours[key], key)} against {figure(theirs[key], key)}"
            found["better" if side == sign else "worse"].append(pair)
    parts = [f"{word} ({'; '.join(pairs)})" for word, pairs in found.items() if pairs]
    return " and ".join(parts) or "not measurably different"


def verdict(summary: Figures, exact_goal: bool) -> Iterator[str]:
    """The study's findings, the chief one first."""
    planners = summary["planners"]
    if summary["partial"]:
        done, asked = planners[summary["paired_with"]]["runs"], summary["requested_runs"]
        yield f"Partial, with {done} of {counted(asked, 'run')}: {summary['stopped']}."
    ran = [name for name, one in planners.items() if one["final_error"] is not None]
    for name, one in sorted(planners.items(), key=lambda item: item[0] not in ran):
        if name in ran[:1]:
            ending = f"in the goal in {one['in_goal']:.0%} of"
            if exact_goal:
                ending = f"{figure(one['final_error'])} from the goal on average, over"
            runs = counted(one["runs"], "run")
            yield f"{name} ended {ending} {runs}, and collided in {one['collided']:.0%}."
        elif name in ran:
            yield f"Against {name}, {ran[0]} is {_contrast(planners[ran[0]], one)}."
        elif failed := one["failed_runs"]:
            yield f"{name} failed in every run, and is not compared: {failed[0]['error']}"
    for name, one in planners.items():
        for rule, own in one["constraints"].items():
            if own["asked"] is None and (share := 1 - own["held_throughout"]):
                broken = f"{round(share * own['runs'])} of {counted(own['runs'], 'run')}"
                remedy = "Without a `probability`, it binds only the planned path"
                yield f"With {name}, the true robot broke {rule} in {broken}. {remedy}."
    if design := summary.get("design"):
        values = ", ".join(f"{name} = {value:.5g}" for name, value in design.items())
        yield f"All runs had the design that tlqg chose: {values}."
    for name, why in summary["no_plan"].items():
        yield f"{name} has no plan: {why.removesuffix('.')}."


def warnings(summary: Figures) -> list[str]:
    planners = summary["planners"].items()
    return [f"{name}: {text}" for name, one in planners for text in one["warnings"]]
