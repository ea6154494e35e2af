"""A log from a ROS 2 bag. This needs the package `rosbags`, and no ROS."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from tlqg_pyomo.errors import ScenarioError, in_brief
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.bag.messages import Message, stamp_of
from tlqg_pyomo.logs.bag.topics import Feed, feeds_for
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.logs.log import DIGITS, Log, Series
from tlqg_pyomo.scenario.types import Scenario

_SECOND = 10**9  # nanoseconds, which is also by how much stamps may be out of order or late


def read_bag(path: Path, scenario: Scenario, columns: Columns, topics: Mapping[str, str]) -> Log:
    """`path` is a bag's folder, or a file in it. `topics` is what `--topic` gives."""
    path = path.parent if path.name == "metadata.yaml" else path
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
            kinds = {t: str(one.msgtype) for t, one in reader.topics.items() if one.msgcount}
            feeds, notes = feeds_for(str(path), kinds, scenario, columns, topics)
            received, messages = _messages(reader, {feed.topic for feed in feeds})
    except ScenarioError:
        raise
    except Exception as error:  # a damaged bag makes rosbags and its readers raise many kinds
        raise ScenarioError(
            f"{path}: cannot be read as a ROS 2 bag ({in_brief(error)}); give the folder that has "
            "metadata.yaml. If the recording was interrupted, run `ros2 bag reindex` on it"
        ) from None
    cautions: list[str] = []
    stamps = _one_clock(str(path), received, messages, cautions)
    origin = min(int(own.min()) for own in stamps.values())
    series = [
        _series(
            f"{path}: {feed.topic}",
            feed,
            stamps[feed.topic] - origin,
            messages[feed.topic],
            cautions,
        )
        for feed in feeds
    ]
    return Log(str(path), origin / _SECOND, series, cautions, notes)


def _messages(
    reader: AnyReader, topics: set[str]
) -> tuple[dict[str, list[int]], dict[str, list[Message]]]:
    """By topic: the times at which its messages were recorded, and those messages."""
    received, messages = defaultdict(list), defaultdict(list)
    for connection, time, raw in reader.messages(
        [c for c in reader.connections if c.topic in topics]
    ):
        received[connection.topic].append(time)
        messages[connection.topic].append(reader.deserialize(raw, connection.msgtype))
    return received, messages


def _one_clock(
    bag: str,
    received: Mapping[str, Sequence[int]],
    messages: Mapping[str, Sequence[Message]],
    cautions: list[str],
) -> dict[str, Array]:
    """By topic, in nanoseconds: each message's stamp, or the time of its recording if it has none.

    If the topics' clocks disagree, as with simulated time, all go by the time of recording.
    """
    recorded = {topic: np.array(times) for topic, times in received.items()}
    stamps = {}
    for topic, own in messages.items():
        stamped = np.array([stamp_of(message) for message in own])
        delay = int(np.median((recorded[topic] - stamped)[stamped > 0])) if stamped.any() else 0
        stamps[topic] = np.where(stamped > 0, stamped, recorded[topic] - delay)
    delays = {topic: float(np.median(recorded[topic] - stamps[topic])) for topic in stamps}
    earliest, latest = (pick(delays, key=delays.__getitem__) for pick in (max, min))
    if (apart := delays[earliest] - delays[latest]) <= _SECOND:
        return stamps
    cautions.append(
        f"{bag}: the clocks of {earliest} and {latest} are {apart / _SECOND:.4g} s apart, so all "
        "messages count at the time when they were recorded; in a simulation, record with "
        "--use-sim-time"
    )
    return recorded


def _series(
    place: str, feed: Feed, stamps: Array, messages: Sequence[Message], cautions: list[str]
) -> Series:
    """The columns of one feed, from messages with these `stamps` since the log's beginning."""
    if (backwards := np.diff(stamps) < -_SECOND).any():
        at = int(backwards.argmax())
        raise ScenarioError(
            f"{place}, message {at + 2}: time runs backwards, by "
            f"{(stamps[at] - stamps[at + 1]) / _SECOND:.4g} s; the clock was set back, so cut the "
            "bag there, as with `ros2 bag convert`"
        )
    times, order = np.round(stamps / _SECOND, DIGITS), np.argsort(stamps, kind="stable")
    values = feed.read(place, messages, times, cautions)
    return Series(
        feed.names, times[order], values[order], lambda r: f"{place}, message {order[r] + 1}"
    )
