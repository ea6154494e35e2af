#!/usr/bin/env python3
"""The paper's Table I, measured: planning time against n and K. Usage: rivals.py [PICTURE]"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import tlqg_pyomo as tlqg
from tlqg_pyomo import canvas
from tlqg_pyomo.evaluation.planners import enter
from tlqg_pyomo.evaluation.trends import exponent
from tlqg_pyomo.report.comparison import charts

STATES, HORIZONS = (2, 4, 8, 12, 16, 24, 50, 100), (20, 40, 80, 160, 320)
AT_STATES, AT_HORIZON = 2, 20  # what is held while the other grows
SECONDS = 300  # for a plan; a planner that fails is not tried at a greater size
REPEATS = 3  # of a plan that takes under a few seconds, whose median is taken
FITTED = 4  # the largest sizes, at which the work that does not grow counts least
CLAIMED = {  # the exponents of n and K in the paper's table
    "tlqg": (3, 1),
    "lqg-mp": (3, 1),
    "ilqg": (6, 1),
    "selqr": (6, 1),
    "mlo": (6, 1),
    "particle-rhc": (3, 2),
    "observation-covariance": (3, 1),
}


def light_dark(n: int, K: int) -> Any:
    """20 s of a linear light-dark problem, so that every method applies. P is dense."""
    names, dt = [f"s{i}" for i in range(n)], 20 / K
    beside = dict(zip(names, names[-1:] + names))
    moves = {s: f"{s} + dt*(u{s} + 0.02*({beside[s]} - {s})) + 0.02*sqrt(dt)*w{s}" for s in names}
    noise = "sqrt((0.05 + 0.25*(3 - s0)**2)/dt)"
    measures = {s: f"{s} + 0.3*{beside[s]} + {noise}*v{s}" for s in names}
    controls, noises, errors = ([kind + s for s in names] for kind in "uwv")
    return tlqg.load_scenario(
        {
            "dt": dt,
            "horizon": K,
            "robot": {"states": names, "controls": controls, "noises": noises, "next": moves},
            "sensors": [{"noises": errors, "measure": measures}],
            "start": {"mean": [0] * n, "std": 0.5},
            "goal": {"state": [0, 4] + [1] * (n - 2), "radius": 0.2},
            "cost": {"uncertainty": 20 * dt / n, "control": dt},
            "starts": 1,
            "solver": {"name": "ipopt", "options": {"time_limit": SECONDS}},
        }
    )


def timed(name: str, scenario: Any) -> tuple[float, float]:
    """The seconds and the cost of a valid plan; NaN if there is none."""
    try:
        first = enter(name, scenario)
    except tlqg.PlanningError:
        return math.nan, math.nan
    if first.faults or not first.seconds:
        return math.nan, math.nan
    again = [enter(name, scenario).seconds for _ in range((REPEATS - 1) * (first.seconds < 3))]
    return float(np.median([first.seconds, *filter(None, again)])), first.plan.cost


def main(picture: Path) -> None:
    fits = []
    for name in CLAIMED:  # imports are not timed
        enter(name, light_dark(2, 4))
    for i, (along, sizes) in enumerate((("states", STATES), ("horizon", HORIZONS))):
        titles = ["Planner", *(f"{'nK'[i]} = {size}" for size in sizes), "Exponent", "Claimed"]
        print(f"\n| {' | '.join(titles)} | Cost |\n" + "| --- " * (len(titles) + 1) + "|")
        ours: dict[int, float] = {}
        for name, claimed in CLAIMED.items():
            points, costs = {}, {}
            for size in sizes:
                scenario = light_dark(*((size, AT_HORIZON), (AT_STATES, size))[i])
                seconds, cost = timed(name, scenario)
                if math.isnan(seconds):
                    break
                points[size], costs[size] = seconds, cost
            ours = ours or costs
            fit = {"name": name, "along": along, "points": list(points.items())}
            fits.append(fit | {"exponent": exponent(dict(list(points.items())[-FITTED:]))})
            rounded = {size: float(f"{seconds:.2g}") for size, seconds in points.items()}
            cells = [f"{rounded[size]:g} s" if size in points else "none" for size in sizes]
            ratio = max(cost / ours[size] for size, cost in costs.items())
            power = fits[-1]["exponent"]
            cells += ["" if power is None else f"{power:.1f}", str(claimed[i]), f"{ratio:.2f}"]
            print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    canvas.save(charts.growth(fits, "a plan"), picture)


if __name__ == "__main__":
    default = Path(__file__).parent.parent / "docs" / "images" / "rivals.png"
    main(Path(sys.argv[1]) if sys.argv[1:] else default)
