"""A plan's still obstacles as occupancy grids."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.maps.occupancy import unpack
from tlqg_pyomo.features.maps.spec import world_of
from tlqg_pyomo.geometry.world import Shape
from tlqg_pyomo.scenario.syntax import document

_CELLS = 500  # along the longer side of a grid that is drawn from shapes
_RIM = 0.05  # of that side: free space round all that such a grid shows


@dataclass(frozen=True, eq=False)
class Grid:
    blocked: Array  # (rows, columns), from the bottom row up
    resolution: float
    origin: Array  # x, y and yaw of the bottom left corner


def grids_of(plan: Plan) -> tuple[Grid | None, Grid | None]:
    """A grid of the obstacles that sensors see, and one of the unseen ones on the same cells.

    A ROS map keeps its own cells. Otherwise the grids cover the obstacles and the whole path. The
    second is None without unseen obstacles, and both are without any that stand still.
    """
    scenario = plan.scenario
    shapes = scenario.world.still.shapes if scenario.world else ()
    if not shapes:
        return None, None
    seen, unseen = [s for s in shapes if not s.unseen], [s for s in shapes if s.unseen]
    if "cells" in (stored := world_of(scenario.map.written)):
        blocked = unpack(document.from_python(stored, "map", 10**9).mapping())
        base = Grid(blocked, stored["resolution"], np.array(stored["origin"]))
        drawn = set(scenario.map.shapes)
        walls = _with_shapes(base, [shape for shape in seen if shape not in drawn])
    else:
        base = _covering(plan, shapes)
        walls = _with_shapes(base, seen)
    free = replace(base, blocked=np.zeros_like(base.blocked))
    return walls, _with_shapes(free, unseen) if unseen else None


def _covering(plan: Plan, shapes: Sequence[Shape]) -> Grid:
    """A free grid over the shapes, and over the body and its 3-sigma ellipse at every step."""
    robot = plan.scenario.robot
    places = plan.states[:, robot.plane]
    body = (np.hypot(*robot.body[:, :2].T) + robot.body[:, 2]).max()
    reach = body + 3 * np.sqrt(plan.covariances[:, robot.plane, robot.plane].clip(0))
    corners = shapely.total_bounds([shape.outline for shape in shapes]).reshape(2, 2)
    points = np.vstack([places - reach, places + reach, corners])
    rim = _RIM * np.ptp(points, axis=0).max()
    low, extent = points.min(axis=0) - rim, np.ptp(points, axis=0) + 2 * rim
    size = float(extent.max() / _CELLS)
    return Grid(np.zeros(np.ceil(extent[::-1] / size).astype(int), bool), size, np.r_[low, 0])


def _with_shapes(grid: Grid, shapes: Sequence[Shape]) -> Grid:
    """`grid`, with the cells blocked whose centres are under half a cell from a shape."""
    if not shapes:
        return grid
    rows, columns = np.indices(grid.blocked.shape) + 0.5
    x, y, yaw = grid.origin
    centres = complex(x, y) + grid.resolution * (columns + 1j * rows) * np.exp(1j * yaw)
    solid = shapely.union_all([shape.outline for shape in shapes]).buffer(0.499 * grid.resolution)
    shapely.prepare(solid)
    covered = shapely.intersects_xy(solid, centres.real, centres.imag)
    return replace(grid, blocked=grid.blocked | covered)
