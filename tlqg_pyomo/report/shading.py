"""Where the robot can localise: a picture's background, shaded by what one reading tells there."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from scipy import ndimage

from tlqg_pyomo.expressions.tape import Array, altered
from tlqg_pyomo.features.sensors.lidar.scans import TRUSTED_RANGE
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.sensor import Sensor

_SHADES = LinearSegmentedColormap.from_list("sensing", ["#f4f4f4", "#25272b"])
_MAP_SHADES = LinearSegmentedColormap.from_list("sensing", ["#f4f4f4", "#5c5f66"])  # under black
_UNSHADED = "#dfe1e5"
_SAME = 0.05  # in the log of a variance: sensing that varies by less gets no shading
_WEAK = 16  # a direction is marked if its variance is so many times that across it
_MARKS = 24  # of weak directions, along the longer side of a picture
_NAME = "sensing"  # of the shading's image among the axes' artists
# Each scenario's last result, since a report draws the same scene for every planner.
_LAST: WeakKeyDictionary[Scenario, tuple[Array, Array]] = WeakKeyDictionary()


def _lidars(scenario: Scenario) -> list[Lidar]:
    return [sensor for sensor in scenario.system.sensors if isinstance(sensor, Lidar)]


def _places(scenario: Scenario, box: Array) -> Array:
    """(rows, columns, 2): the positions at which the sensing is worked out."""
    counts = np.full(2, 90 if len(scenario.mean) <= 30 else 36)
    if _lidars(scenario):  # casting beams is slow, so spend no more on one axis than on the other
        sides = np.ptp(box, axis=0)
        counts = np.ceil(0.75 * counts * sides / np.sqrt(sides.prod())).astype(int).clip(2, 200)
    return np.stack(np.meshgrid(*map(np.linspace, box[0], box[1], counts)), axis=-1)


def _headings(scenario: Scenario) -> Array | None:
    """The headings to try at each place, or None if the sensors see all round."""
    formulas = scenario.content["sensors"]
    if scenario.robot.heading is not None and any(s.get("visible") for s in formulas):
        return np.arange(12) * np.pi / 6
    views = [abs(s.beams.last - s.beams.first) for s in _lidars(scenario) if not s.beams.all_round]
    count = 0 if not views else 3 if min(views) > np.pi else 8
    return np.arange(count) * 2 * np.pi / count if count else None


def _as_it_is(sensor: Sensor, states: Array, scenario: Scenario) -> Sensor:
    """The sensor at these states, without the planner's caution."""
    exact = sensor.exactly_at(states, scenario.world, 0.0)
    return altered(exact, scouted_range=TRUSTED_RANGE) if isinstance(exact, Lidar) else exact


def _badness(scenario: Scenario, P: Array) -> Array:
    """(...): the log of a variance that sums up the position's covariances P (..., 2, 2).

    A lidar often tells one direction only. The determinant shows that, and the trace would not.
    """
    if _lidars(scenario):
        return np.log(np.abs(np.linalg.det(P)) + 1e-300) / 2
    return np.log(np.abs(np.trace(P, axis1=-2, axis2=-1)) + 1e-300)


def _covariances(scenario: Scenario, places: Array) -> Array:
    """(rows, columns, 2, 2): of the position after one reading, facing the best way.

    They are NaN where a formula is undefined, and inside the walls of a lidar's map.
    """
    robot, n = scenario.robot, len(scenario.robot.own_states)  # the landmarks count as known
    system = scenario.system.when(-scenario.dt)  # the readings at time 0, when all are due
    prior = np.diag(scenario.covariance.diagonal()[:n])
    prior[robot.plane, robot.plane] = (np.ptp(places, axis=(0, 1)).max() / 8) ** 2
    headings, flat = _headings(scenario), places.reshape(-1, 2)
    best, least = np.full((len(flat), 2, 2), np.nan), np.full(len(flat), np.inf)
    free = np.flatnonzero(
        np.all([np.ones(len(flat)), *(s.walls.room(flat) > 0 for s in _lidars(scenario))], axis=0)
    )
    at_once = 1000 if all(isinstance(s, Lidar) for s in system.sensors) else places.shape[1]
    for first in range(0, len(free), at_once):
        some = free[first : first + at_once]
        states = np.tile(scenario.mean, (len(some), 1))
        states[:, robot.plane] = flat[some]
        sensors = tuple(_as_it_is(sensor, states, scenario) for sensor in system.sensors)
        exact = replace(system, sensors=sensors)
        for heading in [None] if headings is None else headings:
            if heading is not None:
                states[:, robot.heading] = heading
            J = exact.information(states)[:, :n, :n]
            defined = np.isfinite(J).all(axis=(1, 2))
            P = np.linalg.solve(np.eye(n) + prior @ J[defined], prior[None])
            P, where = P[:, np.c_[robot.plane], robot.plane], some[defined]
            better = (badness := _badness(scenario, P)) < least[where]
            best[where[better]], least[where[better]] = P[better], badness[better]
    return best.reshape(*places.shape, 2)


def _mark_weak_directions(axes: Axes, places: Array, P: Array) -> None:
    """A dash along the direction that a scan says little of, where it tells the other well."""
    every = max(1, round(max(places.shape) / _MARKS))
    length = 0.55 * every * (places[0, 1, 0] - places[0, 0, 0])
    some = np.s_[every // 2 :: every, every // 2 :: every]
    values, vectors = np.linalg.eigh(np.nan_to_num(P[some]))
    weak = values[..., 1] > _WEAK * values[..., 0]
    if weak.any():
        middles, halves = places[some][weak], length / 2 * vectors[weak][..., 1]
        dashes = list(np.stack([middles - halves, middles + halves], axis=1))
        axes.add_artist(LineCollection(dashes, colors="#30323a", linewidths=0.7, zorder=0.2))
        axes.plot([], [], "_", color="#30323a", label="a scan's weak direction")


def shade(axes: Axes, scenario: Scenario, box: Array) -> None:
    """Shade the `box` (2, 2) of low and high corners. Lighter is better sensing."""
    places = _places(scenario, box)
    if scenario not in _LAST or not np.array_equal(_LAST[scenario][0], box):
        _LAST[scenario] = box.copy(), _covariances(scenario, places)
    P = _LAST[scenario][1]
    known = np.isfinite(P).all(axis=(2, 3))
    shades = _badness(scenario, np.nan_to_num(P))
    axes.set_facecolor(_UNSHADED)
    if _lidars(scenario):
        _mark_weak_directions(axes, places, P)
    if not known.any() or np.ptp(shades[known]) < _SAME:
        return
    if _lidars(scenario):  # walls take their neighbours' shade, or each would get a dark halo
        nearest = ndimage.distance_transform_edt(~known, None, False, True)
        shades = ndimage.gaussian_filter(shades[*nearest], 0.6)
    else:
        shades = np.where(known, shades, shades[known].max(initial=0))
    low, high = np.quantile(shades, [0.01, 1])
    axes.imshow(
        shades, _MAP_SHADES if scenario.map.grid else _SHADES, origin="lower", gid=_NAME,
        extent=tuple(box.T.ravel()), interpolation="bilinear",
        vmin=min(low, (low + high) / 2 - 0.3), vmax=max(high, (low + high) / 2 + 0.3),
    )  # fmt: skip


def is_shaded(axes: Axes) -> bool:
    """Whether `shade` found that the sensing differs from place to place."""
    return any(image.get_gid() == _NAME for image in axes.images)
