"""Which topic of a bag feeds which columns of the log."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, NoReturn

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.logs.bag.messages import POSE, Message, read_fields, read_scans
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.scenario.types import Scenario

_COMMANDS, _ODOMETRY, _SCANS = ("Twist", "TwistStamped"), ("Odometry",), ("LaserScan",)
_POSES = (
    *("Pose", "Pose2D", "PoseStamped", "PoseWithCovariance", "PoseWithCovarianceStamped"),
    *("TransformStamped", "Odometry"),
)
_TRUE_TOPIC = re.compile(r"truth|true|mocap|vicon|optitrack|vrpn", re.I)
_TWIST_NAMES = {  # the usual names of controls
    "linear.x": ("v", "vx", "speed", "forward", "ahead", "linear"),
    "linear.y": ("vy", "left"),
    "linear.z": ("vz", "up"),
    "angular.z": ("w", "wz", "omega", "turn", "yaw_rate", "angular"),
}
_ONE_NUMBER = {"Range": "range", "Float32": "data", "Float64": "data"}  # and its field


class Feed(NamedTuple):
    """Some columns of the log, and where they come from."""

    names: Sequence[str]
    topic: str
    # The place for errors, the messages, their times and a list for warnings -> (messages, names)
    read: Callable[[str, Sequence[Message], Array, list[str]], Array]
    in_words: str


def feeds_for(
    bag: str,
    kinds: Mapping[str, str],
    scenario: Scenario,
    columns: Columns,
    given: Mapping[str, str],
) -> tuple[list[Feed], list[str]]:
    """The feeds that are `given` and those that are plain without, and notes that say which.

    `kinds` has the message type of each topic in the bag.
    """
    chooser = _Chooser(bag, kinds, scenario, columns)
    for name, source in given.items():
        chooser.add(str(name).strip(), str(source).strip())
    chooser.add_the_plain_ones()
    notes = [feed.in_words for feed in chooser.feeds]
    if unused := [topic for topic in kinds if all(feed.topic != topic for feed in chooser.feeds)]:
        notes.append(f"Not read: {', '.join(unused)}. Use --topic to read one.")
    return chooser.feeds, notes


class _Chooser:
    def __init__(
        self, bag: str, kinds: Mapping[str, str], scenario: Scenario, columns: Columns
    ) -> None:
        self._bag, self._columns, self._robot = bag, columns, scenario.robot
        self._kinds = {topic: kind.rpartition("/")[2] for topic, kind in kinds.items()}
        system = scenario.system
        lidars = {i: s for i, s in enumerate(system.sensors) if isinstance(s, Lidar)}
        self._lidars = {
            "scan" if len(lidars) == 1 else f"scan[{i}]": (
                lidar,
                system.labels[system.raw_spans[i]],
            )
            for i, lidar in lidars.items()
        }
        self.feeds: list[Feed] = []

    def _fail(self, message: str) -> NoReturn:
        listed = ", ".join(f"{topic} ({kind})" for topic, kind in self._kinds.items())
        raise ScenarioError(f"{self._bag}: {message}. The bag has {listed or 'no messages'}")

    def _open(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that have no feed yet, and are not ignored."""
        fed = {name for feed in self.feeds for name in feed.names}
        return [name for name in names if name not in fed and not self._columns.is_ignored(name)]

    def add(self, name: str, source: str) -> None:
        """One `--topic NAME=TOPIC:FIELD`. Names and fields may be lists, with commas."""
        topic, _, fields = source.partition(":")
        topic = next((t for t in self._kinds if t.lstrip("/") == topic.lstrip("/")), topic)
        if topic not in self._kinds:
            self._fail(f"--topic {name}={source}: there are no messages on {topic}; choose another")
        if name in self._lidars:
            return self._add_scans(name, topic, fields.strip())
        names, usual = self._names_for(name, topic)
        chosen = [field.strip() for field in fields.split(",")] if fields else usual
        if len(chosen) != len(names) or not all(chosen):
            self._fail(
                f"it is not clear which fields of {topic} are {', '.join(names)}; give one for "
                f"each, as in --topic {names[-1]}={topic}:angular.z"
            )
        if twice := [one for one in names if any(one in feed.names for feed in self.feeds)]:
            self._fail(f"--topic gives {twice[0]} twice; give it once")
        pairs = ", ".join(f"{one} is {field}" for one, field in zip(names, chosen))
        self.feeds.append(Feed(names, topic, partial(read_fields, chosen), f"On {topic}, {pairs}."))

    def _names_for(self, name: str, topic: str) -> tuple[list[str], list[str]]:
        """The columns that a `--topic` names, and the usual field for each, or an empty one."""
        columns, kind = self._columns, self._kinds[topic]
        if name in ("truth", "true") and name not in columns.all:
            picked = {
                columns.truth[i]: f for i, f in zip(self._robot.pose_states, POSE) if i is not None
            }
            if kind not in _POSES or not picked:
                self._fail(f"--topic {name}={topic}: that needs poses, and a robot with a position")
            return list(picked), list(picked.values())
        if name == "controls" and name not in columns.all:
            names = list(columns.controls)
        else:
            names = [self._column(part.strip()) for part in name.split(",")]
        if kind in _ONE_NUMBER:
            return names, [_ONE_NUMBER[kind]]
        if kind in _COMMANDS + _ODOMETRY and set(names) <= set(columns.controls):
            return names, [_twist_field(one) for one in names]
        return names, ["x", "y", "yaw"][: len(names)] if kind in _POSES and len(names) > 1 else []

    def _column(self, name: str) -> str:
        (column, unit), known = self._columns.find(name), self._columns.all[1:]
        if column not in known or unit:
            choices = ["controls", "truth", *self._lidars, *known]
            raise ScenarioError(f"--topic: {unknown('name', name, choices)}")
        return column

    def _add_scans(self, name: str, topic: str, field: str = "") -> None:
        """With the field `ranges`, the scenario's angles count and the scans' own do not."""
        lidar, names = self._lidars[name]
        if self._kinds[topic] not in _SCANS:
            self._fail(f"--topic {name}={topic}: that is no LaserScan; choose another")
        if field not in ("", "ranges"):
            self._fail(f"--topic {name}={topic}:{field}: a lidar reads only `ranges`; remove it")
        words = f"On {topic}, the ranges are {name}" + (", in their order." if field else ".")
        read = partial(read_scans, lidar.beams, by_angle=not field)
        self.feeds.append(Feed(names, topic, read, words))

    def _only(self, topics: Sequence[str], name: str) -> str:
        """The one topic among these; empty if there is none."""
        if len(topics) > 1:
            self._fail(
                f"{name} may be on {' or '.join(topics)}; choose, as in --topic {name}={topics[0]}"
            )
        return topics[0] if topics else ""

    def add_the_plain_ones(self) -> None:
        """Give the columns that have no feed the only topic that suits them."""

        def of_kind(kinds: Sequence[str]) -> list[str]:
            return [topic for topic, kind in self._kinds.items() if kind in kinds]

        true = [topic for topic in of_kind(_POSES) if _TRUE_TOPIC.search(topic)]
        if controls := self._open(self._columns.controls):
            odometry = [topic for topic in of_kind(_ODOMETRY) if topic not in true]
            commands = [topic for topic in of_kind(_COMMANDS) if not _TRUE_TOPIC.search(topic)]
            if not (topic := self._only(commands or odometry, "controls")):
                self._fail(
                    f"the control {controls[0]!r} never appears, as no topic has a Twist or "
                    f"Odometry; say where it is, with --topic {controls[0]}=/topic:field"
                )
            self.add(",".join(controls), topic)
        for name, (_, names) in self._lidars.items():
            free = [t for t in of_kind(_SCANS) if all(feed.topic != t for feed in self.feeds)]
            if self._open(names) and (topic := self._only(free, name)):
                self._add_scans(name, topic)
        lacks_truth = self._open(self._columns.truth) == list(self._columns.truth)
        if lacks_truth and self._robot.position and (topic := self._only(true, "truth")):
            self.add("truth", topic)
        if not self.feeds:
            self._fail("no topic is read; choose some with --topic")


def _twist_field(control: str) -> str:
    return next((field for field, names in _TWIST_NAMES.items() if control.lower() in names), "")
