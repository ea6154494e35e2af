"""An occupancy grid: which cells are blocked, and which of those nobody has seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tlqg_pyomo.expressions.tape import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Its arrays are (rows, columns), with row 0 at the bottom."""

    blocked: Array
    unknown: Array  # the blocked cells that are no walls: unexplored space
    cell: float  # the side of one
    origin: Array  # x, y and yaw of the bottom left corner

    @cached_property
    def axes(self) -> Array:
        """(2, 2): its rows are the directions in which the column and the row grow."""
        cos, sin = np.cos(self.origin[2]), np.sin(self.origin[2])
        return np.array([[cos, sin], [-sin, cos]])

    def to_cells(self, points: Array) -> Array:
        """(..., 2): the column and row of points, in which a cell's centre has whole numbers."""
        return (points - self.origin[:2]) @ self.axes.T / self.cell - 0.5

    def to_points(self, cells: Array) -> Array:
        """The reverse of `to_cells`."""
        return self.origin[:2] + self.cell * (cells + 0.5) @ self.axes
