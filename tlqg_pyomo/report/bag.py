"""A plan as a ROS 2 bag, by the conventions of REP 103."""

from pathlib import Path
from typing import Any

import numpy as np
from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.files import replacing_folder
from tlqg_pyomo.report.grids import Grid, grids_of
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import unit

Message = Any  # rosbags makes its classes at run time
_STORE = get_typestore(Stores.ROS2_HUMBLE)
_OCCUPIED = 100
_FOR_EVER = interfaces.QosTime(2147483647, 4294967295)
_LATCHED = interfaces.Qos(  # as map servers publish, so that a viewer that starts late gets it
    interfaces.QosHistory.KEEP_LAST,
    1,
    interfaces.QosReliability.RELIABLE,
    interfaces.QosDurability.TRANSIENT_LOCAL,
    _FOR_EVER,
    _FOR_EVER,
    interfaces.QosLiveliness.AUTOMATIC,
    _FOR_EVER,
    False,
)


def _message(kind: str, *fields: Message) -> Message:
    return _STORE.types[kind.replace("/", "/msg/")](*fields)


def _pose(six: Array) -> Message:
    """From x, y, z, roll, pitch and yaw."""
    turn = Rotation.from_euler("xyz", six[3:]).as_quat()
    point = _message("geometry_msgs/Point", *six[:3].tolist())
    return _message(
        "geometry_msgs/Pose", point, _message("geometry_msgs/Quaternion", *turn.tolist())
    )


def _to_pose(scenario: Scenario) -> Array:
    """(6, nx): picks a pose out of a state, with 0 for what the robot does not have."""
    robot = scenario.robot
    if not robot.position:
        raise ScenarioError("export: this robot has no position, so it has no poses; use plan.csv")
    picks = np.zeros((6, len(robot.states)))
    for row, state in enumerate(robot.pose_states):
        if state is not None:
            picks[row, state] = 1
    return picks


def _occupancy(grid: Grid, header: Message) -> Message:
    x, y, yaw = grid.origin
    corner, (rows, columns) = _pose(np.array([x, y, 0, 0, 0, yaw])), grid.blocked.shape
    info = _message("nav_msgs/MapMetaData", header.stamp, grid.resolution, columns, rows, corner)
    cells = grid.blocked.ravel().astype(np.int8) * _OCCUPIED
    return _message("nav_msgs/OccupancyGrid", header, info, cells)


def _transform(header: Message, child: str, six: Array) -> Message:
    """A message that puts the frame `child` at this pose in the header's frame."""
    shift = _message("geometry_msgs/Vector3", *six[:3].tolist())
    move = _message("geometry_msgs/Transform", shift, _pose(six).orientation)
    return _message("geometry_msgs/TransformStamped", header, child, move)


def _static_transform(header: Message) -> Message:
    """An identity transform from the header's frame, without which RViz says that it is unknown.

    The child has a name of its own, so that it takes no frame from a robot that is running.
    """
    link = _transform(header, f"{header.frame_id}_plan", np.zeros(6))
    return _message("tf2_msgs/TFMessage", [link])


def _scans(plan: Plan, headers: list[Message]) -> dict[str, list[Message]]:
    """For each lidar, the noise-free scan at each planned pose, and the frames of those on /tf."""
    scenario, topics, links = plan.scenario, dict[str, list[Message]](), list[list[Message]]()
    lidars = {i: s for i, s in enumerate(scenario.system.sensors) if isinstance(s, Lidar)}
    for i, lidar in lidars.items():
        assert scenario.world
        name, beams = "scan" + f"_{i}" * (len(lidars) > 1), lidar.beams
        child = f"{headers[0].frame_id}_plan_{name}"
        poses, _ = lidar.mounted(plan.states[:, lidar.pose])
        fan = beams.first, beams.last, (beams.last - beams.first) / (beams.count - 1)
        figures = *fan, 0.0, lidar.period * scenario.dt, 0.0, beams.max_range
        scans = topics[f"/plan/{name}"] = []
        links.append([])
        for header, (x, y, yaw), time in zip(headers, poses, plan.path.times):
            directions = unit(yaw + beams.angles)
            ranges = scenario.world.ranges(np.array([x, y]), directions, beams.max_range, time)
            own = _message("std_msgs/Header", header.stamp, child)
            values = ranges.astype(np.float32), np.empty(0, np.float32)
            scans.append(_message("sensor_msgs/LaserScan", own, *figures, *values))
            links[-1].append(_transform(header, child, np.array([x, y, 0, 0, 0, yaw])))
    frames = [_message("tf2_msgs/TFMessage", list(step)) for step in zip(*links)]
    return {"/tf": frames, **topics} if topics else {}


def write_bag(folder: Path, plan: Plan, frame: str, start: float) -> list[str]:
    """Write an MCAP bag whose first step is at `start` seconds. Returns its topics."""
    picks = _to_pose(plan.scenario)
    if not 0 <= start < 2**31 - plan.path.times[-1]:
        raise ScenarioError("--start: a ROS stamp cannot hold this time; give seconds since 1970")
    stamps = [round(start * 1e9) + round(t * 1e9) for t in plan.path.times.tolist()]
    times = [_message("builtin_interfaces/Time", *divmod(stamp, 10**9)) for stamp in stamps]
    headers = [_message("std_msgs/Header", time, frame) for time in times]
    poses = list(map(_pose, plan.states @ picks.T))
    stamped = [_message("geometry_msgs/PoseStamped", *pair) for pair in zip(headers, poses)]
    beliefs = [
        _message(
            "geometry_msgs/PoseWithCovarianceStamped",
            header,
            _message("geometry_msgs/PoseWithCovariance", pose, (picks @ P @ picks.T).ravel()),
        )
        for header, pose, P in zip(headers, poses, plan.covariances)
    ]
    grids = zip(("/map", "/keepout_filter_mask"), grids_of(plan))
    latched = {
        "/tf_static": [_static_transform(headers[0])],
        **{topic: [_occupancy(grid, headers[0])] for topic, grid in grids if grid},
        "/plan": [_message("nav_msgs/Path", headers[0], stamped)],
    }
    topics = {**latched, "/plan/belief": beliefs, **_scans(plan, headers)}

    with (
        replacing_folder(folder) as scratch,
        Writer(scratch, version=8, storage_plugin=StoragePlugin.MCAP) as bag,
    ):
        for topic, messages in topics.items():
            kind, profiles = messages[0].__msgtype__, [_LATCHED] * (topic in latched)
            connection = bag.add_connection(
                topic, kind, typestore=_STORE, offered_qos_profiles=profiles
            )
            for stamp, message in zip(stamps, messages):
                bag.write(connection, stamp, _STORE.serialize_cdr(message, kind))
    return list(topics)
