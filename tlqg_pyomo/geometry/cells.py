"""The blocked cells of an occupancy grid, as polygons."""

from itertools import product

import numpy as np
import shapely
from scipy import ndimage

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.sweeps import at_both_ends
from tlqg_pyomo.geometry.world import Shape

_TILE = 256  # cells; polygons stop at the edges of tiles, so that work on one stays local
_RIM = 4  # cells


def cell_shapes(
    blocked: Array, resolution: float, origin: Array
) -> tuple[list[Shape], shapely.Polygon]:
    """Shapes for the blocked cells and a rim round the free ones, and the area inside that rim.

    Row 0 is the bottom, and `origin` is the x, y and yaw of the bottom left corner.
    """
    ((rows, columns),) = ndimage.find_objects((~blocked).view(np.uint8))
    grid = np.pad(blocked[rows, columns], _RIM, constant_values=True)
    return grid_shapes(grid, resolution, origin, (columns.start - _RIM, rows.start - _RIM))


def grid_shapes(
    grid: Array, resolution: float, origin: Array, corner: tuple[int, int] = (0, 0)
) -> tuple[list[Shape], shapely.Polygon]:
    """Shapes for the cells that are set in `grid` (rows, columns), and the grid's extent.

    `corner` is the column and row, counted from `origin`, of the grid's bottom left cell.
    """
    cos, sin = np.cos(origin[2]), np.sin(origin[2])

    def placed(points: Array) -> Array:
        return origin[:2] + resolution * (points + corner) @ np.array([[cos, sin], [-sin, cos]])

    tiles = product(range(0, grid.shape[0], _TILE), range(0, grid.shape[1], _TILE))
    polygons = np.concatenate([_outlines(grid, *tile) for tile in tiles])
    shapes = [Shape(p, 0.0, 1.01 * resolution) for p in shapely.transform(polygons, placed)]
    return shapes, shapely.transform(shapely.box(0, 0, *grid.shape[::-1]), placed)


def _outlines(grid: Array, bottom: int, left: int) -> Array:
    """One valid polygon for each group of a tile's set cells that share sides, in units of cells.

    Each ring begins at its lowest corner and runs anticlockwise. `Shape.pieces` depends on that,
    and with it the risks of stored plans.
    """
    tile = np.pad(grid[bottom : bottom + _TILE, left : left + _TILE], 1).view(np.int8)
    edges = np.vstack([_level_edges(tile), _level_edges(tile.T)[..., ::-1]]) + [bottom, left]
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(edges)))
    is_set = grid[*shapely.get_coordinates(shapely.point_on_surface(faces)).astype(int).T]
    rings, face = shapely.get_rings(faces[is_set], return_index=True)
    rings = shapely.transform(shapely.normalize(rings), np.fliplr)
    return shapely.polygons(rings, indices=face) if len(rings) else rings


def _level_edges(tile: Array) -> Array:
    """(count, 2, 2): the row and column of both ends of each straight edge between two rows."""
    sides = np.diff(tile, axis=0)  # 1 or -1 along an edge, by which side of it is set
    corners = np.argwhere(np.diff(sides, axis=1))
    return at_both_ends(corners)[sides[:, 1:][*corners[:-1].T] != 0]
