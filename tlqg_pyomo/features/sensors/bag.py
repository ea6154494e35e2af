"""A lidar's scans from ROS's `LaserScan` messages, and its mount from /tf_static."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.logs.ros.context import Context
from tlqg_pyomo.logs.ros.messages import Topic, frame_of
from tlqg_pyomo.logs.ros.twists import odometer
from tlqg_pyomo.logs.sampling import nearest_step
from tlqg_pyomo.system.algebra import unit, wrap
from tlqg_pyomo.system.sensor import Sensor

_LEVEL = 0.98  # the cosine of the most that a planar lidar may be tilted
_EDGE = 0.25  # neighbouring ranges that differ by this share are not on one surface
_Timed = tuple[Array, Array]
_Mount = tuple[Array, Array, Callable[[Array], Array]]


def scan_reader(sensor: Sensor, key: str) -> Callable[..., _Timed] | None:
    return partial(_scans, sensor, key) if isinstance(sensor, Lidar) else None


def _scans(lidar: Lidar, key: str, field: str, topic: Topic, context: Context) -> _Timed:
    """Each scan's time, and its ranges along the lidar's beams as from the nearest step.

    As in REP 117, a range is NaN if it is invalid or too near, and infinite for no echo. With the
    field `ranges` only their order counts, and not the messages' angles or frame.
    """
    if field not in ("", "ranges"):
        raise ScenarioError(f"{topic.place}: a lidar reads only `ranges`; remove `:{field}`")
    at, beams, turned = _mounted(lidar, key, not field, topic, context)
    if (reach := topic.messages[0].range_max) < 0.99 * lidar.beams.max_range:
        context.log.changes[f"{key}.max_range"] = round(float(reach), 6)
    times, scans = topic.times.copy(), np.full((len(topic.times), len(beams)), np.nan)
    went = odometer([*context.odometry, *context.controls], context)
    for i, scan in enumerate(topic.messages):
        ranges, order = np.array(scan.ranges, float), np.arange(len(scan.ranges))
        ranges[ranges >= scan.range_max], ranges[ranges < scan.range_min] = np.inf, np.nan
        if len(ranges) == len(beams) and not scan.time_increment:
            scans[i] = ranges
        elif len(ranges) > 1 and abs(scan.angle_increment) + abs(scan.time_increment) < np.pi:
            angles = np.linspace(beams[0], beams[-1], len(ranges))
            if len(ranges) != len(beams) and not field:
                angles = turned(scan.angle_min + scan.angle_increment * order)
            taken = times[i] + scan.time_increment * order  # the stamp is the first beam's
            times[i] = min(taken.mean().clip(0), context.log.end)
            motion = went(taken) - went(lidar.dt * nearest_step(times[i], lidar.dt))
            scans[i] = _along(beams, *_unswept(angles, ranges, at, motion))
    return times, scans


def _mounted(lidar: Lidar, key: str, by_angle: bool, topic: Topic, context: Context) -> _Mount:
    """The lidar's `at`, its beams' angles from the heading, and those for any of a scan's own.

    What /tf_static says, and the scenario leaves out, becomes one of the log's changes.
    Scans whose beams are not those of the scenario's lidar are refused.
    """
    scans, beams = sorted(topic.messages, key=lambda one: len(one.ranges)), lidar.beams
    usual, varies = scans[len(scans) // 2], len(scans[0].ranges) < len(scans[-1].ranges)
    position, R = context.mount(frame_of(usual) if by_angle else "")
    if abs(R[2, 2]) < _LEVEL:
        raise ScenarioError(f"{topic.place}: /tf_static has it tilted; choose a level lidar")

    def turned(angles: Array) -> Array:  # one that hangs upside down sweeps the other way
        return np.arctan2(R[1, 0], R[0, 0]) + np.sign(R[2, 2]) * angles

    count, ends, at = len(usual.ranges), beams.angles[[0, -1]], lidar.at
    own = usual.angle_min + usual.angle_increment * np.array([0, count - 1])
    as_own, as_turned = (np.abs(wrap(fan - ends)).max() for fan in (own, turned(own)))
    is_other = by_angle and min(as_own, as_turned) > (2 if varies else 0.5) * beams.spacing
    if is_other or abs(count - beams.count) > 0.1 * count * varies:
        raise ScenarioError(
            f"{topic.place}: the scenario's lidar has other beams; give it `beams: {count}, "
            f"angle_min: {own[0]:.6g}, angle_max: {own[1]:.6g}` or, if it is mounted turned and "
            "its angles say so, use --topic scan=/scan:ranges"
        )
    if as_own < as_turned - 1e-4:
        ends = turned(ends).round(6)
        context.log.changes.update(zip((f"{key}.angle_min", f"{key}.angle_max"), ends.tolist()))
    if position[:2].round(4).any() and not at.any():
        context.log.changes[f"{key}.at"] = (at := position[:2].round(4)).tolist()
    if position.any() and np.linalg.norm(at - position[:2]) > 3 * beams.floor[0]:
        cause = f"the scenario's `at` counts, but /tf_static has {position[:2].round(3).tolist()}"
        context.log.cautions.append(f"{topic.place}: {cause}; correct the one that is wrong")
    return at, np.linspace(ends[0], ends[1], beams.count), turned


def _unswept(angles: Array, ranges: Array, at: Array, motion: Array) -> tuple[Array, Array]:
    """Beams as they lie from one pose, if each was taken after the robot's `motion` (beams, 6)."""
    returned, mount, turn = np.isfinite(ranges), complex(*at), np.exp(1j * motion[:, 5])
    ends = turn * (mount + np.where(returned, ranges, 1e3) * np.exp(1j * angles)) - mount
    ends += np.sqrt(turn) * (motion[:, 0] + 1j * motion[:, 1])
    return np.angle(ends), np.where(returned, np.abs(ends), ranges)


def _along(beams: Array, angles: Array, ranges: Array) -> Array:
    """The ranges along `beams`: each is the nearest by angle, carried along its surface's slope.

    Unlike a mean of two neighbours, that keeps the noise of a range as large as it is.
    """
    nearest = KDTree(unit(angles)).query(unit(beams))[1]
    with np.errstate(all="ignore"):
        beside = wrap(beams - angles[nearest]) / np.gradient(np.unwrap(angles))[nearest]
        slopes = np.gradient(ranges)
        slopes = np.where(np.abs(slopes) < _EDGE * ranges, slopes, 0)
        return np.where(np.abs(beside) < 1, ranges[nearest] + beside * slopes[nearest], np.nan)
