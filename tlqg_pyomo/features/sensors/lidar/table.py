"""What a scan tells at each pose of a lattice. It is worked out in tiles, as they are needed."""

import logging
import time

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar import scans
from tlqg_pyomo.features.sensors.lidar.field import Field
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.system.algebra import wrap

_TILE = 8  # nodes along a tile's side
_RAYS = 120  # that are cast all round from each node
_TILES_AT_ONCE = 16
_TASK = "working out what the lidar sees"
_QUIET_SECONDS = 3.0  # between two reports of progress


def _spline(offsets: Array) -> Array:
    """(..., 3): the quadratic B-spline's weights for the node before, the nearest and the next."""
    return np.stack([(0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2], -1)


class Table:
    """The information for a lidar at each node, and for each of some headings.

    A node stands for the poses round it. So it counts on a little less range and a narrower view
    than the lidar has, and a pose between nodes sees all that they do.
    """

    def __init__(self, field: Field, beams: Beams) -> None:
        self.field, self.beams = field, beams
        self.spacing = float(np.clip(beams.max_range / 14, field.cell, 6 * field.cell))
        self.reach = scans.TRUSTED_RANGE * beams.max_range - self.spacing
        view = abs(beams.last - beams.first)
        self.headings = 1 if beams.all_round else int(np.clip(6 * 2 * np.pi / view, 16, 48))
        size = np.array(field.grid.blocked.shape[::-1]) * field.cell / self.spacing
        self._nodes = _TILE * np.ceil(size / _TILE).astype(int)  # columns and rows
        self._known = np.zeros(self._nodes // _TILE, bool)  # for each tile
        # For each node, a matrix W for which W' W is its information. Tiles that are never written
        # to take up no memory.
        self._roots = np.zeros((*self._known.shape, _TILE, _TILE, self.headings, 3, 3), np.float16)

    def information(self, poses: Array) -> Array:
        """(..., 3, 3): the information at the lidar's own poses (..., 3), smooth between nodes."""
        at, near = self._place(poses), np.arange(-1, 2)
        nodes = np.rint(at).astype(int)
        weights, turns = _spline(at - nodes), near if self.headings > 1 else near[1:2]
        column, row, heading = (nodes[..., i, None, None, None] for i in range(3))
        W = self._lookup(column + near[:, None, None], row + near[:, None], heading + turns)
        shares = weights[..., 0, :, None, None] * weights[..., 1, None, :, None]
        shares = shares * (weights[..., 2, None, None, :] if self.headings > 1 else 1)
        W = (W * np.sqrt(shares)[..., None, None]).reshape(*poses.shape[:-1], -1, 3)
        return W.mT @ W

    def nearest_root(self, poses: Array) -> Array:
        """(..., 3, 3): a matrix W for which W' W is the information at the nearest node."""
        return self._lookup(*np.moveaxis(np.rint(self._place(poses)).astype(int), -1, 0))

    def _place(self, poses: Array) -> Array:
        """(..., 3): poses in units of the lattice. One that is not finite is put in a corner."""
        cells = self.field.grid.to_cells(poses[..., :2]) * (self.field.cell / self.spacing)
        turns = wrap(poses[..., 2:]) * (self.headings / (2 * np.pi))
        return np.nan_to_num(np.concatenate([np.clip(cells, 0, self._nodes - 1), turns], axis=-1))

    def _lookup(self, column: Array, row: Array, heading: Array) -> Array:
        column, row = np.clip(column, 0, self._nodes[0] - 1), np.clip(row, 0, self._nodes[1] - 1)
        across, up = np.broadcast_arrays(column // _TILE, row // _TILE)
        if (missing := ~self._known[across, up]).any():
            self._fill(np.unique(np.c_[across[missing], up[missing]], axis=0))
        place = across, up, column % _TILE, row % _TILE, heading % self.headings
        return self._roots[place].astype(float)

    def _fill(self, tiles: Array) -> None:
        """Work out these tiles (count, 2). If that takes long, the log shows how far it is."""
        within, said = np.indices((_TILE, _TILE)).transpose(1, 2, 0), time.monotonic()
        for done in range(0, len(tiles), _TILES_AT_ONCE):
            deadline.check(_TASK)
            if time.monotonic() > said + _QUIET_SECONDS:
                logging.getLogger("tlqg_pyomo").info("%s: %d%%", _TASK, 100 * done // len(tiles))
                said = time.monotonic()
            some = tiles[done : done + _TILES_AT_ONCE]
            cells = (_TILE * some[:, None, None] + within) * (self.spacing / self.field.cell)
            self._roots[*some.T] = self._roots_at(self.field.grid.to_points(cells))
            self._known[*some.T] = True

    def _roots_at(self, points: Array) -> Array:
        """(..., headings, 3, 3): the matrices W for a lidar at points (..., 2)."""
        beams, step = self.beams, 2 * np.pi / _RAYS
        roots, room = np.zeros((*points.shape[:-1], self.headings, 3, 3)), self.field.room(points)
        sees = (room > 0) & (room < self.reach)
        angles = step * np.arange(_RAYS)
        rows, _ = scans.seen_rows(self.field, beams, points[sees], angles, self.reach)
        shares = np.ones((1, _RAYS))  # (headings, rays): how much of each ray is in view
        if self.headings > 1:
            turn, middle = 2 * np.pi / self.headings, (beams.first + beams.last) / 2
            off = np.abs(wrap(angles - middle - turn * np.arange(self.headings)[:, None]))
            half = abs(beams.last - beams.first) / 2
            shares = np.clip((max(half - turn / 2, half / 2) - off) / step + 0.5, 0, 1)
        products = rows[..., :, None] * rows[..., None, :]
        summed = step / beams.spacing * shares @ products.reshape(len(rows), _RAYS, 18)
        summed = summed.reshape(len(rows), self.headings, 2, 3, 3)
        strength, directions = scans.strengths(beams, summed, self.field.cell)
        roots[sees] = np.sqrt(scans.with_floor(strength))[..., None] * directions
        return roots
