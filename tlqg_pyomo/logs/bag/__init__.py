"""A log from a ROS 2 bag. This needs the package `rosbags`, and no ROS."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from tlqg_pyomo.errors import ScenarioError, in_brief
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.bag.messages import Message, Topic, stamp_of
from tlqg_pyomo.logs.bag.topics import Feed, Feeds
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.logs.log import DIGITS, Log, Series

_SECOND = 10**9  # nanoseconds, which is also by how much stamps may be out of order or late

_Recorded = dict[str, list[tuple[int, Message]]]  # by topic: each message, and when it was recorded


def read_bag(path: Path, columns: Columns, topics: Mapping[str, str]) -> Log:
    """`path` is a bag's folder, or a file in it. `topics` is what `--topic` gives."""
    path = path.parent if path.name == "metadata.yaml" else path
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
            kinds = {t: str(one.msgtype) for t, one in reader.topics.items() if one.msgcount}
            feeds = Feeds(str(path), kinds, columns, topics)
            recorded: _Recorded = {feed.topic: [] for feed in feeds.chosen}
            wanted = [one for one in reader.connections if one.topic in recorded]
            for one, at, raw in reader.messages(wanted):
                recorded[one.topic].append((at, reader.deserialize(raw, one.msgtype)))
    except ScenarioError:
        raise
    except Exception as error:  # a damaged bag makes rosbags and its readers raise many kinds
        raise ScenarioError(
            f"{path}: cannot be read as a ROS 2 bag ({in_brief(error)}); give the folder that has "
            "metadata.yaml. If the recording was interrupted, run `ros2 bag reindex` on it"
        ) from None
    stamps, cautions = _one_clock(path, recorded)
    origin, series = min(int(own.min()) for own in stamps.values()), []
    for feed in feeds.chosen:
        times = np.round((stamps[feed.topic] - origin) / _SECOND, DIGITS)
        messages = [message for _, message in recorded[feed.topic]]
        series.append(_series(feed, Topic(f"{path}: {feed.topic}", messages, times, cautions)))
    return Log(str(path), origin / _SECOND, series, cautions, feeds.notes())


def _one_clock(bag: Path, recorded: _Recorded) -> tuple[dict[str, Array], list[str]]:
    """By topic, in nanoseconds: each message's stamp, or the time of its recording if it has none.

    If the topics' clocks disagree, as with simulated time, all go by the time of recording, and
    there is a warning.
    """
    received, stamps, delays = {}, {}, {}
    for topic, pairs in recorded.items():
        times, own = np.array([(time, stamp_of(message)) for time, message in pairs]).T
        delays[topic] = int(np.median((times - own)[own > 0])) if own.any() else 0
        received[topic], stamps[topic] = times, np.where(own > 0, own, times - delays[topic])
    earliest, latest = (pick(delays, key=delays.__getitem__) for pick in (max, min))
    if (apart := delays[earliest] - delays[latest]) <= _SECOND:
        return stamps, []
    return received, [
        f"{bag}: the clocks of {earliest} and {latest} are {apart / _SECOND:.4g} s apart, so all "
        "messages count when they were recorded; in a simulation, record with --use-sim-time"
    ]


def _series(feed: Feed, topic: Topic) -> Series:
    """The columns of one feed. Messages are put in order, but not across a clock's step back."""
    order = np.lexsort((topic.times, np.cumsum(np.diff(topic.times, prepend=0) < -1)))
    times, values = topic.times[order], feed.read(topic)[order]
    return Series(feed.names, times, values, lambda row: f"{topic.place}, message {order[row] + 1}")
