"""Plans and scenarios in a notebook. This is the module that `display.viewer` gives.

Only the functions that draw import Matplotlib.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tlqg_pyomo.display import shortened
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.report import words
from tlqg_pyomo.report.logs.files import save_fit as save_fit
from tlqg_pyomo.report.logs.files import save_replay as save_replay
from tlqg_pyomo.report.page import render
from tlqg_pyomo.report.tables import plan_rows as plan_rows
from tlqg_pyomo.scenario.types import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_plan(plan: Plan, axes: "Axes | None") -> "Axes":
    """Draw on the user's axes, or else on a new pyplot figure with a title and a legend."""
    from matplotlib.axes import Axes

    from tlqg_pyomo import canvas
    from tlqg_pyomo.report import pictures

    if not isinstance(axes, Axes | None):
        raise ScenarioError(f"plot: ax is of type {type(axes).__name__}; give one Axes, or None")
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
    from tlqg_pyomo.report.pictures import draw_plan

    heading, *lines = words.plan_lines(plan)
    return _card(heading, lines, lambda axes: draw_plan(axes, plan))


def scenario_html(scenario: Scenario) -> str:
    """Its keys as they were written, and a picture that reaches as far as all landmarks."""
    from tlqg_pyomo.report.scene import frame, new_scene

    written = {k: entry.plain() for k, entry in scenario.source.items() if k not in scenario.lacks}
    lines = [shortened(f"{key}: {value}".replace("'", ""), 200) for key, value in written.items()]
    at_landmarks = np.tile(scenario.mean, (len(scenario.system.landmarks), 1))
    at_landmarks[:, scenario.robot.plane] = scenario.system.landmarks
    box = frame([scenario], [at_landmarks])
    return _card(f"Scenario {scenario.name}", lines, lambda axes: new_scene(axes, scenario, box))


def _card(heading: str, lines: Sequence[str], draw: Callable[["Axes"], object]) -> str:
    from tlqg_pyomo import canvas

    with canvas.styled():
        figure = canvas.new_figure(6.0, 4.8)
        draw(figure.add_subplot())
        image = canvas.data_uri(canvas.add_legend(figure))
    return render("card.html", heading=heading, lines=lines, image=image)
