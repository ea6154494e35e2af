"""Setting up the views of a scenario. The features draw what is in them; see `canvas`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tlqg_pyomo.canvas import MARKER, SHOWN, Scene
from tlqg_pyomo.display import deviations
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario

_BACKGROUND, _UNDER_LINES = "#dfe1e5", "#8b8d91"


def call_features(hook: str, scene: Scene, *arguments: Any) -> None:
    for draw in scene.scenario.hooks("draw", hook):
        draw(scene, *arguments)


def frame(scenarios: Sequence[Scenario], paths: Sequence[Array]) -> Array:
    """(2, 2): the low and high corners of a view of the paths, and of what the features add."""
    robot = scenarios[0].robot
    points = np.vstack([np.empty((0, 2)), *(path[:, robot.plane] for path in paths)])
    for one in scenarios:
        start, reach = one.mean[one.robot.plane], 3 * deviations(one.covariance)[one.robot.plane]
        points = np.vstack([points, start - reach, start + reach])
        for extent in one.hooks("draw", "extent"):
            points = np.vstack([points, extent(one, points)])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    longest = (high - low).max() or 1.0
    half = np.maximum(high - low, 0.45 * longest) / 2 + 0.1 * longest + robot.cover[:, 2].max()
    return (low + high) / 2 + [-half, half]


def new_scene(axes: Axes, scenario: Scenario, box: Array, **options: Any) -> Scene:
    """Draw the `box` from above or, for a robot with no position, a timeline.

    The `options` are the further fields of a `Scene`.
    """
    scene = Scene(axes, scenario, box, scenario.robot.position, **options)
    if scene.plane:
        call_features("draw", scene)
        axes.set(ylim=box[:, 1], aspect="equal", facecolor=_BACKGROUND)
        return _with_start(scene)
    for name, value in zip(scenario.robot.states[:SHOWN], scenario.mean):
        axes.annotate(name, (0, value), (4, 6), textcoords="offset points", zorder=9)
    call_features("draw_timeline", scene)
    axes.set(xlabel="time", ylabel="state", facecolor=_UNDER_LINES)
    return scene


def side_view(axes: Axes, above: Scene) -> Scene:
    """The scene from the side, for a robot that has a height."""
    assert above.scenario.robot.height is not None
    scene = replace(above, axes=axes, plane=[above.plane[0], above.scenario.robot.height])
    call_features("draw_side", scene)
    axes.set(title="from the side", facecolor=_UNDER_LINES)
    return _with_start(scene)


def _with_start(scene: Scene) -> Scene:
    scene.path(scene.scenario.mean[None], "o", label="start", **MARKER)
    across, up = (scene.scenario.robot.states[i] for i in scene.plane)
    scene.axes.set(xlim=scene.box[:, 0], xlabel=across, ylabel=up)
    return scene
