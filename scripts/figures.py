#!/usr/bin/env python3
"""Redraw the pictures of plans and runs in the docs. Usage: figures.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import drive
from tlqg_pyomo.report import canvas, pictures

NINE = [
    *(
        f"youbot-{sensor}-{count}"
        for count in (1, 3)
        for sensor in ("range-bearing", "bearing", "range")
    ),
    "youbot-range-squared",
    "youbot-light-dark-quadratic",
    "youbot-light-dark-hyperbolic",
]


@canvas.styled()
def main(folder: Path) -> None:
    figure = canvas.new_figure(10, 9.6)
    for letter, name, axes in zip("abcdefghi", NINE, figure.subplots(3, 3).flat):
        plan = tlqg.plan(tlqg.load_scenario(name))
        right = max(3.4, plan.states[:, 0].max() + 0.3)
        pictures.draw_plan(axes, plan, np.array([[-0.8, -0.8], [right, right - 0.2]]))
        axes.set(
            title=f"({letter}) {name.removeprefix('youbot-')}: {plan.cost:.1f}",
            xlabel="",
            ylabel="",
        )
    canvas.legend(figure, figure.axes[0], 4)
    canvas.save(figure, folder / "nine-cases.png")

    for name in ("cluttered-room", "narrow-door", "dock-tag"):
        given = tlqg.load_scenario(name)
        canvas.save(pictures.plan_picture(tlqg.plan(given), given), folder / f"{name}.png")

    scenario = tlqg.load_scenario("light-dark")
    run = drive(scenario, tlqg.Controller(scenario, tlqg.plan(scenario)), seed=0)
    pictures.write_animation(folder / "light-dark.gif", run)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent / "docs" / "images")
