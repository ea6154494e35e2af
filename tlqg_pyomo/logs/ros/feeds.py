"""Which topic feeds which columns of the log."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from os.path import commonprefix
from typing import NamedTuple, NoReturn

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.columns import TIME, Columns
from tlqg_pyomo.logs.log import Log
from tlqg_pyomo.logs.ros.context import Context
from tlqg_pyomo.logs.ros.messages import POSE, TWIST, Topic, read_fields
from tlqg_pyomo.logs.ros.twists import read_twists
from tlqg_pyomo.registry import hooks

Texts = Mapping[str, str]

# Patterns for the kinds of message.
_COMMANDS = "Twist(Stamped)?"
_POSES = "Pose(2D|(WithCovariance)?(Stamped)?)|TransformStamped|Odometry|TUM"
MOVING = f"{_COMMANDS}|{_POSES}"
STATIC = "tf_static"  # in the name of that topic
_TRUE_TOPIC = re.compile(r"truth|true|mocap|vicon|optitrack|vrpn", re.I)
_TWIST_FIELDS = {  # by the usual names of controls
    **dict.fromkeys(("v", "vx", "speed", "forward", "ahead", "linear"), "linear.x"),
    **dict.fromkeys(("vy", "left"), "linear.y"),
    **dict.fromkeys(("vz", "up"), "linear.z"),
    **dict.fromkeys(("w", "wz", "omega", "turn", "yaw_rate", "angular"), "angular.z"),
}
_ONE_NUMBER = {"Range": "range", "Float32": "data", "Float64": "data"}  # and its field


class Feed(NamedTuple):
    """Some columns of the log, and where they come from."""

    names: Sequence[str]
    topic: str
    read: Callable[[Topic, Context], tuple[Array, Array]]  # times, and values (times, names)
    in_words: str


def split_source(source: str) -> tuple[str, str]:
    """The topic or file in `TOPIC:FIELDS`, and its fields, which may be empty."""
    return re.findall(r"(?s)^\s*(.*?)\s*(?::\s*([\w.,\[\] ]*))?\Z", str(source))[0]


class Feeds:
    """The feeds that are `given` by `--topic`, and those that are plain without.

    `kinds` has the message type of each topic, and `log` any columns that a table gives. `files`
    are topics that serve only what they are named for.

    A feature's `bag` module may have a `scan_reader(sensor, its dotted key)`. That returns None, or
    else a `Feed.read` for all the sensor's raw readings, which first takes the field that is named.
    """

    def __init__(
        self, log: Log, kinds: Texts, columns: Columns, given: Texts, files: Collection[str]
    ) -> None:
        self._name, self._kinds, self._columns, system = log.name, kinds, columns, columns.system
        self._fed, scans = {name for series in log.series for name in series.names}, {}
        for i, (sensor, span) in enumerate(zip(system.sensors, system.raw_spans)):
            for hook in hooks("bag", "scan_reader"):
                if read := hook(sensor, f"sensors.{i}"):
                    scans[f"scan[{i}]"] = system.labels[span], read
        self._scans = dict(zip(["scan"], scans.values())) if len(scans) == 1 else scans
        self.chosen: list[Feed] = []
        for name, source in given.items():
            self._add(str(name).strip(), str(source).strip())
        for name, topics in self._candidates(files):
            if len(topics) > 1:
                remedy = f"choose, as in --topic {name}={topics[0]}"
                self._fail(f"{name} may be on {' or '.join(topics)}; {remedy}")
            if topics:
                self._add(name, topics[0])

    def moving(self, names: Collection[str]) -> list[str]:
        """The topics with twists or poses that feed any of these columns."""
        topics = (feed.topic for feed in self.chosen if feed.names[0] in names)
        return [topic for topic in topics if topic in self._of_kind(MOVING)]

    @property
    def used(self) -> list[str]:
        """The feeds' topics, then the odometry that is named most like them, and any clock."""
        like = self.moving(self._columns.controls)
        odometry = sorted(self._of_kind("Odometry"), key=lambda t: -len(commonprefix([t, *like])))
        return [feed.topic for feed in self.chosen] + odometry[:1] + self._of_kind("Clock")

    def notes(self) -> list[str]:
        """What was taken for what, and what was left."""
        notes = [f"On {feed.topic}, {feed.in_words}." for feed in self.chosen]
        if unused := [name for name in self._kinds if name not in self.used and STATIC not in name]:
            notes.append(f"Not read: {', '.join(unused)}. Use --topic to read one.")
        return notes

    def _fail(self, message: str) -> NoReturn:
        listed = ", ".join(f"{topic} ({kind})" for topic, kind in self._kinds.items())
        raise ScenarioError(f"{self._name}: {message}. It has {listed or 'no messages'}")

    def _of_kind(self, pattern: str, but: Collection[str] = ()) -> list[str]:
        return [t for t in self._kinds if re.fullmatch(pattern, self._kinds[t]) and t not in but]

    def _add(self, name: str, source: str) -> None:
        """One `--topic NAME=TOPIC:FIELD`. Names and fields may be lists, with commas."""
        topic, text = split_source(source)
        suited = self._of_kind("LaserScan" if name in self._scans else ".*")
        if not (topic := next((t for t in suited if t.lstrip("/") == topic.lstrip("/")), "")):
            self._fail(f"--topic {name}={source}: there are no such messages; choose another topic")
        if name in self._scans:
            names, read = self._scans[name]
            read, words = partial(read, text), f"{name} is {text or 'each message'}"
        else:
            names, usual = self._names_for(name, topic)
            fields = [field.strip() for field in text.split(",")] if text else usual
            if len(fields) != len(names) or not all(fields):
                remedy = f"give one for each, as in --topic {names[-1]}={topic}:angular.z"
                self._fail(f"it is not clear which fields of {topic} are {name}; {remedy}")
            is_twist = topic in self._of_kind(MOVING) and set(fields) <= set(TWIST)
            read = partial(read_twists, self._columns.system.robot) if is_twist else _read_as_it_is
            read = partial(read, fields)
            words = ", ".join(f"{one} is {field}" for one, field in zip(names, fields))
        if twice := self._fed.intersection(names):
            self._fail(f"{min(twice)} is given twice; give it once, or --ignore the table's")
        self._fed.update(names)
        self.chosen.append(Feed(names, topic, read, words))

    def _names_for(self, name: str, topic: str) -> tuple[list[str], list[str]]:
        """The columns that a `--topic` names, and the usual field for each, or an empty one."""
        columns, robot = self._columns, self._columns.system.robot
        truth = {columns.truth[i]: at for i, at in zip(robot.pose_states, POSE) if i is not None}
        groups = {"controls": list(columns.controls), "truth": list(truth), "true": list(truth)}
        is_group = groups.get(name) and name not in columns.all
        names = groups[name] if is_group else list(map(self._column, name.split(",")))
        if self._kinds[topic] in _ONE_NUMBER:
            return names, [_ONE_NUMBER[self._kinds[topic]]]
        usual = truth | {one: _TWIST_FIELDS.get(one.lower(), "") for one in columns.controls}
        if len(names) > 1 and usual.keys().isdisjoint(names):  # readings of a pose
            return names, ["x", "y", "yaw"][: len(names)]
        return names, [usual.get(one, "") for one in names]

    def _column(self, heading: str) -> str:
        name, unit = self._columns.named(heading)
        if unit or name == TIME:
            self._fail(
                f"--topic {heading}: messages have their own times and units; leave that out"
            )
        return name

    def _candidates(self, files: Collection[str]) -> Iterator[tuple[str, list[str]]]:
        """For the columns that have no feed yet: their name for `--topic`, and suitable topics."""
        columns, fed = self._columns, self._fed
        true = [topic for topic in self._kinds if _TRUE_TOPIC.search(topic) and topic not in files]
        taken = fed.union(filter(columns.is_ignored, columns.all))
        if controls := [name for name in columns.controls if name not in fed]:
            others = [*true, *files]
            topics = self._of_kind(_COMMANDS, but=others) or self._of_kind("Odometry", but=others)
            if not topics:
                remedy = f"say where it is, with --topic {controls[0]}=/topic:field"
                self._fail(f"the control {controls[0]!r} never appears in a twist; {remedy}")
            yield ",".join(controls) if fed & set(columns.controls) else "controls", topics
        for name, (names, _) in self._scans.items():
            if not taken.issuperset(names):
                yield name, self._of_kind("LaserScan", but=[feed.topic for feed in self.chosen])
        if columns.system.robot.position and taken.isdisjoint(columns.truth):
            yield "truth", [topic for topic in self._of_kind(_POSES) if topic in true]


def _read_as_it_is(fields: Sequence[str], topic: Topic, context: Context) -> tuple[Array, Array]:
    return topic.times, read_fields(fields, topic)
