"""The walls that a lidar can match, as a signed distance field on a grid."""

import functools
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy import ndimage

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.grid import Grid
from tlqg_pyomo.geometry.world import Shape

_RIM = 4  # cells round a map, since all outside it is blocked
_SMOOTHING = 2.0  # cells. A slanted wall is a staircase, whose own normals would tell a place on it
_CELLS_IN_RANGE, _CELLS_ACROSS = 70, (400, 2000)  # for a grid that has to be made, without a map


def grid_with(grid: Grid | None, shapes: list[Shape], reach: float) -> Grid:
    """A map's grid with a rim, and with `shapes` drawn in as walls.

    Without a map, the grid is made to hold the shapes and all places within `reach` of them.
    """
    if grid:
        origin = np.r_[grid.to_points(np.full(2, -_RIM - 0.5)), grid.origin[2]]
        blocked = np.pad(grid.blocked, _RIM, constant_values=True)
        grid = Grid(blocked, np.pad(grid.unknown, _RIM, constant_values=True), grid.cell, origin)
    else:
        low, high = shapely.total_bounds([shape.outline for shape in shapes]).reshape(2, 2)
        across = (high - low).max()
        cell = min(reach / _CELLS_IN_RANGE, max(across, reach) / _CELLS_ACROSS[0])
        cell, margin = max(cell, (across + 2 * reach) / _CELLS_ACROSS[1]), 1.05 * reach
        empty = np.zeros(np.ceil((high - low + 2 * margin) / cell).astype(int)[::-1], bool)
        grid = Grid(empty, empty.copy(), cell, np.r_[low - margin, 0])
    for shape in shapes:
        # A shape that is thinner than a cell must still stop a beam.
        thin = shape.outline.buffer(-grid.cell / 2).is_empty
        outline = shape.outline.buffer(0.71 * grid.cell) if thin else shape.outline
        corners = grid.to_cells(shapely.get_coordinates(outline))
        ends = np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0)) + 1
        (left, bottom), (right, top) = np.clip(ends, 0, grid.blocked.shape[::-1]).astype(int)
        centres = grid.to_points(np.stack(np.meshgrid(range(left, right), range(bottom, top)), -1))
        inside = shapely.contains_xy(outline, centres[..., 0], centres[..., 1])
        grid.blocked[bottom:top, left:right] |= inside
        grid.unknown[bottom:top, left:right] &= ~inside
    return grid


def field_of(grid: Grid) -> "Field":
    """The field of a grid. Equal grids share one, with all that has been worked out on it."""
    packed = zlib.compress(np.packbits([grid.blocked, grid.unknown]).tobytes(), 1)
    return _shared(packed, grid.blocked.shape, grid.cell, tuple(grid.origin))


@functools.lru_cache(maxsize=3)
def _shared(packed: bytes, shape: tuple[int, ...], cell: float, origin: tuple[float]) -> "Field":
    bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8)).view(bool)
    blocked, unknown = bits[: 2 * np.prod(shape)].reshape(2, *shape)
    return Field(Grid(blocked, unknown, cell, np.array(origin)))


