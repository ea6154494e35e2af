#!/usr/bin/env python3
"""Redraw the pictures of plans and runs in the docs. Usage: figures.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np

import tlqg_pyomo as tlqg
from tlqg_pyomo import canvas
from tlqg_pyomo.evaluation import planners
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.report import pictures
from tlqg_pyomo.report.scene import new_scene

HANGAR_RUNS = 50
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


def hangar(folder: Path) -> None:
    """T-LQG's runs beside those of the straight path, with the share of each that arrives."""
    scenario = tlqg.load_scenario("hangar")
    figure = canvas.new_figure(12, 4.2)
    titles = {"blind": "The straight path", "tlqg": "T-LQG"}
    for (name, title), axes in zip(titles.items(), figure.subplots(1, 2)):
        entrant = planners.enter(name, scenario)
        scene = new_scene(axes, scenario, np.array([[-0.7, -0.7], [20.7, 10.7]]))
        loops = (entrant.loop(np.random.default_rng(0)) for _ in range(HANGAR_RUNS))
        runs = [simulate_run(scenario, loop, 0, number) for number, loop in enumerate(loops)]
        for run in runs[:30]:
            color = canvas.ESTIMATE if run.in_goal else canvas.TRUE
            label = "true path" if run.in_goal else "missed the goal"
            scene.path(run.states, color=color, label=label, linewidth=0.6, alpha=0.8)
        scene.path(entrant.plan.states, color=canvas.PLAN, label="plan")
        arrived = sum(bool(run.in_goal) for run in runs)
        axes.set_title(f"{title}: {arrived} of {HANGAR_RUNS} runs end in the goal")
    canvas.add_legend(figure)
    canvas.save(figure, folder / "hangar.png")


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
    canvas.add_legend(figure)
    canvas.save(figure, folder / "nine-cases.png")

    for name in ("cluttered-room", "narrow-door", "dock-tag"):
        given = tlqg.load_scenario(name)
        canvas.save(pictures.plan_picture(tlqg.plan(given), given), folder / f"{name}.png")

    hangar(folder)

    scenario = tlqg.load_scenario("light-dark")
    run = simulate_run(scenario, tlqg.Controller(scenario, tlqg.plan(scenario)), seed=0)
    pictures.write_animation(folder / "light-dark.gif", run)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent / "docs" / "images")
