#!/usr/bin/env python3
"""Asked probabilities against simulated ones: a table, and a picture for docs/results.md."""

import argparse
from collections.abc import Iterator, Sequence
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarks.measuring import print_header, print_row
from problems.mixes import random_mix

import tlqg_pyomo as tlqg
from tlqg_pyomo import canvas
from tlqg_pyomo.execution.rates import Rate, wilson_interval

KINDS = ("constraints", "goals", "collisions")
ALLOWED = (0.2, 0.1, 0.05, 0.02, 0.01)  # the shares of runs that may fail, which are asked in turn
SEED = 1  # of the runs; the planner's own check has another
# Each bundled example, and what it is asked beyond its own probabilities and risk budget.
EXAMPLES: list[tuple[str, dict[str, Any]]] = [
    *(("light-dark", {"goal.probability": chance}) for chance in (0.8, 0.9, 0.99)),
    ("youbot-range-bearing-3", {"goal.probability": 0.95}),
    ("drone", {"goal.probability": 0.9}),
    ("car-in-lane", {}),
    ("gps-tunnel", {}),
    ("ferry", {}),
    *(("narrow-door", {"collision_risk": risk}) for risk in (0.01, 0.05, 0.2)),
    ("cluttered-room", {"avoidance": "constraints", "collision_risk": 0.1}),
    ("two-rooms", {}),
    ("office", {}),
]


class Point(NamedTuple):
    """One asked probability of one problem, and how it fared."""

    kind: str
    bundled: bool
    rate: Rate


def random_problems() -> Iterator[dict[str, Any]]:
    """Random mixes, which ask in turn for a constraint, a goal or a budget that is likely to bind.

    The cheapest plan stops on the near rim of its goal, so that is where the first two press.
    For the third, a post stands half way to the goal.
    """
    for number in count():
        kind, allowed = KINDS[number % len(KINDS)], ALLOWED[number % len(ALLOWED)]
        mix = random_mix(number)
        goal = mix["goal"]["state"]
        if kind == "constraints":
            past = {"require": f"x >= {goal['x']}", "steps": [-1, -1]}
            mix["goal"].pop("probability", None)  # the goal may be too small for both
            mix.setdefault("constraints", {})["past"] = past | {"probability": 1 - allowed}
        elif kind == "goals":
            mix["goal"]["probability"] = 1 - allowed
        else:
            post = {"circle": {"center": [goal["x"] / 2, goal["y"] / 2], "radius": 0.2}}
            mix |= {"collision_risk": allowed, "obstacles": [*mix.get("obstacles", []), post]}
        yield mix


def measure(source: Any, changes: dict[str, Any], runs: int) -> list[Point]:
    """Plan a problem and simulate it without replans. Raises PlanningError."""
    scenario = tlqg.load_scenario(source, changes | {"execution.replanning": "off"})
    found, points = tlqg.simulate(scenario, runs, seed=SEED)["planners"]["tlqg"], []

    def add(kind: str, name: str, asked: float | None, failed: float) -> None:
        if asked:
            rate = Rate(name, asked, round(failed * runs), runs, is_risk=kind == "collisions")
            points.append(Point(kind, isinstance(source, str), rate))

    for name, one in found["constraints"].items():
        add("constraints", name, one["asked"], 1 - min(one["held"]))
    add("goals", "goal", found["asked"]["in_goal"], 1 - found["in_goal"])
    add("collisions", "collision_risk", found["asked"]["collided"], found["collided"])
    return points


@canvas.styled()
def draw(points: Sequence[Point], runs: int, path: Path) -> None:
    figure, floor = canvas.new_figure(11, 4.4), 0.5 / runs  # a log scale has no place for 0
    panels, rng = figure.subplots(1, len(KINDS), sharey=True), np.random.default_rng(0)
    for kind, axes in zip(KINDS, panels):
        axes.fill_between([floor, 1], [floor, 1], 1, color=canvas.WALL, alpha=0.12, label="unsafe")
        axes.loglog([floor, 1], [floor, 1], color=canvas.WALL, linewidth=1)
        for bundled, color in ((True, canvas.ESTIMATE), (False, canvas.TRUE)):
            for rate in (p.rate for p in points if (p.kind, p.bundled) == (kind, bundled)):
                x = rate.allowed * rng.uniform(0.96, 1.04)  # so that equal ones stand apart
                axes.vlines(x, *np.maximum(wilson_interval(rate.failures, runs), floor), color)
                y, marker = (rate.failures / runs, "o") if rate.failures else (floor, "v")
                axes.plot(x, y, marker, color=color, markersize=4)
            axes.plot([], [], "o", color=color, label="bundled example" if bundled else "random")
        axes.plot([], [], "v", color="#555", label="no run failed")
        axes.set(title=kind, xlabel="share of runs that may fail")
        axes.set(xlim=(0.005, 0.3), ylim=(0.7 * floor, 0.4))
        axes.set_xticks(ALLOWED)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")  # the default needs mathtext, which is off
        axes.minorticks_off()
    panels[0].set_ylabel(f"share of {runs:,} runs that failed, with its 95% interval")
    canvas.add_legend(figure)
    canvas.save(figure, path)


def print_totals(points: Sequence[Point]) -> None:
    print_header("Kind", "Rates", "Over what was asked", "Beyond the interval", "Worst ratio")
    for kind in KINDS:
        rates = [point.rate for point in points if point.kind == kind]
        ratios = [rate.failures / rate.runs / rate.allowed for rate in rates]
        over, refuted = sum(r > 1 + 1e-9 for r in ratios), sum(rate.refuted for rate in rates)
        print_row(kind, len(rates), over, refuted, f"{max(ratios, default=0):.2f}")


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, picture = parser.add_argument, Path(__file__).parents[1] / "docs/images/calibration.png"
    add("--runs", type=int, default=4000, help="of each problem (default: 4000)")
    add("--examples", type=int, default=len(EXAMPLES), help="bundled ones (default: all listed)")
    add("--random", type=int, default=24, help="how many random problems (default: 24)")
    add("--out", type=Path, default=picture, help="default: docs/images/calibration.png")
    options, points = parser.parse_args(words), list[Point]()
    if options.runs < 1 or min(options.examples, options.random) < 0:
        parser.error("give at least 1 run, and no negative number of problems")
    mixes = islice(random_problems(), options.random)
    print_header("Problem", "Requirement", "Asked", "Simulated")
    problems: list[tuple[Any, Any]] = [*EXAMPLES[: options.examples], *((m, {}) for m in mixes)]
    for source, changes in problems:
        name = source if isinstance(source, str) else source["name"]
        try:
            found = measure(source, changes, options.runs)
        except tlqg.PlanningError as error:
            print_row(name, str(error).splitlines()[0], "", "")
            continue
        for point in found:
            print_row(name, point.rate.name, f"{point.rate.asked:g}", point.rate)
        points += found
    print_totals(points)
    draw(points, options.runs, options.out)


if __name__ == "__main__":
    main()
