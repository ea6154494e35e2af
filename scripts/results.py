#!/usr/bin/env python3
"""The tables of docs/results.md. Usage: results.py [RUNS [JOBS]]"""

import sys
from typing import Any

from figures import NINE

import tlqg_pyomo as tlqg
from tlqg_pyomo.report.studies.findings import side_by_side, warnings

PLANNERS = ["tlqg", "blind", "lqg-mp"]
EXAMPLES = [*NINE, "cluttered-room", "light-dark"]
RIVALS = ["lqg-mp", "ilqg", "selqr", "mlo", "particle-rhc", "observation-covariance"]
# The first light-dark benchmark of github.com/gkahn13/bsp, with a goal that has a radius.
BERKELEY = {
    "horizon": 14,
    "robot.noise": 0.01,
    "sensors": [{"model": "light-dark-quadratic", "light": 0, "darkness": 0.25, "floor": 1e-6}],
    "start": {"mean": [-3.5, 2], "std": 1},
    "goal": {"state": [-3.5, -2], "radius": 0.3},
    "cost": {"uncertainty": 10, "control": 1},
    "limits": {"controls": {"vx": [-1, 1], "vy": [-1, 1]}, "states": {"x": [-5, 5], "y": [-3, 3]}},
    "execution.max_steps": 14,
}
CONTESTS: list[tuple[str, dict[str, Any]]] = [
    ("light-dark", BERKELEY),
    ("light-dark", {"execution.max_steps": 25}),
    ("youbot-range-bearing-3", {"execution.max_steps": 30}),
    ("youbot-light-dark-quadratic", {"execution.max_steps": 30}),
    ("cluttered-room", {"execution.max_steps": 31}),
]
VARIANTS: list[tuple[str, dict[str, Any]]] = [
    ("light-dark", {}),
    ("light-dark", {"execution.replanning": "off"}),
    ("light-dark", {"execution.replanning": "paper", "execution.filter": "linearised"}),
    ("light-dark", {"execution.filter": "ekf"}),
    ("drone", {}),
    ("drone", {"execution.filter": "ekf"}),
    ("youbot-range-bearing-3", {"truth.noise_scale": 3}),
    ("youbot-range-bearing-3", {"truth.dropout": 0.5}),
]


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def contests(runs: int, jobs: int) -> None:
    header(
        "Problem",
        "Planner",
        "Cost paid",
        "Minus T-LQG's",
        "In the goal",
        "Collided",
        "Steps",
        "Plan's cost",
    )
    for name, overrides in CONTESTS:
        scenario = tlqg.load_scenario(name, overrides)
        summary = tlqg.simulate(scenario, runs, planners=["tlqg", *RIVALS], jobs=jobs)
        title = "Berkeley" if overrides is BERKELEY else f"`{name}`"
        for planner, *cells, _ in side_by_side(summary)[1]:
            row(title * (planner == "tlqg"), f"`{planner}`", *cells)
        for warning in warnings(summary):
            print(warning, file=sys.stderr)


def main(runs: int = 100, jobs: int = 2) -> None:
    contests(runs, jobs)
    header("Example", "Plan's cost", "In the goal", "Steps", "Collided", "NEES", "Warns")
    for name in EXAMPLES:
        scenario = tlqg.load_scenario(name)
        found = tlqg.simulate(scenario, runs, planners=PLANNERS, jobs=jobs)["planners"].values()
        row(
            f"`{name}`",
            " / ".join(f"{one['plan_cost']:.0f}" for one in found),
            " / ".join(f"{one['in_goal']:.0%}" for one in found),
            " / ".join(f"{one['steps']:.0f}" for one in found),
            " / ".join(f"{one['collided']:.0%}" for one in found) if scenario.world else "",
            " / ".join(f"{one['nees_per_state']:.1f}" for one in found),
            " / ".join("yes" if one["warnings"] else "no" for one in found),
        )
    header("Example", "With", "In the goal", "Steps", "Replans", "NEES", "Warns")
    for name, overrides in VARIANTS:
        summary = tlqg.simulate(tlqg.load_scenario(name, overrides), runs, jobs=jobs)
        one = summary["planners"]["tlqg"]
        row(
            f"`{name}`",
            ", ".join(f"`{key}={value}`" for key, value in overrides.items()) or "defaults",
            f"{one['in_goal']:.0%}",
            f"{one['steps']:.0f}",
            f"{one['replans']:.1f}",
            f"{one['nees_per_state']:.1f}",
            "yes" if one["warnings"] else "no",
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