class Field:
    """Its arrays are made on first use. Points and lengths are in the world's own units."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.cell = grid, grid.cell
        self.tables: dict[object, Any] = {}  # a `Table` for each lidar's beams

    def __reduce__(self) -> tuple[object, ...]:
        return field_of, (replace(self.grid),)

    @functools.cached_property
    def _distance(self) -> Array:
        """From each cell's centre to the nearest wall's face, in cells; negative inside a wall."""
        wall = self.grid.blocked
        outside, inside = (ndimage.distance_transform_edt(a).astype("f4") for a in (~wall, wall))
        return np.where(wall, 0.5 - inside, outside - 0.5)

    @functools.cached_property
    def _smooth(self) -> Array:
        return ndimage.gaussian_filter(self._distance, 0.6)

    @functools.cached_property
    def _normals(self) -> Array:
        """(cells, 2): the slope of the smoothed distance, along the world's axes."""
        by_row, by_column = np.gradient(ndimage.gaussian_filter(self._distance, _SMOOTHING))
        return np.c_[by_column.ravel(), by_row.ravel()] @ self.grid.axes.astype(np.float32)

    @functools.cached_property
    def _near_wall(self) -> Array:
        return ndimage.maximum_filter(self.grid.blocked & ~self.grid.unknown, 5).ravel()

    def _nearest(self, column: Array, row: Array) -> Array:
        """The flat index of the nearest cell."""
        rows, columns = self.grid.blocked.shape
        row = np.minimum(np.maximum(row + 0.5, 0), rows - 1).astype(np.intp)
        return row * columns + np.minimum(np.maximum(column + 0.5, 0), columns - 1).astype(np.intp)

    def _cell_of(self, points: Array) -> Array:
        cells = self.grid.to_cells(points)
        return self._nearest(cells[..., 0], cells[..., 1])

    def covers(self, points: Array) -> Array:
        """(...): whether points (..., 2) are on the grid. Beams can be cast from beyond it too."""
        cells = self.grid.to_cells(points)
        return np.min((cells >= 0) & (cells < self.grid.blocked.shape[::-1]), axis=-1)

    def room(self, points: Array) -> Array:
        """(...): roughly how far points (..., 2) are from the walls; negative inside one."""
        return self.cell * self._distance.ravel()[self._cell_of(points)]

    def is_near_wall(self, points: Array) -> Array:
        """(...): whether a real wall is within two cells, and not only unexplored space."""
        return self._near_wall[self._cell_of(points)]

    def distance(self, points: Array) -> tuple[Array, Array]:
        """The signed distance (...) of points (..., 2) from the walls, and its slope (..., 2)."""
        rows, columns = self.grid.blocked.shape
        cells = np.clip(self.grid.to_cells(points), 0, [columns - 1.001, rows - 1.001])
        corner = cells.astype(np.intp)
        right, up = cells[..., 0] - corner[..., 0], cells[..., 1] - corner[..., 1]
        at, values = corner[..., 1] * columns + corner[..., 0], self._smooth.ravel()
        a, b, c, d = values[at], values[at + 1], values[at + columns], values[at + columns + 1]
        below, above = a + right * (b - a), c + right * (d - c)
        slope = np.stack([b - a + up * (d - c - b + a), above - below], axis=-1)
        return self.cell * (below + up * (above - below)), slope @ self.grid.axes

    def normals(self, ends: Array, directions: Array) -> Array:
        """(..., 2): the unit normal of the wall on which each beam ends; 0 if it has no clear one.

        It is taken a little before the end, since the slope turns round within a thin wall.
        """
        slope = self._normals[self._cell_of(ends - 1.5 * self.cell * directions)]
        size = np.hypot(slope[..., 0], slope[..., 1])[..., None]
        return slope / np.maximum(size, 0.2) * (size > 0.2)

    def cast(self, origins: Array, directions: Array, reach: float | Array) -> tuple[Array, Array]:
        """Follow beams from `origins` (..., 2) along unit `directions` (..., 2), which broadcast.

        `reach` is how far to follow them: one length for all, or (...) one for each.
        Returns their ranges, which are infinite beyond that, and whether each ends on a wall and
        not on nothing or on unexplored space.
        Each step is as long as the room that the beam has, so ranges are right to about a cell.
        """
        starts, steps = self.grid.to_cells(origins), directions @ self.grid.axes.T
        starts, steps = np.broadcast_arrays(starts, steps)
        shape, distance = starts.shape[:-1], self._distance.ravel()
        most = np.broadcast_to(reach / self.cell, shape).ravel()
        # A column for each beam that still flies: its start, its direction and its reach, in cells.
        beams = np.vstack([starts.reshape(-1, 2).T, steps.reshape(-1, 2).T, most], dtype=np.float32)
        ranges, on_wall = np.full(beams.shape[1], np.inf), np.zeros(beams.shape[1], bool)
        flying, gone = np.arange(len(ranges)), np.zeros(len(ranges), np.float32)
        while len(flying):
            at = self._nearest(beams[0] + gone * beams[2], beams[1] + gone * beams[3])
            room = distance[at]
            if (ended := room < 0).any():
                ranges[flying[ended]] = self.cell * (gone[ended] - 0.3)
                on_wall[flying[ended]] = self._near_wall[at[ended]] & (gone[ended] > 0)
            gone += np.maximum(room - 0.5, 0.7)
            if not (goes_on := ~ended & (gone <= beams[4])).all():
                flying, gone, beams = flying[goes_on], gone[goes_on], beams[:, goes_on]
        return ranges.reshape(shape), on_wall.reshape(shape)
