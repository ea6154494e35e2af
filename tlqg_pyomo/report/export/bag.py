"""A plan as a ROS 2 bag, by the conventions of REP 103."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.export import planned_scans
from tlqg_pyomo.files import replacing_folder
from tlqg_pyomo.geometry.grid import Grid
from tlqg_pyomo.report.export.grids import grids_of

Message = Any  # rosbags makes its classes at run time
_STORE = get_typestore(Stores.ROS2_HUMBLE)
ros = SimpleNamespace(**{name.rpartition("/")[2]: kind for name, kind in _STORE.types.items()})
_OCCUPIED = 100
_PLANAR = np.eye(6)[[0, 1, 5]]  # from x, y and yaw to all six of a pose
_FOR_EVER = QosTime(2147483647, 4294967295)
# As map servers publish, so that a viewer that starts late gets the message.
_KEEP_ONE = QosHistory.KEEP_LAST, 1, QosReliability.RELIABLE, QosDurability.TRANSIENT_LOCAL
_LATCHED = Qos(*_KEEP_ONE, _FOR_EVER, _FOR_EVER, QosLiveliness.AUTOMATIC, _FOR_EVER, False)


def _pose(six: Array) -> Message:
    """From x, y, z, roll, pitch and yaw."""
    turn = Rotation.from_euler("xyz", six[3:]).as_quat()
    return ros.Pose(ros.Point(*six[:3].tolist()), ros.Quaternion(*turn.tolist()))


def _occupancy(grid: Grid, header: Message) -> Message:
    rows, columns = grid.blocked.shape
    info = ros.MapMetaData(header.stamp, grid.cell, columns, rows, _pose(grid.origin @ _PLANAR))
    return ros.OccupancyGrid(header, info, grid.blocked.ravel().astype(np.int8) * _OCCUPIED)


def _transform(header: Message, child: str, six: Array) -> Message:
    """A message that puts the frame `child` at this pose in the header's frame."""
    move = ros.Transform(ros.Vector3(*six[:3].tolist()), _pose(six).orientation)
    return ros.TransformStamped(header, child, move)


def _scans(plan: Plan, headers: list[Message]) -> dict[str, list[Message]]:
    """Each lidar's scans, and their frames on /tf."""
    topics, links = {}, []
    for name, figures, poses, ranges in planned_scans(plan):
        child, no_intensities = f"{headers[0].frame_id}_plan_{name}", np.empty(0, np.float32)
        links.append([_transform(h, child, six) for h, six in zip(headers, poses @ _PLANAR)])
        topics[f"/plan/{name}"] = [
            ros.LaserScan(ros.Header(header.stamp, child), *figures, scan, no_intensities)
            for header, scan in zip(headers, ranges)
        ]
    return {"/tf": [ros.TFMessage([*step]) for step in zip(*links)], **topics} if topics else {}


def write_bag(folder: Path, plan: Plan, frame: str, start: float) -> list[str]:
    """Write an MCAP bag whose first step is at `start` seconds. Returns its topics."""
    robot = plan.scenario.robot
    if not robot.position:
        raise ScenarioError("export: this robot has no position, so it has no poses; use plan.csv")
    if not 0 <= start < 2**31 - plan.path.times[-1]:
        raise ScenarioError("--start: a ROS stamp cannot hold this time; give seconds since 1970")
    stamps = [round(start * 1e9) + round(t * 1e9) for t in plan.path.times.tolist()]
    headers = [ros.Header(ros.Time(*divmod(stamp, 10**9)), frame) for stamp in stamps]
    # (6, nx): picks a pose out of a state, with 0 for what the robot does not have.
    picks = np.array([np.arange(len(robot.states)) == i for i in robot.pose_states], float)
    poses = list(map(_pose, plan.states @ picks.T))
    covariances = (picks @ plan.covariances @ picks.T).reshape(len(poses), -1)
    beliefs = map(ros.PoseWithCovariance, poses, covariances)
    grids = zip(("/map", "/keepout_filter_mask"), grids_of(plan))
    latched = {
        # Without a transform, RViz says that the frame is unknown. The child has a name of its own,
        # so that it takes no frame from a robot that is running.
        "/tf_static": [ros.TFMessage([_transform(headers[0], f"{frame}_plan", np.zeros(6))])],
        **{topic: [_occupancy(grid, headers[0])] for topic, grid in grids},
        "/plan": [ros.Path(headers[0], list(map(ros.PoseStamped, headers, poses)))],
    }
    topics = latched | {"/plan/belief": list(map(ros.PoseWithCovarianceStamped, headers, beliefs))}
    topics |= _scans(plan, headers)

    with (
        replacing_folder(folder) as scratch,
        Writer(scratch, version=8, storage_plugin=StoragePlugin.MCAP) as bag,
    ):
        for topic, messages in topics.items():
            kind, qos = messages[0].__msgtype__, [_LATCHED] if topic in latched else []
            connection = bag.add_connection(topic, kind, typestore=_STORE, offered_qos_profiles=qos)
            for stamp, message in zip(stamps, messages):
                bag.write(connection, stamp, _STORE.serialize_cdr(message, kind))
    return list(topics)
