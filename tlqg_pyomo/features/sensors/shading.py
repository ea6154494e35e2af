"""Where the robot can localise: a picture's background, shaded by what one reading tells there."""

import functools
from dataclasses import replace

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from scipy import ndimage

from tlqg_pyomo.canvas import Scene, Style
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.scenario.types import Scenario

_LIGHT, _DARK, _DARK_ON_A_MAP = "#f4f4f4", "#25272b", "#5c5f66"  # a map's walls are black
_SAME = 0.05  # in the log of a variance: sensing that varies by less gets no shading
_WEAK = 16  # a direction is marked if its variance is so many times that across it
_MARKS = 24  # of weak directions, along the longer side of a picture
_DASH: Style = {"color": "#30323a", "label": "a scan's weak direction", "zorder": 0.2}
_IMAGE: Style = {"origin": "lower", "interpolation": "bilinear", "gid": "sensing"}


def _lidars(scenario: Scenario) -> list[Lidar]:
    return [sensor for sensor in scenario.system.sensors if isinstance(sensor, Lidar)]


def _headings(scenario: Scenario) -> int:
    """How many headings to try at each place: 1 if the sensors see all round."""
    if any(sensor.get("visible") for sensor in scenario.content["sensors"]):
        return 1 if scenario.robot.heading is None else 12
    views = [abs(s.beams.last - s.beams.first) for s in _lidars(scenario) if not s.beams.all_round]
    return 1 if not views else 3 if min(views) > np.pi else 8


def _badness(P: Array) -> Array:
    """(...): the log of the mean variance in the position's covariances P (..., 2, 2).

    A sensor often tells one direction only. The geometric mean shows that, and the trace would not.
    """
    return np.log(np.abs(np.linalg.det(P)) + 1e-300) / 2


def _after_a_reading(scenario: Scenario, places: Array, prior: Array) -> Array:
    """(count, 2, 2): the position's covariance at `places` (count, 2), facing the best way."""
    robot, n, headings = scenario.robot, len(prior), _headings(scenario)
    system = scenario.system.when(-scenario.dt)  # the readings at time 0, when all are due
    states = np.tile(scenario.mean, (len(places), 1))
    states[:, robot.plane] = places
    sensors = (sensor.exactly_at(states, scenario.world, 0.0) for sensor in system.sensors)
    system, found = replace(system, sensors=tuple(sensors)), []
    for turn in range(headings):
        if headings > 1:
            states[:, robot.heading] = 2 * np.pi * turn / headings
        J = system.information(states)[:, :n, :n]
        P = np.linalg.solve(np.eye(n) + prior @ np.where(np.isfinite(J), J, np.nan), prior[None])
        found.append(P[:, np.c_[robot.plane], robot.plane])
    best = np.nan_to_num(_badness(np.array(found)), nan=np.inf).argmin(axis=0)
    return np.array(found)[best, np.arange(len(places))]


@functools.lru_cache(maxsize=1)  # a report draws the same scene for every planner
def _survey(scenario: Scenario, x0: float, y0: float, x1: float, y1: float) -> tuple[Array, Array]:
    """A grid (rows, columns, 2) of places in a box, and `_after_a_reading` at each.

    That is NaN where a formula is undefined, and inside the walls of a lidar's map.
    """
    robot, lidars, sides = scenario.robot, _lidars(scenario), np.array([x1 - x0, y1 - y0])
    counts = np.full(2, 90 if len(scenario.mean) <= 30 else 36)
    if lidars:  # casting beams is slow, so spend no more on one axis than on the other
        counts = np.ceil(0.75 * counts * sides / np.sqrt(sides.prod())).astype(int).clip(2, 200)
    places = np.stack(np.meshgrid(*map(np.linspace, (x0, y0), (x1, y1), counts)), axis=-1)
    prior = np.diag(scenario.covariance.diagonal()[: len(robot.own_states)])  # landmarks are known
    prior[robot.plane, robot.plane] = (sides.max() / 8) ** 2
    flat, P = places.reshape(-1, 2), np.full((counts.prod(), 2, 2), np.nan)
    free = np.arange(len(flat))
    for lidar in lidars:
        free = free[lidar.walls.room(flat[free]) > 0]
    at_once = 1000 if len(lidars) == len(scenario.system.sensors) else counts[0]
    for first in range(0, len(free), at_once):
        some = free[first : first + at_once]
        P[some] = _after_a_reading(scenario, flat[some], prior)
    return places, P.reshape(*places.shape, 2)


def _mark_weak_directions(scene: Scene, places: Array, P: Array) -> None:
    """A dash along the direction that a scan says little of, where it tells the other well."""
    every = max(1, round(max(places.shape) / _MARKS))
    length = 0.55 * every * (places[0, 1, 0] - places[0, 0, 0])
    some = np.s_[every // 2 :: every, every // 2 :: every]
    values, vectors = np.linalg.eigh(np.nan_to_num(P[some]))
    if (weak := values[..., 1] > _WEAK * values[..., 0]).any():
        middles, halves = places[some][weak], length / 2 * vectors[weak][..., 1]
        dashes = list(np.stack([middles - halves, middles + halves], axis=1))
        scene.axes.add_artist(LineCollection(dashes, linewidths=0.7, **_DASH))


@np.errstate(invalid="ignore")
def shade(scene: Scene) -> None:
    """Lighter is better sensing. Where that is the same everywhere, there is no shading."""
    scenario = scene.scenario
    places, P = _survey(scenario, *scene.box.ravel())
    known = np.isfinite(shades := _badness(P))
    if _lidars(scenario):
        _mark_weak_directions(scene, places, P)
    if not known.any() or np.ptp(shades[known]) < _SAME:
        return
    if _lidars(scenario):  # walls take their neighbours' shade, or each would get a dark halo
        nearest = ndimage.distance_transform_edt(~known, None, False, True)
        shades = ndimage.gaussian_filter(shades[*nearest], 0.6)
    else:
        shades = np.where(known, shades, shades[known].max(initial=0))
    low, high = np.quantile(shades, [0.01, 1])
    middle, half = (low + high) / 2, max((high - low) / 2, 0.3)
    dark = _DARK_ON_A_MAP if scenario.map.grid else _DARK
    colours = LinearSegmentedColormap.from_list("sensing", [_LIGHT, dark])
    scale: Style = {"vmin": middle - half, "vmax": middle + half}
    scene.axes.imshow(shades, colours, extent=tuple(scene.box.T.ravel()), **scale, **_IMAGE)
    scene.axes.fill([], [], color=_LIGHT, label="lighter is better sensing")
