"""Which topic of a bag feeds which columns of the log."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, NoReturn

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.bag.messages import POSE, Topic, read_fields
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.registry import hooks

Texts = Mapping[str, str]

# Patterns for the kinds of message.
_COMMANDS = "Twist(Stamped)?"
_POSES = "Pose(2D|(WithCovariance)?(Stamped)?)|TransformStamped|Odometry"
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
    read: Callable[[Topic], Array]  # (messages, names)
    in_words: str


class Feeds:
    """The feeds that are `given` by `--topic`, and those that are plain without.

    `kinds` has the message type of each topic in the bag. A feature's `bag` module may have a
    `scan_reader(sensor)`, which returns None or else a function of the field that `--topic` names
    and a `Topic` of scans. That gives all of the sensor's raw readings for each message.
    """

    def __init__(self, bag: str, kinds: Texts, columns: Columns, given: Texts) -> None:
        self._bag, self._columns, system = bag, columns, columns.system
        self._kinds = {topic: kind.rpartition("/")[2] for topic, kind in kinds.items()}
        scans = {}
        for i, (sensor, span) in enumerate(zip(system.sensors, system.raw_spans)):
            for read in filter(None, (hook(sensor) for hook in hooks("bag", "scan_reader"))):
                scans[f"scan[{i}]"] = system.labels[span], read
        self._scans = dict(zip(["scan"], scans.values())) if len(scans) == 1 else scans
        self.chosen: list[Feed] = []
        for name, source in given.items():
            self._add(str(name).strip(), str(source).strip())
        for name, topics in self._candidates():
            if len(topics) > 1:
                remedy = f"choose, as in --topic {name}={topics[0]}"
                self._fail(f"{name} may be on {' or '.join(topics)}; {remedy}")
            if topics:
                self._add(name, topics[0])

    def notes(self) -> list[str]:
        """What was taken for what, and what was left."""
        notes = [f"On {feed.topic}, {feed.in_words}." for feed in self.chosen]
        if unused := self._of_kind(".*", but=[feed.topic for feed in self.chosen]):
            notes.append(f"Not read: {', '.join(unused)}. Use --topic to read one.")
        return notes

    def _fail(self, message: str) -> NoReturn:
        listed = ", ".join(f"{topic} ({kind})" for topic, kind in self._kinds.items())
        raise ScenarioError(f"{self._bag}: {message}. The bag has {listed or 'no messages'}")

    def _of_kind(self, pattern: str, but: Collection[str] = ()) -> list[str]:
        return [t for t in self._kinds if re.fullmatch(pattern, self._kinds[t]) and t not in but]

    def _add(self, name: str, source: str) -> None:
        """One `--topic NAME=TOPIC:FIELD`. Names and fields may be lists, with commas."""
        topic, _, text = (part.strip() for part in source.partition(":"))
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
            read = partial(read_fields, fields)
            words = ", ".join(f"{one} is {field}" for one, field in zip(names, fields))
        if twice := [one for feed in self.chosen for one in feed.names if one in names]:
            self._fail(f"--topic gives {twice[0]} twice; give it once")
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
        (name, unit), known = self._columns.find(heading.strip()), self._columns.all[1:]
        if name not in known or unit:
            choices = ["controls", "truth", *self._scans, *known]
            raise ScenarioError(f"--topic: {unknown('name', heading, choices)}")
        return name

    def _candidates(self) -> Iterator[tuple[str, list[str]]]:
        """For the columns that have no feed yet: their name for `--topic`, and suitable topics."""
        columns, true = self._columns, [topic for topic in self._kinds if _TRUE_TOPIC.search(topic)]
        fed = {name for feed in self.chosen for name in feed.names}
        taken = fed.union(filter(columns.is_ignored, columns.all))
        if controls := [name for name in columns.controls if name not in fed]:
            topics = self._of_kind(_COMMANDS, but=true) or self._of_kind("Odometry", but=true)
            if not topics:
                remedy = f"say where it is, with --topic {controls[0]}=/topic:field"
                self._fail(f"the control {controls[0]!r} never appears in a twist; {remedy}")
            yield ",".join(controls) if fed & set(columns.controls) else "controls", topics
        for name, (names, _) in self._scans.items():
            if not taken.issuperset(names):
                yield name, self._of_kind("LaserScan", but=[feed.topic for feed in self.chosen])
        if columns.system.robot.position and taken.isdisjoint(columns.truth):
            yield "truth", [topic for topic in self._of_kind(_POSES) if topic in true]
