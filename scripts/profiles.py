#!/usr/bin/env python3
"""Performance profiles of the formulations and solvers, on the collection of small problems."""

import argparse
import itertools
import os
import statistics
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from problems.known import REACHED, problems

import tlqg_pyomo as tlqg
from tlqg_pyomo import canvas, formulations
from tlqg_pyomo.evaluation.trends import PROFILED, profiles
from tlqg_pyomo.report.comparison import charts

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "profiles.png"


def cpu_seconds() -> float:
    """Of this process, and of the solvers' executables that have ended."""
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def planned(name: str, formulation: str, solver: str, seconds: float) -> dict[str, Any]:
    """A row for `trends.profiles`. It is `ok` only if the plan reaches the best known cost."""
    path, best = problems()[name]
    limited = {"name": solver, "options": {"time_limit": seconds}}
    scenario = tlqg.load_scenario(path, {"formulation": formulation, "solver": limited})
    began = cpu_seconds()
    try:
        ratio = tlqg.plan(scenario).cost / best
    except tlqg.PlanningError:
        ratio = None
    row = {"scenario": name, "horizon": scenario.horizon, "formulation": formulation}
    row |= dict.fromkeys(PROFILED) | {"solver": solver, "seconds": cpu_seconds() - began}
    return row | {"ratio": ratio, "ok": ratio is not None and ratio <= REACHED}


def summary(rows: Sequence[dict[str, Any]]) -> str:
    """One method's line of the table."""
    times = [row["seconds"] for row in rows if row["ok"]]
    cells = [f"`{rows[0]['formulation']}`", f"`{rows[0]['solver']}`", str(len(times))]
    cells += [f"{of(times):.2f} s" if times else "" for of in (statistics.median, max)]
    missed = {row["scenario"]: row["ratio"] for row in rows if not row["ok"]}
    costs = (f"`{name}` {f'{ratio:.2f}' if ratio else 'none'}" for name, ratio in missed.items())
    return f"| {' | '.join(cells)} | {', '.join(costs)} |"


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", metavar="PROBLEM", help="default: all")
    add("--formulations", default=",".join(formulations.BUILT_IN), help="default: %(default)s")
    add("--solvers", default="ipopt", help="default: %(default)s")
    add("--seconds", type=float, default=3.0, help="the time limit of a run (default: 3)")
    add("--picture", type=Path, default=PICTURE, help="default: that of the docs")
    options = parser.parse_intermixed_args(words)
    names = options.problems or list(problems())
    if unknown := [name for name in names if name not in problems()]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from {', '.join(problems())}")

    warnings.simplefilter("ignore")
    methods = []
    for method in itertools.product(options.formulations.split(","), options.solvers.split(",")):
        try:
            planned(names[0], *method, options.seconds)  # untimed, so that no row pays for imports
            methods.append(method)
        except tlqg.ScenarioError as error:
            print(f"left out {' with '.join(method)}: {error}", file=sys.stderr)
    if not methods:
        parser.error("none of these formulations works with any of these solvers")
    # The methods take turns, so that a busy spell of the machine falls on all alike.
    rows = [planned(name, *method, options.seconds) for name in names for method in methods]
    titles = "Formulation", "Solver", f"Reached, of {len(names)}", "Median", "Longest", "Missed"
    print(f"| {' | '.join(titles)} |\n" + "| --- " * len(titles) + "|")
    for first in range(len(methods)):
        print(summary(rows[first :: len(methods)]))
    if found := profiles(rows):  # it takes two methods
        canvas.save(charts.profiles(found, charts.styles_of(rows)), options.picture)


if __name__ == "__main__":
    main()
