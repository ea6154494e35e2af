"""The topics of a ROS bag. This needs the package `rosbags`, and no ROS."""

import re
from collections.abc import Callable
from pathlib import Path

from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from tlqg_pyomo.errors import ScenarioError, in_brief
from tlqg_pyomo.logs.ros.messages import Topic


def whole(path: Path) -> Path:
    """The bag that `path` is, or is a part of. One file may be only a stretch of a split bag."""
    metadata = path.parent / "metadata.yaml"
    if path == metadata or metadata.is_file() and path.name.encode() in metadata.read_bytes():
        return path.parent
    parts = [path.parent / re.sub(r"_\d+(?=\.\w+$)", f"_{i}", path.name) for i in (0, 1)]
    if parts[0] != parts[1] and all(map(Path.is_file, parts)):
        remedy = "run `ros2 bag reindex` on its folder or, if it is a whole drive, rename it"
        raise ScenarioError(f"{path}: this seems to be one file of a split bag; {remedy}")
    return path


def read_bag(path: Path, wanted: Callable[[str, str], bool]) -> dict[str, Topic]:
    """All topics, with the messages of those that are `wanted` by their name and kind."""
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as bag:
            kinds = {c.topic: c.msgtype.split("/")[-1] for c in bag.connections if c.msgcount}
            topics = {name: Topic(f"{path}: {name}", kind) for name, kind in kinds.items()}
            read = [c for c in bag.connections if c.msgcount and wanted(c.topic, kinds[c.topic])]
            for one, time, raw in bag.messages(read) if read else ():
                topics[one.topic].messages.append(bag.deserialize(raw, one.msgtype))
                topics[one.topic].recorded.append(time / 10**9)
    except Exception as error:  # a damaged bag makes rosbags and its readers raise many kinds
        raise ScenarioError(
            f"{path}: cannot be read as a ROS 2 bag ({in_brief(error)}); give the folder that has "
            "metadata.yaml. If the recording was interrupted, run `ros2 bag reindex` on it"
        ) from None
    return topics
