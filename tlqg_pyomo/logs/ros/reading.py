"""A log from topics: those of a bag, of an export or a folder of them, and of further files."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.logs.log import DIGITS, Log, Series
from tlqg_pyomo.logs.ros.clocks import on_one_clock
from tlqg_pyomo.logs.ros.context import Context
from tlqg_pyomo.logs.ros.exports import kind_of, read_export
from tlqg_pyomo.logs.ros.feeds import MOVING, STATIC, Feed, Feeds, split_source
from tlqg_pyomo.logs.ros.messages import Topic
from tlqg_pyomo.logs.tables import text_of

BAG_FILES = (".mcap", ".db3", ".bag", "metadata.yaml")
_TEXT_FILES = (".csv", ".txt", ".tum")


def read_topics(source: Path | Log, columns: Columns, given: Mapping[str, str]) -> Log:
    """`given` is what `--topic` gives. If `source` is a table's log, its files add to that."""
    named = {split_source(one)[0] for one in given.values()}
    log, topics = (source, {}) if isinstance(source, Log) else _opened(source, columns, named)
    files = set(filter(os.path.isfile, named))
    topics |= {file: read_export(text_of(Path(file)), Path(file), log.cautions) for file in files}
    feeds = Feeds(log, {name: topic.kind for name, topic in topics.items()}, columns, given, files)
    log.notes.extend(feeds.notes())
    times = on_one_clock({name: topics[name] for name in feeds.used}, log.notes)

    # A file of true poses may cover more than this drive, so it has no say in when that is.
    controls, truth = feeds.moving(columns.controls), feeds.moving(columns.truth)
    spans = [times[one.topic] for one in feeds.chosen if one.topic not in files.intersection(truth)]
    span = np.concatenate(spans + [log.origin + table.times for table in log.series] or [[0.0]])
    origin = float(span.min())
    for table in log.series:
        table.times[:] = (table.times + (log.origin - origin)).round(DIGITS)
    log.origin, log.end = origin, float(np.ptp(span).round(DIGITS))
    topics |= {name: _in_order(topics[name], own - origin) for name, own in times.items()}

    odometry = [name for name in times if topics[name].kind == "Odometry"]
    static = [name for name in topics if STATIC in name]
    roles = ([topics[name] for name in names] for names in (controls, odometry, truth, static))
    context = Context(log, *roles)
    log.series += [_series(feed, topics[feed.topic], context) for feed in feeds.chosen]
    if sets := " ".join(f'--set "{key}={value}"' for key, value in log.changes.items()):
        log.cautions.append(f"{log.name}: it corrects the scenario; to plan so too, give {sets}")
    return log


def _opened(path: Path, columns: Columns, named: set[str]) -> tuple[Log, dict[str, Topic]]:
    """A log with no columns yet, and the topics of a bag or of exports, by their files' names."""
    plain = f"{MOVING}|Clock|LaserScan" if columns.scanned else f"{MOVING}|Clock"

    def wanted(name: str, kind: str) -> bool:
        is_named = name.lstrip("/") in {one.lstrip("/") for one in named}
        return is_named or STATIC in name or bool(re.fullmatch(plain, kind))

    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    texts = [file for file in files if file == path or file.suffix.lower() in _TEXT_FILES]
    if not texts or any(file.name.lower().endswith(BAG_FILES) for file in files):
        try:
            from tlqg_pyomo.logs.ros.bags import read_bag, whole  # needs an extra
        except ImportError:
            raise ScenarioError(f'{path}: for bags, run `pip install "rosbags>=0.11"`') from None
        return Log(str(path := whole(path))), read_bag(path, wanted)
    log, topics = Log(str(path)), {}
    for file in texts:
        topics[file.stem] = Topic(str(file), kind_of(text := text_of(file)))
        if wanted(file.stem, topics[file.stem].kind):
            topics[file.stem] = read_export(text, file, log.cautions)
    return log, topics


def _in_order(topic: Topic, times: Array) -> Topic:
    """With its messages sorted by these times, but not across a clock's step back."""
    order = np.lexsort((times, np.cumsum(np.diff(times, prepend=times[0]) < -1)))
    messages = [topic.messages[i] for i in order]
    return replace(topic, messages=messages, times=times[order].round(DIGITS))


def _series(feed: Feed, topic: Topic, context: Context) -> Series:
    try:
        with np.errstate(all="ignore"):  # huge values are refused later, with their place
            times, values = feed.read(topic, context)
    except AttributeError as error:
        raise ScenarioError(f"{topic.place}: it has no field {error.name}; export all") from None
    if topic.times.min() > context.log.end or topic.times.max() < 0:
        raise ScenarioError(f"{topic.place}: its times are not the log's; put both on one clock")
    return Series(feed.names, times, values, lambda row: f"{topic.place}, {times[row]:g} s in")
