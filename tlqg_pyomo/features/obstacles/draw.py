"""What is in the robot's way, in pictures: the obstacles, and the clutter of a simulation."""

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.plotting import patch_from_polygon

from tlqg_pyomo.canvas import WALL, Scene, Style, near
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.ellipses import inflated_ellipse
from tlqg_pyomo.features.obstacles.spec import avoidance_in
from tlqg_pyomo.geometry.world import Shape
from tlqg_pyomo.scenario.types import Scenario

# By their labels in a legend.
_STYLES: dict[str, Style] = {
    "obstacle": {"facecolor": WALL, "edgecolor": WALL, "linewidth": 0.5},
    "unseen obstacle": {"facecolor": "none", "edgecolor": WALL, "hatch": "xx", "linewidth": 1},
    "keep-out mask": {"facecolor": "#8e44ad30", "edgecolor": "#8e44ad", "hatch": r"\\\\"},
    "clutter, not on the map": {"facecolor": "#c8955a", "edgecolor": "#5d3a12", "linewidth": 0.8},
}
_GHOSTS = 5  # places at which a moving obstacle is shown


def _labelled(scene: Scene) -> list[tuple[Shape, str]]:
    """Each shape, and its key in `_STYLES`. The walls of a ROS map are left to that."""
    scenario, of_map = scene.scenario, set(scene.scenario.map.shapes)
    clutter = scenario.truth.obstacles if scene.simulated else ()
    found = [(shape, "clutter, not on the map") for shape in clutter]
    for shape in scenario.world.shapes if scenario.world else ():
        if shape.unseen:
            found.append((shape, "keep-out mask" if shape in of_map else "unseen obstacle"))
        elif not (scenario.map.grid and shape in of_map):
            found.append((shape, "obstacle"))
    return found


def _fill(scene: Scene, outline: shapely.Geometry, label: str, alpha: float | None = None) -> None:
    if outline.intersects(shapely.box(*scene.box.ravel())):
        style = _STYLES[label] | {"label": scene.once(label), "alpha": alpha}
        scene.axes.add_artist(patch_from_polygon(outline, **style))


def _centres(shape: Shape, times: Array) -> Array:
    return shape.corners.mean(axis=0) + shape.offset(times)


def extent(scenario: Scenario, points: Array) -> Array:
    moving = scenario.world.moving if scenario.world else ()
    centres = np.reshape([_centres(shape, scenario.times) for shape in moving], (-1, 2))
    return near(centres, points, 0.5)


def draw(scene: Scene) -> None:
    scenario, world = scene.scenario, scene.scenario.world
    if world and world.area and not scenario.map.grid:
        _fill(scene, shapely.box(*scene.box.ravel()) - world.area, "obstacle")
    for shape, label in _labelled(scene):
        if shape.track is None:
            _fill(scene, shape.outline, label)
        else:
            _draw_track(scene, shape, label)
    if scenario.obstacles and avoidance_in(scenario).method == "barrier" and not scene.simulated:
        for shape in scenario.obstacles.still.shapes:
            if not shape.slack:
                ellipse = inflated_ellipse(shape, scenario.robot.cover[:, 2].max())
                spread = ellipse.axes.T @ ellipse.axes / 9  # it is this one's 3-sigma ellipse
                scene.ellipse(ellipse.centre, spread, [0, 1], color="#ff8a80", linestyle=":")


def _draw_track(scene: Scene, shape: Shape, label: str) -> None:
    """The way of a shape that moves and, in a still picture, its outline at a few times."""
    axes, times = scene.axes, scene.scenario.times
    axes.plot(*_centres(shape, times).T, ":", color=_STYLES[label]["edgecolor"], linewidth=1)
    some = np.linspace(0, times[-1], 0 if scene.animated else _GHOSTS)
    for time in some[np.unique(shape.offset(some), axis=0, return_index=True)[1]]:
        _fill(scene, translate(shape.outline, *shape.offset(time)), label, 0.25)
        place = tuple(_centres(shape, time))
        axes.annotate(f"t = {time:.3g}", place, ha="center", va="center", fontsize=7)


def draw_moment(scene: Scene, time: Array) -> None:
    for shape, label in _labelled(scene):
        if shape.track is not None:
            _fill(scene, translate(shape.outline, *shape.offset(time)), label)
