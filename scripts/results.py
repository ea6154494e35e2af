#!/usr/bin/env python3
"""The tables of docs/results.md. Usage: results.py [RUNS [JOBS]]"""

import sys
from typing import Any

from figures import NINE

import tlqg_pyomo as tlqg

PLANNERS = ["tlqg", "blind", "lqg-mp"]
EXAMPLES = [*NINE, "cluttered-room", "light-dark"]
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


def main(runs: int = 100, jobs: int = 2) -> None:
    header("Example", "Plan's cost", "In the goal", "Steps", "Collided", "NEES", "Warns")
    for name in EXAMPLES:
        scenario = tlqg.load_scenario(name)
        found = tlqg.simulate(scenario, runs, planners=PLANNERS, jobs=jobs)["planners"].values()
        row(
            f"`{name}`",
            " / ".join(f"{one['predicted']['cost']:.0f}" for one in found),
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
