"""The goal in pictures."""

from typing import Any

import numpy as np
from matplotlib.patches import Circle, Rectangle

from tlqg_pyomo.canvas import GOAL, SHOWN, Scene, Style
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Place, Scenario

_STYLE: Style = {"color": GOAL, "linewidth": 1.5, "zorder": 7}


def outline(scene: Scene, place: Place, **style: Any) -> Array | None:
    """Draw a place as a circle, or as a box if a state has its own tolerance. Returns its centre.

    One that leaves out either state of the scene's plane is not drawn, and has no centre.
    """
    if not set(scene.plane) <= set(place.index):
        return None
    centre = place.nearest(scene.scenario.mean)[scene.plane]
    style |= {"fill": False, **_STYLE}
    if place.within.keys() & set(scene.plane):
        half = np.array([place.widest_in([i]) for i in scene.plane])
        scene.axes.add_patch(Rectangle(tuple(centre - half), *(2 * half), **style))
    else:
        scene.axes.add_patch(Circle(tuple(centre), place.radius, **style))
    return centre


def corners(scenario: Scenario, place: Place) -> Array:
    """(2, 2): of a box round the place, in the robot's plane."""
    half = np.array([place.widest_in([i]) for i in scenario.robot.plane])
    return place.nearest(scenario.mean)[scenario.robot.plane] + [-half, half]


def _goals(scenario: Scenario) -> list[Place]:
    return [] if "goal" in scenario.lacks else [scenario.goal]


def extent(scenario: Scenario, points: Array) -> Array:
    return np.reshape([corners(scenario, goal) for goal in _goals(scenario)], (-1, 2))


def draw(scene: Scene) -> None:
    for goal in _goals(scene.scenario):
        if (centre := outline(scene, goal)) is not None:
            scene.axes.plot(*centre, "+", markersize=8, markeredgewidth=1.5, label="goal", **_STYLE)


draw_side = draw


def draw_timeline(scene: Scene) -> None:
    for goal in _goals(scene.scenario):
        shown = goal.index < SHOWN
        values = goal.nearest(scene.scenario.mean)[goal.index[shown]]
        marks = np.full(len(values), scene.scenario.times[-1]), values, goal.half_widths[shown]
        scene.axes.errorbar(*marks, fmt="+", capsize=4, label="goal", **_STYLE)
