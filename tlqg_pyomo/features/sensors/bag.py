"""A lidar's scans from the `LaserScan` messages of a ROS bag."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.logs.bag.messages import Topic
from tlqg_pyomo.system.sensor import Sensor


def scan_reader(sensor: Sensor) -> Callable[[str, Topic], Array] | None:
    return partial(_ranges, sensor.beams) if isinstance(sensor, Lidar) else None


def _ranges(beams: Beams, field: str, topic: Topic) -> Array:
    """(messages, beams): the ranges, with NaN for a gap and infinity for no return.

    Some lidars' scans vary a little in length, so each beam takes the range nearest to its angle.
    A scan's angles are in the lidar's own frame, and the scenario's are from the robot's heading.
    For a lidar that is mounted turned they differ, so with the field `ranges` only order counts.
    """
    if field not in ("", "ranges"):
        raise ScenarioError(f"{topic.place}: a lidar reads only `ranges`; remove `:{field}`")
    _check_fan(beams, topic, by_angle=not field)
    if (reach := topic.messages[0].range_max) < 0.99 * beams.max_range:
        remedy = f"set the lidar's max_range to {reach:g}, or it will expect walls beyond that"
        topic.cautions.append(f"{topic.place}: its range_max is only {reach:g}; {remedy}")
    scans = np.full((len(topic.messages), beams.count), np.nan)
    for row, scan in zip(scans, topic.messages):
        ranges = np.where(scan.ranges >= scan.range_max, np.inf, scan.ranges)
        ranges = np.where(ranges >= scan.range_min, ranges, np.nan)
        if not field and len(ranges) != beams.count:
            nearest = np.rint((beams.angles - scan.angle_min) / (scan.angle_increment or np.nan))
        else:
            nearest = np.rint(np.linspace(0, len(ranges) - 1, beams.count))
        within = (nearest >= 0) & (nearest < len(ranges))
        row[within] = ranges[nearest[within].astype(int)]
    return scans


def _check_fan(beams: Beams, topic: Topic, by_angle: bool) -> None:
    """Refuse scans whose beams are not those of the scenario's lidar."""
    scans = sorted(topic.messages, key=lambda one: len(one.ranges))
    usual, varies = scans[len(scans) // 2], len(scans[0].ranges) < len(scans[-1].ranges)
    count, first = len(usual.ranges), usual.angle_min
    last = first + (count - 1) * usual.angle_increment
    off = max(abs(first - beams.first), abs(last - beams.last)) / beams.spacing
    if abs(count - beams.count) > 0.1 * count * varies or by_angle and off > (2 if varies else 0.5):
        raise ScenarioError(
            f"{topic.place}: the scenario's lidar has other beams; give it `beams: {count}, "
            f"angle_min: {first:.6g}, angle_max: {last:.6g}` or, if it is mounted turned and its "
            "angles say so, use --topic scan=/scan:ranges"
        )
