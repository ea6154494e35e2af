#!/usr/bin/env python3
"""How time and memory grow with the states and the horizon. Usage: growth.py [PICTURE]"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import baseline
from benchmarks.measuring import megabytes
from benchmarks.youbot import LANDMARKS, youbot

import tlqg_pyomo as tlqg
from tlqg_pyomo import canvas
from tlqg_pyomo.evaluation.trends import growth
from tlqg_pyomo.formulations import BUILT_IN
from tlqg_pyomo.report.comparison import charts

STATES, HORIZONS = (4, 6, 8, 12, 25, 50, 100), (25, 100, 250, 1000, 2500)
SECONDS = 30  # for each trial; a formulation that fails is not tried at a greater size
BY_HAND = "CasADi by hand"


def coupled(n: int) -> Any:
    """A light-dark problem whose n states all disturb each other, so that P is dense."""
    names = [f"s{i}" for i in range(n)]
    moves = {s: f"{s} + u{s} + 0.05*sin({names[i - 1]}) + 0.02*w{s}" for i, s in enumerate(names)}
    measures = {
        s: f"{s} + 0.3*{names[i - 1]} + sqrt(0.2 + 0.05*(3 - s0)**2)*v{s}"
        for i, s in enumerate(names)
    }
    controls, noises, errors = ([kind + s for s in names] for kind in "uwv")
    return tlqg.load_scenario(
        {
            "dt": 1,
            "horizon": 25,
            "robot": {"states": names, "controls": controls, "noises": noises, "next": moves},
            "sensors": [{"noises": errors, "measure": measures}],
            "start": {"mean": [0] * n, "std": 0.3},
            "goal": {"state": [1] * n, "radius": 0.2},
            "cost": {"uncertainty": 100 / n, "control": 1},
        }
    )


def trial(along: str, size: int, formulation: str) -> dict[str, Any]:
    """A row of `tlqg.compare`, with the peak memory. Meant for a process of its own."""
    scenario = coupled(size) if along == "states" else youbot(size)
    if formulation == BY_HAND:
        began = time.perf_counter()
        if along == "states":
            cost, iterations, solving = baseline.solve_coupled(size, scenario.horizon, SECONDS)
        else:
            cost, iterations, solving = baseline.solve(size, scenario.dt, LANDMARKS, True)
        row: dict[str, Any] = {
            "cost": cost,
            "iterations": iterations,
            "solve_seconds": solving,
            "ok": cost > 0,
        }
        row["build_seconds"] = time.perf_counter() - began - solving
        row |= {"formulation": BY_HAND, "solver": "ipopt", "scenario": scenario.name}
        row |= {"states": len(scenario.mean), "horizon": scenario.horizon}
    else:
        limited = tlqg.load_scenario(scenario.content, {"solver.options.time_limit": SECONDS})
        row = tlqg.compare(limited, formulations=[formulation])[0]
    return row | {"megabytes": megabytes("VmHWM")}


def _warm_up() -> None:
    tlqg.compare(youbot(), formulations=["simultaneous"])  # the imports are not timed


def in_a_fresh_process(*arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _warm_up) as pool:
        return pool.submit(trial, *arguments).result()


def main(picture: Path, run: Callable[..., dict[str, Any]] = in_a_fresh_process) -> None:
    fits = []
    for along, sizes in (("states", STATES), ("horizon", HORIZONS)):
        print(f"\n| Formulation | {' | '.join(map(str, sizes))} | Exponent |")
        print("| --- " * (len(sizes) + 2) + "|")
        for formulation in (*BUILT_IN, BY_HAND):
            rows, cells = [], [""] * len(sizes)
            for i, size in enumerate(sizes):
                rows.append(row := run(along, size, formulation))
                if not row["ok"]:
                    cells[i] = "refused" if row["solve_seconds"] is None else "no plan"
                    break
                seconds = row["build_seconds"] + row["solve_seconds"]
                cells[i] = f"{seconds:.2f} s, {row['megabytes']:.0f} MB"
            fits += (fit := growth(rows, along))
            exponent = f"{fit[0]['exponent']:.2f}" if fit and fit[0]["exponent"] is not None else ""
            print(f"| {formulation} | {' | '.join(cells)} | {exponent} |", flush=True)
            print("costs:", *(f"{r['cost']:.6g}" for r in rows if r["ok"]), file=sys.stderr)
    canvas.save(charts.growth(fits), picture)


if __name__ == "__main__":
    default = Path(__file__).parent.parent / "docs" / "images" / "growth.png"
    main(Path(sys.argv[1]) if sys.argv[1:] else default)
