"""Plans and scenarios in a notebook. This module is the `display.Viewer`.

Only the functions that draw import Matplotlib.
"""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from tlqg_pyomo.errors import ScenarioError, counted
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.report import words
from tlqg_pyomo.report.logs.files import save_fit as save_fit
from tlqg_pyomo.report.logs.files import save_replay as save_replay
from tlqg_pyomo.report.tables import plan_rows as plan_rows
from tlqg_pyomo.scenario.types import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZE = 6.0, 4.6  # of a picture, in inches
_LISTED = 12  # names in one cell
_LEFT = 'style="text-align: left"'


def plot_plan(plan: Plan, axes: "Axes | None") -> "Axes":
    """Draw on the user's axes, or else on a new pyplot figure with a title and a legend."""
    from matplotlib.axes import Axes

    from tlqg_pyomo import canvas
    from tlqg_pyomo.report import pictures

    if not isinstance(axes, Axes | None):
        raise ScenarioError(
            f"plot: ax is of type {type(axes).__name__}; give one Matplotlib Axes, or None"
        )
    is_new = axes is None
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(layout="constrained").add_subplot()
    with canvas.plain_text():
        pictures.draw_plan(axes, plan)
        if is_new:
            title = f"{plan.scenario.name[:50]}: cost {plan.cost:.5g}"
            axes.set_title(title, parse_math=False, usetex=False)
            canvas.legend(axes.figure, axes, 3)
    return axes


def plan_html(plan: Plan) -> str:
    """The summary that `tlqg plan` prints, and the picture."""
    from tlqg_pyomo import canvas
    from tlqg_pyomo.report import pictures

    with canvas.styled():
        figure = canvas.new_figure(*_SIZE)
        pictures.draw_plan(axes := figure.add_subplot(), plan)
        canvas.legend(figure, axes, 3)
    heading, *lines = words.plan_lines(plan)
    items = "".join(f"<li>{escape(line.strip())}</li>" for line in lines)
    return _card(heading, f"<ul>{items}</ul>{_image(figure, 'The plan')}")


def scenario_html(scenario: Scenario) -> str:
    """The task as a table, and the picture of its scene if the robot has a position."""
    rows = "".join(
        f"<tr><th {_LEFT}>{label}</th><td {_LEFT}>{escape(text)}</td></tr>"
        for label, text in _facts(scenario).items()
        if text
    )
    image = _image(_scene(scenario), "The scene") if scenario.robot.position else ""
    return _card(f"Scenario {scenario.name}", f"<table>{rows}</table>{image}")


def _card(heading: str, html: str) -> str:
    """The classes keep a notebook from typesetting what stands between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(heading)}</b></p>{html}</div>'


def _image(figure: "Figure", description: str) -> str:
    from tlqg_pyomo.canvas import data_uri

    return f'<img alt="{description}" src="{data_uri(figure)}" width="560">'


def _scene(scenario: Scenario) -> "Figure":
    """The start, the goal and all landmarks, with what lies around them."""
    from tlqg_pyomo import canvas
    from tlqg_pyomo.report import scene

    landmarks = scenario.system.landmarks
    at_landmarks = np.tile(scenario.mean, (len(landmarks), 1))
    at_landmarks[:, scenario.robot.plane] = landmarks
    with canvas.styled():
        figure = canvas.new_figure(*_SIZE)
        scene.scene(axes := figure.add_subplot(), scenario, scene.frame(scenario, [at_landmarks]))
        axes.set_title("lighter is better sensing")
        canvas.legend(figure, axes, 4)
    return figure


def _listed(names: list[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + f", and {more:,} more" * (more > 0)


def _values(values: Mapping[str, float]) -> str:
    return _listed([f"{name} = {value:.10g}" for name, value in values.items()])


def _facts(scenario: Scenario) -> dict[str, str]:
    robot, goal = scenario.robot, scenario.goal
    target = _values({robot.states[i]: value for i, value in zip(goal.index, goal.state)})
    chance = f", with probability {goal.probability:g}" if goal.probability else ""
    widths = [f"{goal.radius:g}"] * bool(goal.in_ball.any())
    widths += [f"{width:g} in {robot.states[i]}" for i, width in goal.within.items()]
    risk = f", with a collision risk of {scenario.risk_budget:g}" if scenario.risk_budget else ""
    facts = {
        "horizon": f"{counted(scenario.horizon, 'step')} of {scenario.dt:g} s",
        "start": _values(dict(zip(robot.own_states, scenario.mean))),
        "goal": target and f"{target}, within {' and '.join(widths)}{chance}",
        "controls": _listed([*robot.controls]),
        "readings": _listed([*scenario.system.readings]),
        "constraints": _listed([f"{rule.name}: {rule.text}" for rule in scenario.constraints]),
        "obstacles": counted(len(scenario.world.shapes), "shape") + risk if scenario.world else "",
        "parameters": _values({k: v for k, v in scenario.parameters.items() if k != "dt"}),
        "design": _listed([f"{k} from {a:g} to {b:g}" for k, (a, b) in scenario.design.items()]),
        "switched off": _listed(sorted(scenario.disabled)),
    }
    return {label: text for label, text in facts.items() if label not in scenario.lacks}
