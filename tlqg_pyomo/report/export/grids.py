"""A plan's still obstacles as occupancy grids."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from tlqg_pyomo.display import deviations
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.geometry.grid import Grid
from tlqg_pyomo.geometry.world import Shape

_CELLS = 500  # along the longer side of a grid that is drawn from shapes
_RIM = 0.05  # of that side: free space round all that such a grid shows


def grids_of(plan: Plan) -> list[Grid]:
    """A grid of the obstacles that sensors see and, if any are unseen, one of those.

    A ROS map keeps its own cells. Otherwise the grids cover the obstacles and the whole path.
    """
    scenario = plan.scenario
    if not (scenario.world and (shapes := scenario.world.still.shapes)):
        return []
    base = scenario.map.grid or _covering(plan, shapes)
    drawn = set(scenario.map.shapes if scenario.map.grid else ())
    grids = [_with_shapes(base, [s for s in shapes if not s.unseen and s not in drawn])]
    if unseen := [shape for shape in shapes if shape.unseen]:
        grids.append(_with_shapes(replace(base, blocked=np.zeros_like(base.blocked)), unseen))
    return grids


def _covering(plan: Plan, shapes: Sequence[Shape]) -> Grid:
    """A free grid over the shapes, and over the body and its 3-sigma ellipse at every step."""
    robot = plan.scenario.robot
    body = (np.hypot(*robot.body[:, :2].T) + robot.body[:, 2]).max()
    places = plan.states[:, robot.plane]
    reach = body + 3 * deviations(plan.covariances)[:, robot.plane]
    corners = shapely.total_bounds([shape.outline for shape in shapes]).reshape(2, 2)
    points = np.vstack([places - reach, places + reach, corners])
    rim = _RIM * np.ptp(points, axis=0).max()
    low, extent = points.min(axis=0) - rim, np.ptp(points, axis=0) + 2 * rim
    cell = float(extent.max() / _CELLS)
    free = np.zeros(np.ceil(extent[::-1] / cell).astype(int), bool)
    return Grid(free, free, cell, np.r_[low, 0])


def _with_shapes(grid: Grid, shapes: Sequence[Shape]) -> Grid:
    """`grid`, with the cells blocked whose centres are under half a cell from a shape."""
    if not shapes:
        return grid
    x, y = grid.to_points(np.indices(grid.blocked.shape[::-1]).T).transpose(2, 0, 1)
    solid = shapely.union_all([shape.outline for shape in shapes]).buffer(0.499 * grid.cell)
    shapely.prepare(solid)
    return replace(grid, blocked=grid.blocked | shapely.intersects_xy(solid, x, y))
