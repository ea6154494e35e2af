"""ROS 2 messages and bags for the tests, written with the `rosbags` library."""

import math

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

STORE = get_typestore(Stores.ROS2_HUMBLE)
EPOCH = 1_700_000_000
WALLS = [[[-4, -4], [4, -4], [4, -3.8], [-4, -3.8]], [[3.8, -4], [4, -4], [4, 4], [3.8, 4]]]
ROOM = {
    "dt": 0.25,
    "robot": "unicycle",
    "sensors": [
        {"model": "lidar", "beams": 60, "max_range": 8, "noise": 0.02},
        {"model": "position", "noise": 0.2, "every": 4},
    ],
    "obstacles": [{"polygon": corners} for corners in WALLS],
    "start": {"mean": [0, 0, 0], "std": 0.03},
}
SCAN = [f"scan[{i}]" for i in range(60)]


def message(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def header(seconds, frame="map"):
    stamp = message("builtin_interfaces/Time", *divmod(EPOCH * 10**9 + round(seconds * 1e9), 10**9))
    return message("std_msgs/Header", stamp, frame)


def twist(v, w, left=0):
    vectors = (message("geometry_msgs/Vector3", *xyz) for xyz in ((v, left, 0), (0, 0, w)))
    return message("geometry_msgs/Twist", *vectors)


def pose(x, y, yaw):
    turn = message("geometry_msgs/Quaternion", 0, 0, math.sin(yaw / 2), math.cos(yaw / 2))
    return message("geometry_msgs/Pose", message("geometry_msgs/Point", x, y, 0), turn)


def stamped_pose(t, *state):
    return message("geometry_msgs/PoseStamped", header(t), pose(*state))


def with_covariance(kind, inner):
    return message(f"geometry_msgs/{kind}WithCovariance", inner, np.zeros(36))


def odometry(t, v, w, state=(0, 0, 0), left=0):
    parts = with_covariance("Pose", pose(*state)), with_covariance("Twist", twist(v, w, left))
    return message("nav_msgs/Odometry", header(t), "base_link", *parts)


def scan(t, ranges, first=-math.pi, sweep=0, reach=8):
    step = 2 * math.pi / len(ranges)
    fan = first, first + 2 * math.pi - step, step, sweep / len(ranges), sweep, 0.05, reach
    return message(
        "sensor_msgs/LaserScan", header(t, "laser"), *fan, np.float32(ranges), np.float32([])
    )


COMMANDS = {
    "Twist": lambda t, v, w: twist(v, w),
    "TwistStamped": lambda t, v, w: message("geometry_msgs/TwistStamped", header(t), twist(v, w)),
    "Odometry": odometry,
}


def write_bag(path, topics, storage=StoragePlugin.MCAP, delay=0.03):
    """`topics` has (seconds, message) pairs. Those with a stamp are recorded `delay` later."""
    with Writer(path, version=8, storage_plugin=storage) as bag:
        for topic, pairs in topics.items():
            kind = pairs[0][1].__msgtype__
            connection = bag.add_connection(topic, kind, typestore=STORE)
            for t, one in pairs:
                recorded = EPOCH * 10**9 + round((t + delay * hasattr(one, "header")) * 1e9)
                bag.write(connection, recorded, STORE.serialize_cdr(one, kind))
    return path
