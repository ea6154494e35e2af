"""A ROS map as an array of cells, and shortest ways across it. The planner's own are not used."""

import base64
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

import tlqg_pyomo as tlqg

SPACING = 0.1  # between the lattice's nodes, in metres


@dataclass(frozen=True, eq=False)
class Grid:
    """`blocked[i, j]` is the cell that is i along the map's x axis and j along its y axis."""

    blocked: np.ndarray
    resolution: float
    corner: np.ndarray  # (2,): where cell (0, 0) begins
    axes: np.ndarray  # (2, 2): the map's x and y axes, as rows

    @classmethod
    def read(cls, path: Path) -> "Grid":
        """The cells that the planner reads from this map, in a frame of blocked ones."""
        stored = tlqg.load_scenario("office", {"map": str(path.resolve())}).content["map"]
        if "cells" not in stored:
            raise tlqg.ScenarioError(f"{path}: not a ROS map; give a map_server YAML file")
        bits = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(stored["cells"])), "B"))
        blocked = bits[: np.prod(stored["size"])].reshape(stored["size"]).T.astype(bool)
        (*origin, yaw), resolution = stored["origin"], stored["resolution"]
        axes = np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
        corner = origin - resolution * axes.sum(axis=0)
        return cls(np.pad(blocked, 1, constant_values=True), resolution, corner, axes)

    def centres(self, cells: np.ndarray) -> np.ndarray:
        """The positions (..., 2) of the middles of cells (..., 2)."""
        return self.corner + self.resolution * (cells + 0.5) @ self.axes

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The cells (..., 2) that hold points (..., 2). Outside the map, that is the frame."""
        cells = ((points - self.corner) @ (self.axes.T / self.resolution)).astype(int)
        return cells.clip(0, np.subtract(self.blocked.shape, 1))


class Lattice:
    """Evenly spaced nodes at least `clearance` from every wall, joined to their neighbours."""

    def __init__(self, grid: Grid, clearance: float) -> None:
        every = max(1, round(SPACING / grid.resolution))
        to_wall = grid.resolution * (ndimage.distance_transform_edt(~grid.blocked) - 0.5)
        usable = to_wall[::every, ::every] >= clearance
        self.nodes = grid.centres(every * np.argwhere(usable))

        # The frame is never usable, so a shift by one that wraps round joins nothing.
        number = np.where(usable, usable.cumsum().reshape(usable.shape) - 1, -1)
        shifts = (1, -1), (1, 0), (1, 1), (0, 1)
        neighbours = np.array([np.roll(number, shift, (0, 1))[usable] for shift in shifts])
        direction, node = np.nonzero(neighbours >= 0)
        lengths = every * grid.resolution * np.linalg.norm(shifts, axis=1)[direction]
        size = len(self.nodes)
        self._edges = coo_array(
            (lengths, (node, neighbours[direction, node])), (size, size)
        ).tocsr()

    def nearest(self, point: np.ndarray) -> int:
        return int(((self.nodes - point) ** 2).sum(axis=1).argmin())

    def distances(self, point: np.ndarray) -> np.ndarray:
        """The length of the shortest way from `point` to each node; infinite if there is none."""
        return dijkstra(self._edges, directed=False, indices=self.nearest(point))

    def way(self, start: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """(count, 2): the nodes of the shortest way, between `start` and `goal` themselves."""
        _, onward = dijkstra(self._edges, False, self.nearest(goal), return_predecessors=True)
        points, node = [start], onward[self.nearest(start)]
        while node >= 0:
            points.append(self.nodes[node])
            node = onward[node]
        return np.array([*points, goal])
