"""One clock for all topics.

A message has the time of its recording, and may have a stamp. In a simulation the stamps are the
time that the robot moves in, and the recorder's clock runs at another pace. Commands seldom have
stamps, so they are put on the stamps' clock by when they were recorded.
"""

from collections.abc import Mapping

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.ros.messages import Topic, stamps_of

_LATEST = 1.0  # seconds from a stamp to its recording; more than that is another clock


def on_one_clock(topics: Mapping[str, Topic], notes: list[str]) -> dict[str, Array]:
    """By topic: the time of each message. A TUM trajectory has only its own times."""
    stamps = {name: stamps_of(topic) for name, topic in topics.items()}
    # When its stamped messages were recorded, and their stamps.
    pairs = {name: np.array([topics[name].recorded, t])[:, t > 0] for name, t in stamps.items()}
    delays = {name: np.median(a - b) for name, (a, b) in pairs.items() if len(set(b)) > 1}
    slowest = max(delays, key=delays.__getitem__, default="")  # simulated time begins near 0
    if is_apart := delays.get(slowest, 0) > _LATEST:
        notes.append(f"Time goes by the stamps on {slowest}, which are not the recorder's.")
    times = {}
    for name, topic in topics.items():
        own, recorded = stamps[name], np.array(topic.recorded)
        if is_apart and topic.kind != "TUM":
            recorded = _carried_over(recorded, *pairs[slowest])
        delay = np.median((recorded - own)[own > 0]) if (own > 0).any() else 0
        if abs(delay) > _LATEST:
            notes.append(f"The stamps on {name} are {delay:.4g} s off, so they are not used.")
        times[name] = recorded if abs(delay) > _LATEST else np.where(own > 0, own, recorded - delay)
    return times


def _carried_over(times: Array, recorded: Array, stamps: Array) -> Array:
    """The recorder's `times` on the clock of messages that were `recorded` with these `stamps`."""
    beyond = times - times.clip(recorded[0], recorded[-1])
    return np.interp(times, recorded, stamps) + beyond * np.ptp(stamps) / (np.ptp(recorded) or 1)
