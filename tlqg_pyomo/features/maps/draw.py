"""A ROS map in pictures, much as RViz shows it."""

import numpy as np
import shapely
from matplotlib.colors import to_rgba_array
from matplotlib.transforms import Affine2D
from shapely.plotting import patch_from_polygon

from tlqg_pyomo.canvas import Scene, Style

_WALL, _UNEXPLORED = "#000000", "#8aa39e"
_COLOURS = (255 * to_rgba_array([_UNEXPLORED + "00", _UNEXPLORED, _WALL])).astype(np.uint8)
_MOST_PIXELS = 800  # along a side of a map's image; more cells are merged, and walls win


def draw(scene: Scene) -> None:
    """Walls and unexplored space, which includes all outside the map. Free cells stay clear."""
    if not (grid := scene.scenario.map.grid):
        return
    axes, view = scene.axes, shapely.box(*scene.box.ravel())
    size = np.array(grid.blocked.shape[::-1])
    outside = view - shapely.transform(shapely.box(0, 0, *size), lambda c: grid.to_points(c - 0.5))
    if outside:
        axes.add_artist(patch_from_polygon(outside, color=_UNEXPLORED, linewidth=0.5, zorder=0.4))

    corners = grid.to_cells(shapely.get_coordinates(view)) + 0.5
    low = np.floor(corners.min(axis=0)).clip(0, size - 1).astype(int)
    high = np.ceil(corners.max(axis=0)).clip(low + 1, size).astype(int)
    crop = np.s_[low[1] : high[1], low[0] : high[0]]
    kinds = 2 * grid.blocked[crop].view(np.uint8) - grid.unknown[crop]  # free, unexplored, wall
    merged = -(-max(kinds.shape) // _MOST_PIXELS)
    for axis in (0, 1):
        kinds = np.maximum.reduceat(kinds, np.arange(0, kinds.shape[axis], merged), axis)
    placed = Affine2D().scale(grid.cell).rotate(grid.origin[2]).translate(*grid.origin[:2])
    style: Style = {"origin": "lower", "transform": placed + axes.transData, "zorder": 0.5}
    axes.imshow(_COLOURS[kinds], extent=(low[0], high[0], low[1], high[1]), **style)
    axes.fill([], [], color=_WALL, label="wall")
    if (kinds == 1).any() or outside:
        axes.fill([], [], color=_UNEXPLORED, label="unexplored")
