"""The numbers in ROS messages: their stamps, poses, twists and any other field."""

import re
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import wrap

Message = Any  # rosbags makes its classes at run time
POSE = ("x", "y", "z", "roll", "pitch", "yaw")
_POSE_PARTS = ("position", "translation", "orientation", "rotation")
TWIST = tuple(f"{part}.{axis}" for part in ("linear", "angular") for axis in "xyz")


class Topic(NamedTuple):
    """The messages on one topic, in the order of their recording."""

    place: str  # the bag and the topic, for errors
    messages: Sequence[Message]
    times: Array  # seconds since the log's beginning
    cautions: list[str]  # to which a reader adds its warnings


def stamp_of(message: Message) -> int:
    """In nanoseconds; 0 if it has no header."""
    stamp = message.header.stamp if hasattr(message, "header") else None
    return stamp.sec * 10**9 + stamp.nanosec if stamp else 0


def _inner(message: Message, *wrappers: str) -> Message:
    """What is left of a message without its stamp and covariance."""
    while wrapper := next((name for name in wrappers if hasattr(message, name)), None):
        message = getattr(message, wrapper)
    return message


def _poses(topic: Topic) -> Array | None:
    """(messages, 6) in the order of `POSE`, if they have poses. A lost pose is NaN."""
    poses = [_inner(message, "pose", "transform") for message in topic.messages]
    if hasattr(poses[0], "theta"):  # a Pose2D
        return np.array([[pose.x, pose.y, 0, 0, 0, pose.theta] for pose in poses])
    parts = [name for name in _POSE_PARTS if hasattr(poses[0], name)]
    if len(parts) != 2:
        return None
    rows = np.array(
        [[p.x, p.y, p.z, q.x, q.y, q.z, q.w] for p, q in map(attrgetter(*parts), poses)]
    )
    # Motion capture sends zeros or NaN while it cannot see the robot.
    seen = np.linalg.norm(rows[:, 3:], axis=1, keepdims=True) > 0.5
    angles = Rotation.from_quat(np.where(seen, rows[:, 3:], [0, 0, 0, 1])).as_euler("xyz")
    return np.where(seen, np.c_[rows[:, :3], angles], np.nan)


def _twists(topic: Topic) -> Array | None:
    """(messages, 6) in the order of `TWIST`, if they have twists."""
    twists = [_inner(message, "twist") for message in topic.messages]
    if not hasattr(twists[0], "angular"):
        return None
    six = np.array(list(map(attrgetter(*TWIST), twists)))
    poses = None if six.any() else _poses(topic)
    if poses is None or not np.ptp(poses, axis=0).any():
        return six
    topic.cautions.append(f"{topic.place}: its twist is always 0, so speeds come from its poses")
    seconds = np.where(np.diff(topic.times) > 0, np.diff(topic.times), np.nan)
    east, north, turn = *np.diff(poses[:, :2], axis=0).T, wrap(np.diff(poses[:, 5]))
    moved = (east + 1j * north) * np.exp(-1j * (poses[:-1, 5] + turn / 2))  # forward and left
    six[:-1, [0, 1, 5]] = np.c_[moved.real, moved.imag, turn] / seconds[:, None]
    return six


def read_fields(fields: Sequence[str], topic: Topic) -> Array:
    """(messages, fields). A field is one of `POSE` or `TWIST`, or a path such as `velocity[0]`."""
    known: dict[str, Any] = {}
    for names, read in (POSE, _poses), (TWIST, _twists):
        if set(fields) & set(names) and (six := read(topic)) is not None:
            known |= dict(zip(names, six.T))
    for path in set(fields) - set(known):
        known[path] = [_at_path(f"{topic.place}: {path}", one, path) for one in topic.messages]
    return np.column_stack([known[field] for field in fields])


def _at_path(place: str, value: Message, path: str) -> float:
    for key in re.findall(r"\w+", path):
        names = [name for name in getattr(value, "__dataclass_fields__", ()) if name[0] != "_"]
        if key in names:
            value = getattr(value, key)
        elif key.isdigit() and isinstance(value, list | np.ndarray):
            if int(key) >= len(value):
                return np.nan
            value = value[int(key)]
        else:
            raise ScenarioError(f"{place}: {unknown('field', key, names)}. Give it as /topic:field")
    if not isinstance(value, int | float | np.number):
        raise ScenarioError(f"{place} is no number; name a field inside it")
    return float(value)
