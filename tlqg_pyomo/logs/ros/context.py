"""What a topic's reader may learn from the other topics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.log import Log
from tlqg_pyomo.logs.ros.messages import POSE, Topic, frame_of, is_world, read_fields


class Context(NamedTuple):
    """The log so far, to which a reader adds its notes and changes, and topics by their roles."""

    log: Log
    controls: Sequence[Topic]  # those with twists
    odometry: Sequence[Topic]
    truth: Sequence[Topic]  # those with poses
    static: Sequence[Topic]  # /tf_static

    def mount(self, frame: str) -> tuple[Array, Array]:
        """The position (3,) and rotation (3, 3) of a frame on the robot, by /tf_static.

        The robot's own frame is the one that odometry follows, or else the root of that tree.
        """
        stated = [link for t in self.static for one in t.messages for link in one.transforms]
        links = {link.child_frame_id.lstrip("/"): link for link in stated}
        for topic in self.odometry:
            links.pop(getattr(topic.messages[0], "child_frame_id", "").lstrip("/"), None)
        position, rotation = np.zeros(3), np.eye(3)
        while (link := links.pop(frame, None)) and not is_world(frame := frame_of(link)):
            pose = np.nan_to_num(read_fields(POSE, Topic("/tf_static", "", [link]))[0])
            turn = Rotation.from_euler("xyz", pose[3:]).as_matrix()
            position, rotation = pose[:3] + turn @ position, turn @ rotation
        return position, rotation
