"""A roadmap on a square lattice, for worlds with too many corners for a visibility graph.

Every route on it is wide enough for the ball. It may miss a gap that leaves the ball less than
about one lattice spacing to spare, so only a visibility graph can show that there is no route.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.clearance import Walls
from tlqg_pyomo.geometry.roadmap import Roadmap

_NEIGHBOURS = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])
_TOUCHING = np.ones((3, 3), bool)
_BLOCKED = 1e6  # the toll where the ball does not fit; finite, so that sums can be compared
_SHORTCUTS = 32  # points of a trail between which straight lines are tried
_APART = 0.04  # of the shortest route's length, by which an alternative must leave earlier ones
_LONGEST = 2.0  # times the shortest route's cost, for an alternative


class Lattice:
    """The points of `box` (low and high corner), `spacing` apart, at which a ball fits.

    An edge costs its length times a toll. That is 1 at `room` or more from the walls, and rises to
    1 + `crowding` where the ball would touch them. A lattice knows no start or goal, so that one
    serves every trip in its world.
    """

    def __init__(
        self, walls: Walls, box: Array, spacing: float, radius: float, room: float, crowding: float
    ) -> None:
        self.walls, self.spacing, self.radius = walls, spacing, radius
        self._origin = box[0] - spacing  # a rim of blocked points spares all tests for the edge
        shape = (np.ptp(box, axis=0) // spacing).astype(int) + 3
        # With this much at both ends of an edge, the ball clears the walls all along it.
        least = math.sqrt(radius**2 + spacing**2 / 2 + walls.spacing**2 / 4)
        points = (walls.points - self._origin) / spacing
        clearance = spacing * _distances(points, shape, max(room, least) / spacing)
        fits = np.pad(clearance[1:-1, 1:-1] >= least, 1)
        nearness = np.clip((room - clearance) / (room - radius), 0, 1)
        self._toll = np.where(fits, 1 + crowding * nearness**3, _BLOCKED)

        places = np.flatnonzero(fits)
        self.nodes = self._points(places)
        self.parts = ndimage.label(fits, _TOUCHING)[0].ravel()[places]  # connected if equal
        self.graph = self._edges(places)
        groups = ndimage.label(~fits)[0].ravel()
        member = np.zeros(groups.max() + 1, int)
        member[groups] = np.arange(len(groups))
        self.islands = self._points(member[2:])  # 0 is the free space, and 1 holds the rim

    def _points(self, places: Array) -> Array:
        return self._origin + self.spacing * np.column_stack(np.divmod(places, self._toll.shape[1]))

    def _edges(self, places: Array) -> csr_array:
        """Eight edges from each node. One to a blocked point leads back to the node instead."""
        toll, number = self._toll.ravel(), np.full(self._toll.size, -1, np.int32)
        number[places] = own = np.arange(len(places), dtype=np.int32)
        beside = places[:, None] + _NEIGHBOURS @ [self._toll.shape[1], 1]
        costs = (toll[places, None] + toll[beside]) * (self.spacing / 2 * np.hypot(*_NEIGHBOURS.T))
        ends = np.where(number[beside] < 0, own[:, None], number[beside])
        rows = 8 * np.arange(len(own) + 1, dtype=np.int32)
        return csr_array((costs.ravel(), ends.ravel(), rows), shape=(len(own),) * 2)

    def step_costs(self, points: Array) -> Array:
        """(count - 1,): the cost of each edge along neighbouring nodes (count, 2)."""
        tolls = self._toll[tuple(np.rint((points - self._origin) / self.spacing).astype(int).T)]
        return np.hypot(*np.diff(points, axis=0).T) * (tolls[:-1] + tolls[1:]) / 2

    def line_costs(self, start: Array, ends: Array) -> Array:
        """(count,): the length times the mean toll of the lines from `start` to `ends`."""
        lengths = np.hypot(*(ends - start).T)
        samples = int(1.5 * lengths.max() / self.spacing) + 1
        shares = (np.arange(samples) + 0.5) / samples
        first, spans = (start - self._origin) / self.spacing + 0.5, (ends - start) / self.spacing
        i, j = ((first[axis] + spans[:, axis, None] * shares).astype(int) for axis in (0, 1))
        return lengths * self._toll[i, j].mean(axis=1)

    def leads_to(self, point: Array, node: int) -> bool:
        """Whether the ball can go straight from `point` to a node close beside it."""
        if math.dist(point, self.nodes[node]) > 3 * self.spacing:
            return False
        least = max(self.radius, self.spacing / 4)
        return self.walls.distance(np.linspace(point, self.nodes[node], 13), least).min() >= least


def _distances(points: Array, shape: Array, enough: float) -> Array:
    """For each whole-numbered place in a grid, the distance to the nearest of `points` (count, 2).

    It is exact up to `enough`, and no less than that beyond: each point marks the places round it.
    """
    reach = math.ceil(enough - 0.5)
    points = points[((points > -reach - 0.5) & (points < shape + reach - 0.5)).all(axis=1)]
    cells, padded = np.rint(points).astype(int), shape + 4 * reach
    places, offsets = (cells + 2 * reach) @ [padded[1], 1], np.arange(-reach, reach + 1)
    across, along = ((cells - points).T[:, None] + offsets[:, None]) ** 2
    squares = np.full(padded.prod(), (1.001 * enough) ** 2)
    for i, row in zip(offsets, across):
        for j, column in zip(offsets, along):
            np.minimum.at(squares, places + (i * padded[1] + j), row + column)
    return np.sqrt(squares.reshape(padded)[2 * reach : -2 * reach, 2 * reach : -2 * reach])


class LatticeRoadmap(Roadmap):
    """Routes on a lattice. Each of `stops` (count, 2) is moved to the nearest node in reach."""

    def __init__(self, lattice: Lattice, stops: Array) -> None:
        self._lattice, places = lattice, lattice.nodes @ [1, 1j]
        start = np.abs(places - complex(*stops[0])).argmin()
        in_reach = np.flatnonzero(lattice.parts == lattice.parts[start])
        places = places[in_reach]
        self.stop_nodes = in_reach[[np.abs(places - complex(*stop)).argmin() for stop in stops]]
        super().__init__(lattice.nodes, lattice.graph, self.stop_nodes, lattice.islands)

    def _straightened(self, trail: list[int]) -> Array:
        """Lines replace the parts of the trail that cost no less, so the route keeps its room."""
        points = self.nodes[trail]
        spent = np.r_[0, np.cumsum(self._lattice.step_costs(points))]
        stride, kept = len(points) // _SHORTCUTS + 1, [0]
        while (i := kept[-1]) < len(points) - 1:
            ahead = np.r_[i + 1 : len(points) - 1 : stride, len(points) - 1]
            costs = self._lattice.line_costs(points[i], points[ahead])
            saving = spent[ahead] - spent[i] - costs + 1e-3 * self._lattice.spacing * (ahead - i)
            kept.append(int(ahead[np.argmax(saving) if saving.max() > 0 else 0]))
        return points[kept]

    def _ways_round(self) -> Iterator[Array]:
        """Each is the cheapest route through some node that is far from all earlier routes."""
        (from_start, before), (to_goal, after) = self._tree(0), self._tree(1)
        total = from_start + to_goal
        least = total.min()
        via = np.flatnonzero((total <= _LONGEST * least) & (before >= 0) & (after >= 0))
        # A node at which the route turns sharply is on a mere excursion from a better route.
        here = self.nodes[via]
        back, on = self.nodes[before[via]] - here, self.nodes[after[via]] - here
        via = via[np.abs(back + on).sum(axis=1) < self._lattice.spacing / 2]
        via = via[np.argsort(total[via], kind="stable")]

        trail, route = self._trail(0, int(self.stop_nodes[1])), self.through([0, 1])
        apart = max(_APART * least, 3 * self._lattice.spacing)
        assert route is not None
        while True:
            yield route
            near = KDTree(self.nodes[trail]).query(self.nodes[via], distance_upper_bound=apart)[0]
            if not len(via := via[np.isinf(near)]):
                return
            there, onward = self._trail(0, int(via[0])), self._trail(1, int(via[0]))[::-1]
            trail = there + onward
            route = np.vstack([self._straightened(there), self._straightened(onward)[1:]])
