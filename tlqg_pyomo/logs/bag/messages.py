"""The numbers in ROS messages: their stamps, poses, twists, scans and any other field."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.system.algebra import wrap

Message = Any  # rosbags makes its classes at run time
POSE = ("x", "y", "z", "roll", "pitch", "yaw")
TWIST = tuple(f"{part}.{axis}" for part in ("linear", "angular") for axis in "xyz")


def stamp_of(message: Message) -> int:
    """In nanoseconds; 0 if it has no header."""
    stamp = message.header.stamp if hasattr(message, "header") else None
    return stamp.sec * 10**9 + stamp.nanosec if stamp else 0


def _inner(message: Message, *wrappers: str) -> Message:
    """What is left of a message without its stamp and covariance."""
    while wrapper := next((name for name in wrappers if hasattr(message, name)), None):
        message = getattr(message, wrapper)
    return message


def _poses(messages: Sequence[Message]) -> Array | None:
    """(messages, 6) in the order of `POSE`, if they have poses. A lost pose is NaN."""
    poses = [_inner(message, "pose", "transform") for message in messages]
    if hasattr(poses[0], "theta"):  # a Pose2D
        return np.array([[pose.x, pose.y, 0, 0, 0, pose.theta] for pose in poses])
    parts = (
        ("position", "orientation")
        if hasattr(poses[0], "position")
        else ("translation", "rotation")
    )
    if not all(hasattr(poses[0], part) for part in parts):
        return None
    pairs = ([getattr(pose, part) for part in parts] for pose in poses)
    rows = np.array([[at.x, at.y, at.z, q.x, q.y, q.z, q.w] for at, q in pairs])
    six, valid = np.full((len(rows), 6), np.nan), np.linalg.norm(rows[:, 3:], axis=1) > 0.5
    if valid.any():  # motion capture sends zeros or NaN while it cannot see the robot
        six[valid] = np.c_[rows[valid, :3], Rotation.from_quat(rows[valid, 3:]).as_euler("xyz")]
    return six


def _twists(
    place: str, messages: Sequence[Message], times: Array, cautions: list[str]
) -> Array | None:
    """(messages, 6) in the order of `TWIST`, if they have twists."""
    twists = [_inner(message, "twist") for message in messages]
    if not hasattr(twists[0], "angular"):
        return None
    six = np.array([[*_xyz(twist.linear), *_xyz(twist.angular)] for twist in twists])
    poses = None if six.any() else _poses(messages)
    if poses is None or not np.ptp(poses, axis=0).any():
        return six
    cautions.append(f"{place}: its twist is always 0, so the speeds are taken from its poses")
    seconds = np.where(np.diff(times) > 0, np.diff(times), np.nan)
    east, north, turn = *np.diff(poses[:, :2], axis=0).T, wrap(np.diff(poses[:, 5]))
    moved = (east + 1j * north) * np.exp(-1j * (poses[:-1, 5] + turn / 2))  # forward and left
    six[:-1, [0, 1, 5]] = np.c_[moved.real, moved.imag, turn] / seconds[:, None]
    return six


def _xyz(vector: Message) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def read_fields(
    fields: Sequence[str],
    place: str,
    messages: Sequence[Message],
    times: Array,
    cautions: list[str],
) -> Array:
    """(messages, fields). A field is one of `POSE` or `TWIST`, or a path such as `velocity[0]`."""
    known: dict[str, Array] = {}
    if set(fields) & set(POSE) and (poses := _poses(messages)) is not None:
        known |= dict(zip(POSE, poses.T))
    if (
        set(fields) & set(TWIST)
        and (twists := _twists(place, messages, times, cautions)) is not None
    ):
        known |= dict(zip(TWIST, twists.T))
    return np.column_stack(
        [known[f] if f in known else [_at_path(place, one, f) for one in messages] for f in fields]
    )


def _at_path(place: str, message: Message, path: str) -> float:
    value = message
    for key in re.findall(r"\w+", path):
        names = [name for name in getattr(value, "__dataclass_fields__", ()) if name[0] != "_"]
        if key in names:
            value = getattr(value, key)
        elif key.isdigit() and isinstance(value, list | np.ndarray):
            if int(key) >= len(value):
                return np.nan
            value = value[int(key)]
        else:
            raise ScenarioError(
                f"{place}: {path}: {unknown('field', key, names)}. Give one after a colon, as in "
                "--topic NAME=/topic:field"
            )
    if not isinstance(value, int | float | np.number):
        raise ScenarioError(f"{place}: {path} is no number; name a field inside it")
    return float(value)


def read_scans(
    beams: Beams,
    place: str,
    messages: Sequence[Message],
    times: Array,
    cautions: list[str],
    by_angle: bool,
) -> Array:
    """(messages, beams): the ranges, with NaN for a gap and infinity for no return.

    Some lidars' scans vary a little in length, so each beam takes the range nearest to its angle.
    A scan's angles are in the lidar's own frame, and the scenario's are from the robot's heading.
    For a lidar that is mounted turned they differ, so without `by_angle` only the order counts.
    """
    _check_fan(place, beams, messages, by_angle)
    if (reach := messages[0].range_max) < 0.99 * beams.max_range:
        cautions.append(
            f"{place}: its range_max is {reach:g}, and the scenario's lidar would expect walls "
            f"beyond that; set its max_range to {reach:g}"
        )
    scans = np.full((len(messages), beams.count), np.nan)
    for row, scan in zip(scans, messages):
        ranges = np.where(scan.ranges >= scan.range_max, np.inf, scan.ranges)
        ranges = np.where(ranges >= scan.range_min, ranges, np.nan)
        if by_angle and len(ranges) != beams.count:
            nearest = np.rint((beams.angles - scan.angle_min) / (scan.angle_increment or np.nan))
        else:
            nearest = np.rint(np.linspace(0, len(ranges) - 1, beams.count))
        within = (nearest >= 0) & (nearest < len(ranges))
        row[within] = ranges[nearest[within].astype(int)]
    return scans


def _check_fan(place: str, beams: Beams, messages: Sequence[Message], by_angle: bool) -> None:
    """Refuse scans whose beams are not those of the scenario's lidar."""
    scan = sorted(messages, key=lambda one: len(one.ranges))[len(messages) // 2]
    count, varies = len(scan.ranges), len({len(one.ranges) for one in messages}) > 1
    first, last = scan.angle_min, scan.angle_min + (count - 1) * scan.angle_increment
    off = max(abs(first - beams.first), abs(last - beams.last)) / beams.spacing
    has_other_count = abs(count - beams.count) > 0.1 * count * varies
    if has_other_count or by_angle and off > (2 if varies else 0.5):
        turned = (
            ". If the lidar is mounted turned, and the scenario's angles allow for that, add "
            "`:ranges` to its topic, as in --topic scan=/scan:ranges"
        )
        raise ScenarioError(
            f"{place}: its scans are not those of the scenario's lidar, which has {beams.count} "
            f"beams from {beams.first:.6g} to {beams.last:.6g}; give that `beams: {count}, "
            f"angle_min: {first:.6g}, angle_max: {last:.6g}`, or choose another topic"
            + ("" if has_other_count else turned)
        )
