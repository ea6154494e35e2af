"""The blocked cells of an occupancy grid, as polygons."""

import numpy as np
import shapely
from scipy import ndimage

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.world import Shape

_TILE = 256  # cells; polygons stop at the edges of tiles, so that work on one stays local


def cell_shapes(
    blocked: Array, resolution: float, origin: Array
) -> tuple[list[Shape], shapely.Polygon]:
    """Shapes for the blocked cells and a rim round the free ones, and the area inside that rim.

    Row 0 is the bottom, and `origin` is the x, y and yaw of the bottom left corner.
    """
    rows, columns = (np.flatnonzero(~blocked.all(axis=axis)) for axis in (1, 0))
    rim = 4
    grid = np.pad(
        blocked[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], rim, constant_values=True
    )
    return grid_shapes(grid, resolution, origin, (columns[0] - rim, rows[0] - rim))


def grid_shapes(
    grid: Array, resolution: float, origin: Array, corner: tuple[int, int] = (0, 0)
) -> tuple[list[Shape], shapely.Polygon]:
    """Shapes for the cells that are set in `grid` (rows, columns), and the grid's extent.

    `corner` is the column and row, counted from `origin`, of the grid's bottom left cell.
    """
    cos, sin = np.cos(origin[2]), np.sin(origin[2])

    def placed(points: Array) -> Array:
        return origin[:2] + resolution * (points + corner) @ np.array([[cos, sin], [-sin, cos]])

    polygons = []
    for top in range(0, grid.shape[0], _TILE):
        for left in range(0, grid.shape[1], _TILE):
            polygons += _outlines(grid[top : top + _TILE, left : left + _TILE], left, top)
    shapes = [Shape(p, 0.0, 1.01 * resolution) for p in shapely.transform(polygons, placed)]
    return shapes, shapely.transform(shapely.box(0, 0, *grid.shape[::-1]), placed)


def _outlines(tile: Array, left: int, bottom: int) -> list[shapely.Polygon]:
    """One valid polygon for each group of set cells that share sides, in units of cells.

    Along a grid line, the outlines' corners pair up into edges: first with second, third with
    fourth. So sorting the corners by row gives the level edges, and by column the upright ones.
    """
    groups = np.pad(ndimage.label(tile)[0], 1)
    filled = groups > 0
    changes = filled[1:] ^ filled[:-1]
    is_corner = changes[:, 1:] ^ changes[:, :-1]
    is_pinch = changes[:, 1:] & changes[:, :-1] & (filled[1:, 1:] ^ filled[1:, :-1])
    y, x = np.nonzero(is_corner | is_pinch)
    if not len(x):
        return []
    y, x = np.repeat([y, x], 1 + is_pinch[y, x], axis=1)  # two outlines turn where cells meet

    # At such a pinch, the outlines keep two groups apart, and within one group two holes.
    south_west, south_east = groups[y, x], groups[y, x + 1]
    north_west, north_east = groups[y + 1, x], groups[y + 1, x + 1]
    left_turns_up = np.where(south_west > 0, south_west == north_east, south_east != north_west)
    number = np.arange(len(x))
    by_column = np.lexsort((np.where(left_turns_up, -number, number), y, x))
    above_or_below = np.empty_like(number)
    above_or_below[by_column] = by_column[number ^ 1]

    order, ring_of = _cycles(above_or_below.tolist())
    rings = shapely.linearrings(np.c_[x + left, y + bottom][order], indices=ring_of)
    lowest = order[np.flatnonzero(np.diff(ring_of, prepend=-1))]
    group_of = np.maximum(north_east, south_east)[lowest] - 1
    by_group = np.argsort(group_of, kind="stable")  # a group's shell comes before its holes
    return list(shapely.polygons(rings[by_group], indices=group_of[by_group]))


def _cycles(above_or_below: list[int]) -> tuple[Array, Array]:
    """The corners in order round each ring, and the number of the ring that each belongs to.

    Corners 2i and 2i + 1 share a level edge, and `above_or_below` gives the upright edge's far end.
    """
    order: list[int] = []
    ring_of: list[int] = []
    walked, rings = [False] * (len(above_or_below) // 2), 0
    for corner in range(0, len(above_or_below), 2):
        if walked[corner // 2]:
            continue
        while not walked[corner // 2]:
            walked[corner // 2] = True
            order += corner, corner ^ 1
            corner = above_or_below[corner ^ 1]
        ring_of += [rings] * (len(order) - len(ring_of))
        rings += 1
    return np.array(order), np.array(ring_of)
