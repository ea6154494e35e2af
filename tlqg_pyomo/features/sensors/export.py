"""The scans that a plan expects, for a ROS 2 bag."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.system.algebra import unit


def planned_scans(plan: Plan) -> Iterator[tuple[str, tuple[float, ...], Array, Array]]:
    """For each lidar: a name, the figures of a LaserScan, its poses, and noise-free ranges."""
    scenario, world = plan.scenario, plan.scenario.world
    lidars = {i: s for i, s in enumerate(scenario.system.sensors) if isinstance(s, Lidar)}
    for i, lidar in lidars.items():
        assert world
        beams, (poses, _) = lidar.beams, lidar.mounted(plan.states[:, lidar.pose])
        fan = beams.first, beams.last, (beams.last - beams.first) / (beams.count - 1)
        figures = *fan, 0.0, lidar.period * scenario.dt, 0.0, beams.max_range
        ranges = [
            world.ranges(pose[:2], unit(pose[2] + beams.angles), beams.max_range, time)
            for pose, time in zip(poses, plan.path.times)
        ]
        name = f"scan_{i}" if len(lidars) > 1 else "scan"
        yield name, figures, poses, np.array(ranges, np.float32)
