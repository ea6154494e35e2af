"""The stops in pictures, numbered from 1."""

import numpy as np

from tlqg_pyomo.canvas import GOAL, SHOWN, Scene, Style
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.draw import corners, outline
from tlqg_pyomo.scenario.types import Scenario

_BADGE = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": GOAL}
_LABEL: Style = {"xytext": (9, 9), "textcoords": "offset points", "bbox": _BADGE, "zorder": 9}


def extent(scenario: Scenario, points: Array) -> Array:
    return np.reshape([corners(scenario, stop) for stop in scenario.via], (-1, 2))


def draw(scene: Scene) -> None:
    """Stops at one place share a label."""
    numbers: dict[tuple[float, float], list[str]] = {}
    for stop in scene.scenario.via:
        if (centre := outline(scene, stop, linestyle="--")) is not None:
            numbers.setdefault(tuple(centre), []).append(str(stop.number))
    for place, labels in numbers.items():
        scene.axes.annotate(", ".join(labels), place, **_LABEL)


def draw_timeline(scene: Scene) -> None:
    """They are levels, since each plan has its own times for them."""
    middle = scene.scenario.times[-1] / 2
    for stop in scene.scenario.via:
        for value in stop.state[stop.index < SHOWN]:
            scene.axes.axhline(value, color=GOAL, linestyle=":", linewidth=1)
            scene.axes.annotate(f"stop {stop.number}", (middle, value), color=GOAL, va="bottom")
