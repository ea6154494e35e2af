"""A Monte Carlo study in words and rows, for the terminal and for its page."""

from collections.abc import Mapping, Sequence

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.statistics.tally import RATES
from tlqg_pyomo.execution.rates import digits
from tlqg_pyomo.files import Json

_SLIGHT = 1e-3  # of a mean: on the same noise, even a smaller difference can be sure


def figure(value: float | None, name: str) -> str:
    if value is None:
        return "-"
    return f"{value:.1%}" if name in (*RATES, "saturation", "stops_passed") else f"{value:.4g}"


MEASURES = {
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
    "nees_per_state": "NEES per state",
    "nis_per_reading": "NIS per reading",
}
_BETTER = {"in_goal": 1, "collided": -1, "final_error": -1, "cost": -1, "steps": -1}  # which way


def _with_interval(figures: Mapping[str, Json], name: str) -> str:
    low, high = figures["intervals"].get(name, (None, None))
    interval = "" if low is None else f" ({figure(max(low, 0), name)} to {figure(high, name)})"
    return figure(figures[name], name) + interval


def measure_rows(planners: Mapping[str, Json]) -> list[list[str]]:
    """A row for each measure: its name, then each planner's figure with its 95% interval."""
    return [
        [label, *(_with_interval(figures, name) for figures in planners.values())]
        for name, label in MEASURES.items()
        if all(name in figures for figures in planners.values())
    ]


def requirement_table(planners: Mapping[str, Json]) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each constraint of each planner and each other rate that is asked."""
    rows = []
    for planner, figures in planners.items():
        for name, one in figures["constraints"].items():
            at = one["steps"].index(one["worst_step"])
            cells = _rate_cells(one["asked"], one["held"][at], one["intervals"][at])
            step, always = str(one["worst_step"]), digits(one["held_throughout"], 1)
            rows.append([planner, f"{name} holds", *cells, step, always])
        for key, asked in figures["asked"].items():
            if asked and figures["runs"]:
                cells = _rate_cells(asked, figures[key], figures["intervals"][key])
                rows.append([planner, MEASURES[key], *cells, "-", "-"])
    return ["planner", "requirement", "asked", "observed", "worst step", "at all steps"], rows


def _rate_cells(asked: float | None, observed: float, interval: Sequence[float]) -> list[str]:
    rare = 1 if asked is None else min(asked, 1 - asked)
    shown = "{} ({} to {})".format(*(digits(one, rare) for one in (observed, *interval)))
    return ["-" if asked is None else f"{asked:.12g}", shown]


def _paired_cost(figures: Mapping[str, Json]) -> str:
    """How much more a planner paid than the first, with the 95% interval of that."""
    if not (paired := figures["paired"].get("cost")):
        return "-"
    low, high = paired["interval"]
    return f"{paired['difference']:+.3g}" + ("" if low is None else f" ({low:+.3g} to {high:+.3g})")


def side_by_side(summary: Mapping[str, Json]) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each planner."""
    header = ["planner", "cost paid", f"minus {summary['paired_with']}'s", "in goal", "collided"]
    stops = ["stops_passed"] * any("stops_passed" in one for one in summary["planners"].values())
    header += [MEASURES[key] for key in stops]
    plain = ("in_goal", "collided", *stops, "steps", "plan_cost")
    rows = [
        [
            name,
            figure(one["cost"], ""),
            _paired_cost(one),
            *(figure(one[key], key) for key in plain),
            "-" if one["plan_seconds"] is None else f"{one['plan_seconds']:.2f}",
        ]
        for name, one in summary["planners"].items()
    ]
    return [*header, "steps", "plan's cost", "planning s"], rows


def _side(ours: Mapping[str, Json], theirs: Mapping[str, Json], measure: str) -> int:
    """1 if our figure is surely the greater, -1 if the smaller. A mean is judged run by run."""
    if paired := theirs["paired"].get(measure):
        if abs(paired["difference"]) <= _SLIGHT * abs(ours[measure]):
            return 0
        a, b = (0.0, 0.0), paired["interval"]
    else:
        a, b = ours["intervals"][measure], theirs["intervals"][measure]
    return 0 if None in (*a, *b) else (a[0] > b[1]) - (a[1] < b[0])


def verdict(summary: Mapping[str, Json], exact_goal: bool) -> list[str]:
    """The study's findings, the chief one first."""
    planners, lines = summary["planners"], []
    if summary["partial"]:
        done = planners[summary["paired_with"]]["runs"]
        finished = f"{done} of {counted(summary['requested_runs'], 'run')}"
        lines.append(f"Partial, with {finished}: {summary['stopped']}.")
    driven = {name: one for name, one in planners.items() if one["final_error"] is not None}
    missing = [
        f"{name} failed in every run, and is not compared: {one['failed_runs'][0]['error']}"
        for name, one in planners.items()
        if name not in driven and one["failed_runs"]
    ]
    missing += [
        f"{n} has no plan: {why.removesuffix('.')}." for n, why in summary["no_plan"].items()
    ]
    if not driven:
        return [*lines, "No run has finished.", *missing]
    (first, ours), *others = driven.items()
    if exact_goal:
        ending = f"{figure(ours['final_error'], '')} from the goal on average, over"
    else:
        ending = f"in the goal in {ours['in_goal']:.0%} of"
    lines.append(
        f"{first} ended {ending} {counted(ours['runs'], 'run')}, "
        f"and collided in {ours['collided']:.0%}."
    )
    if design := summary.get("design"):
        values = ", ".join(f"{name} = {value:.5g}" for name, value in design.items())
        lines.append(f"All runs had the design that tlqg chose: {values}.")
    for name, theirs in others:
        better: list[str] = []
        worse: list[str] = []
        for measure, sign in _BETTER.items():
            side = _side(ours, theirs, measure)
            # To stop sooner is no merit in a planner that arrives less often.
            if side and not (measure == "steps" and side == _side(ours, theirs, "in_goal")):
                pair = " against ".join(figure(one[measure], measure) for one in (ours, theirs))
                both = f"{MEASURES[measure]} {pair}"
                (better if side == sign else worse).append(both)
        findings = [
            f"{word} ({'; '.join(found)})"
            for word, found in (("better", better), ("worse", worse))
            if found
        ]
        lines.append(
            f"Against {name}, {first} is {' and '.join(findings) or 'not measurably different'}."
        )
    return lines + missing


def warnings(summary: Mapping[str, Json]) -> list[str]:
    return [
        f"{name}: {text}"
        for name, figures in summary["planners"].items()
        for text in figures["warnings"]
    ]
