"""The numbers in ROS messages: their stamps, poses, twists and any other field."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Array

Message = Any  # its class is made at run time
POSE = ("x", "y", "z", "roll", "pitch", "yaw")
TWIST = tuple(f"{part}.{axis}" for part in ("linear", "angular") for axis in "xyz")
_POSE_PARTS = ("position", "translation", "orientation", "rotation")
_LIMITED = attrgetter("min_range", "range", "max_range")
_WORLD = re.compile(r"(.*/)?(map|odom|world|earth)")


@dataclass(frozen=True, eq=False)
class Topic:
    """The messages on one topic. There are none if it is not needed."""

    place: str  # the file and the topic, for errors
    kind: str  # the messages' type, without its package
    messages: list[Message] = field(default_factory=list)
    recorded: list[float] = field(default_factory=list)  # when, in seconds
    times: Array = field(default_factory=lambda: np.empty(0))  # on the log's clock, once it has one


def stamps_of(topic: Topic) -> Array:
    """In seconds; 0 for a message without one. An export has them as numbers of nanoseconds."""
    headers = (getattr(message, "header", None) for message in topic.messages)
    stamps: list[Message] = [getattr(header, "stamp", 0) for header in headers]
    if topic.kind == "Clock":
        stamps = [getattr(message, "clock", 0) for message in topic.messages]
    return np.array([t.sec + t.nanosec / 1e9 if hasattr(t, "sec") else t / 1e9 for t in stamps])


def frame_of(message: Message) -> str:
    """The name of its header's frame, if it has one."""
    return getattr(getattr(message, "header", None), "frame_id", "").lstrip("/")


def is_world(frame: str) -> bool:
    """Whether ROS's convention has a frame of this name stand still."""
    return bool(_WORLD.fullmatch(frame))


def _inner(message: Message, *wrappers: str) -> Message:
    """What is left of a message without its stamp and covariance."""
    while wrapper := next((name for name in wrappers if hasattr(message, name)), None):
        message = getattr(message, wrapper)
    return message


def poses_in(messages: Sequence[Message]) -> Array | None:
    """(messages, 6) in the order of `POSE`, if they have poses. A lost pose is NaN."""
    poses = [_inner(message, "pose", "transform") for message in messages]
    if hasattr(poses[0], "theta"):  # a Pose2D
        return np.array([[pose.x, pose.y, 0, 0, 0, pose.theta] for pose in poses])
    if len(parts := [name for name in _POSE_PARTS if hasattr(poses[0], name)]) != 2:
        return None
    pairs = map(attrgetter(*parts), poses)
    rows = np.array([[at.x, at.y, at.z, q.x, q.y, q.z, q.w] for at, q in pairs])
    # Motion capture sends zeros or NaN while it cannot see the robot.
    seen = np.abs(np.abs(rows[:, 3:]).max(axis=1, keepdims=True) - 1) < 0.6
    angles = Rotation.from_quat(np.where(seen, rows[:, 3:], [0, 0, 0, 1])).as_euler("xyz")
    return np.where(seen, np.c_[rows[:, :3], angles], np.nan)


def twists_in(messages: Sequence[Message]) -> Array | None:
    """(messages, 6) in the order of `TWIST`, if they have twists. Rare parts may be missing."""
    twists = [_inner(message, "twist") for message in messages]
    if not hasattr(twists[0], "angular"):
        return None
    rows = []
    for v, w in map(attrgetter("linear", "angular"), twists):
        rare = [getattr(part, axis, 0.0) for part, axis in ((v, "y"), (v, "z"), (w, "x"), (w, "y"))]
        rows.append([v.x, *rare, w.z])
    return np.array(rows, float)


def read_fields(fields: Sequence[str], topic: Topic) -> Array:
    """(messages, fields). A field is one of `POSE` or `TWIST`, or a path such as `velocity[0]`."""
    known: dict[str, Any] = {}
    for names, read in (POSE, poses_in), (TWIST, twists_in):
        if set(fields) & set(names) and (six := read(topic.messages)) is not None:
            known |= dict(zip(names, six.T))
    if topic.kind == "Range":  # which says by a value beyond its limits that it has no reading
        least, ranges, most = np.transpose([*map(_LIMITED, topic.messages)])
        known["range"] = np.where((least <= ranges) & (ranges < most), ranges, np.nan)
    for path in [name for name in fields if name not in known]:
        known[path] = [_at_path(f"{topic.place}: {path}", one, path) for one in topic.messages]
    return np.column_stack([known[name] for name in fields])


def _at_path(place: str, value: Message, path: str) -> float:
    for key in re.findall(r"\w+", path):
        names = [name for name in getattr(value, "__dict__", ()) if name[0] != "_"]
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
