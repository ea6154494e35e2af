#!/usr/bin/env python3
"""The tables of docs/results.md. Usage: results.py [RUNS [JOBS]]"""

import sys
from typing import Any

from figures import NINE

import tlqg_pyomo as tlqg

PLANNERS = ["tlqg", "blind", "lqg-mp"]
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


def main(runs: int = 100, jobs: int = 2) -> None:
    print(
        f"| Example | In the goal: {' / '.join(PLANNERS)} | Cost | Steps | NEES of tlqg |\n"
        + "| --- " * 5
        + "|"
    )
    for name in (*NINE, "cluttered-room", "light-dark"):
        scenario = tlqg.load_scenario(name)
        found = tlqg.simulate(scenario, runs, planners=PLANNERS, jobs=jobs)["planners"]
        cells = [
            " / ".join(format(found[planner][key], style) for planner in PLANNERS)
            for key, style in (
                ("in_goal", ".0%"),
                ("cost", ".0f"),
                ("steps", ".0f"),
                ("collided", ".0%"),
            )
        ]
        note = f" (collided: {cells[3]})" if scenario.world else ""
        print(
            f"| `{name}`{note} | {' | '.join(cells[:3])} | {found['tlqg']['nees_per_state']:.2f} |",
            flush=True,
        )
    print(
        "\n| Example | With | In the goal | Steps | Replans | NEES | Warns |\n" + "| --- " * 7 + "|"
    )
    for name, overrides in VARIANTS:
        one = tlqg.simulate(tlqg.load_scenario(name, overrides), runs, jobs=jobs)["planners"][
            "tlqg"
        ]
        settings = ", ".join(f"`{key}={value}`" for key, value in overrides.items()) or "defaults"
        print(
            f"| `{name}` | {settings} | {one['in_goal']:.0%} | {one['steps']:.0f} "
            f"| {one['replans']:.1f} "
            f"| {one['nees_per_state']:.3g} | {'yes' if one['warnings'] else 'no'} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
