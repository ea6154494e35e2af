"""Plans and scenarios in a notebook. This is the module that `display.viewer` gives.

Only the functions that draw import Matplotlib.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tlqg_pyomo.display import listing
from tlqg_pyomo.errors import ScenarioError, counted
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.report import words
from tlqg_pyomo.report.logs.files import save_fit as save_fit
from tlqg_pyomo.report.logs.files import save_replay as save_replay
from tlqg_pyomo.report.page import render
from tlqg_pyomo.report.tables import plan_rows as plan_rows
from tlqg_pyomo.scenario.types import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = 6.0, 4.8  # of a picture, in inches


def plot_plan(plan: Plan, axes: "Axes | None") -> "Axes":
    """Draw on the user's axes, or else on a new pyplot figure with a title and a legend."""
    from matplotlib.axes import Axes

    from tlqg_pyomo import canvas
    from tlqg_pyomo.report import pictures

    if not isinstance(axes, Axes | None):
        found = type(axes).__name__
        raise ScenarioError(f"plot: ax is of type {found}; give one Matplotlib Axes, or None")
    with canvas.plain_text():
        if axes is not None:
            pictures.draw_plan(axes, plan)
            return axes
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(layout="constrained")
        axes.set_title(pictures.plan_title(plan))
        pictures.draw_plan(axes, plan)
        canvas.add_legend(figure).draw_without_rendering()  # the layout settles in a second pass
        return axes


def plan_html(plan: Plan) -> str:
    """The summary that `tlqg plan` prints, and the picture."""
    from tlqg_pyomo import canvas
    from tlqg_pyomo.report import pictures

    with canvas.styled():
        figure = canvas.new_figure(*_SIZE)
        pictures.draw_plan(figure.add_subplot(), plan)
        image = canvas.data_uri(canvas.add_legend(figure))
    heading, *lines = words.plan_lines(plan)
    return render("card.html", heading=heading, lines=lines, image=image)


def scenario_html(scenario: Scenario) -> str:
    """The task as a table, and the picture of its scene if the robot has a position."""
    facts = [(name, text) for name, text in _facts(scenario) if text and name not in scenario.lacks]
    image = _scene(scenario) if scenario.robot.position else ""
    return render("card.html", heading=f"Scenario {scenario.name}", facts=facts, image=image)


def _scene(scenario: Scenario) -> str:
    """A picture that reaches as far as all landmarks."""
    from tlqg_pyomo import canvas
    from tlqg_pyomo.report.scene import frame, new_scene

    at_landmarks = np.tile(scenario.mean, (len(scenario.system.landmarks), 1))
    at_landmarks[:, scenario.robot.plane] = scenario.system.landmarks
    with canvas.styled():
        figure = canvas.new_figure(*_SIZE)
        new_scene(figure.add_subplot(), scenario, frame([scenario], [at_landmarks]))
        return canvas.data_uri(canvas.add_legend(figure))


def _facts(scenario: Scenario) -> Iterator[tuple[str, str]]:
    robot, parameters = scenario.robot, scenario.parameters.items()
    yield "horizon", f"{counted(scenario.horizon, 'step')} of {scenario.dt:g} s"
    yield "start", listing([f"{k} = {v:.10g}" for k, v in zip(robot.own_states, scenario.mean)])
    yield "controls", listing(robot.controls)
    yield "readings", listing(scenario.system.readings)
    yield "parameters", listing([f"{k} = {v:.10g}" for k, v in parameters if k != "dt"])
    for facts in scenario.hooks("words", "facts"):
        yield from facts(scenario)
    yield "switched off", listing(sorted(scenario.disabled))
