"""The sensors in pictures: how well they sense, their blind zones and their landmarks."""

from shapely.plotting import patch_from_polygon

from tlqg_pyomo.canvas import MAPPED, MARKER, Scene, Style, near
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.shading import shade
from tlqg_pyomo.scenario.types import Scenario

_UNCERTAIN: Style = {"color": MAPPED, "zorder": 7, "label": "3σ of a landmark; dotted: at first"}


def extent(scenario: Scenario, points: Array) -> Array:
    return near(scenario.system.landmarks, points, 2)


def draw(scene: Scene) -> None:
    axes, system = scene.axes, scene.scenario.system
    if scene.shaded:
        shade(scene)
    for sensor in system.sensors:
        for zone in sensor.blind:
            axes.add_artist(patch_from_polygon(zone, fill=False, edgecolor="#999", hatch="//"))
    if len(system.landmarks):
        size = 5 if system.robot.mapped else 12  # a large star would hide its ellipse
        axes.plot(*system.landmarks.T, "*", markersize=size, label="landmark", **MARKER)


def draw_side(scene: Scene) -> None:
    for sensor in scene.scenario.system.sensors:
        if sensor.has_landmarks:
            scene.axes.plot(*sensor.landmarks[:, [0, 2]].T, "*", markersize=12, **MARKER)


def draw_belief(scene: Scene, mean: Array, covariance: Array) -> None:
    """The ellipses of the uncertain landmarks, inside those of the start."""
    start = scene.scenario.mean, scene.scenario.covariance
    for sensor in scene.scenario.system.sensors:
        if sensor.mapped.size:
            for pair in sensor.mapped[:, :2].tolist():
                scene.ellipse(mean, covariance, pair, **_UNCERTAIN)
                scene.ellipse(*start, pair, linestyle=":", **_UNCERTAIN)
