"""Graphs of the free space, the distinct routes through them, and the exact kind of graph."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.sweeps import at_both_ends
from tlqg_pyomo.geometry.world import World

_PAIRS = 30_000  # sight lines to test; on a large map each corner looks only at its nearest


def length(route: Array) -> float:
    """The length of the polyline through the points (count, 2)."""
    return float(np.linalg.norm(np.diff(route, axis=0), axis=1).sum())


class Roadmap(ABC):
    """Routes between numbered stops, along a graph whose `nodes` (count, 2) are free places.

    A route is a polyline (count, 2). Stop 0 is the start and stop 1 the goal. `graph` holds each
    edge's cost in both directions, `stop_nodes` the node of each stop, and `islands` (count, 2) a
    point in each obstacle that can be passed on either side.
    """

    def __init__(self, nodes: Array, graph: csr_array, stop_nodes: Array, islands: Array) -> None:
        self.nodes, self._graph, self._stop_nodes = nodes, graph, stop_nodes
        self._islands = islands @ [1, 1j]
        self._trees: dict[int, tuple[Array, Array]] = {}

    @abstractmethod
    def _straightened(self, trail: list[int]) -> Array:
        """A route along these nodes, with straight lines in place of needless corners."""

    @abstractmethod
    def _ways_round(self) -> Iterator[Array]:
        """Routes from start to goal, the shorter ones first. Some may pass the islands alike."""

    def alternatives(self) -> Iterator[Array]:
        """Routes from start to goal on different sides of the obstacles, the shorter ones first."""
        sides = set()
        for route in self._ways_round():
            if (side := self.side(route)) not in sides:
                sides.add(side)
                yield route

    def _tree(self, stop: int) -> tuple[Array, Array]:
        """For each node, the least cost from this stop, and the node before it on that way."""
        if stop not in self._trees:
            self._trees[stop] = dijkstra(self._graph, True, self._stop_nodes[stop], True)
        return self._trees[stop]

    def _trail(self, stop: int, node: int) -> list[int]:
        """The nodes on the cheapest way from a stop to a node that it can reach."""
        trail, previous = [node], self._tree(stop)[1]
        while (node := previous.item(node)) >= 0:
            trail.append(node)
        return trail[::-1]

    def _leg(self, first: int, last: int) -> Array | None:
        if first > last:  # most legs touch the start or the goal, so two trees serve them all
            back = self._leg(last, first)
            return None if back is None else back[::-1]
        node = int(self._stop_nodes[last])
        is_reached = np.isfinite(self._tree(first)[0][node])
        return self._straightened(self._trail(first, node)) if is_reached else None

    def through(self, stops: Sequence[int]) -> Array | None:
        """The shortest route that visits these stops in order, if there is one."""
        parts = [self.nodes[self._stop_nodes[stops[0]]]]
        for first, last in zip(stops, stops[1:]):
            if (leg := self._leg(first, last)) is None:
                return None
            parts.append(leg[1:])
        return np.vstack(parts)

    def side(self, route: Array) -> bytes:
        """A key that two routes between the same ends share if they pass each island alike.

        It holds how often the route, closed by a straight line, winds round each island.
        """
        loop = np.vstack([route, route[0]]) @ [1, 1j] - self._islands[:, None]
        turns = np.angle(loop[:, 1:] * loop[:, :-1].conj()).sum(axis=1) / (2 * np.pi)
        return np.round(turns).astype(np.int8).tobytes()


def free_space(world: World, region: shapely.Polygon, radius: float) -> list[shapely.Polygon]:
    """The connected parts of `region` in which the centre of a ball may be.

    Arcs are cut a little short, so a gap that the ball fits through is never closed.
    """

    def parts() -> list[shapely.Polygon]:
        tiny = 1e-6 * np.sqrt(region.area)
        grown = [
            s.geometry.buffer(max(radius + s.radius, tiny), quad_segs=4 if s.radius else 2)
            for s in world.shapes
        ]
        smoothing = min(0.5 * max((s.slack for s in world.shapes), default=0), 0.2 * radius)
        free = (region - shapely.union_all(grown)).simplify(smoothing)
        return [part for part in shapely.get_parts(free) if part.area > 0]

    return world.remembered(("free space", region.wkb, radius), parts)


class VisibilityGraph(Roadmap):
    """Joins the corners of `free` that see each other, so it finds every gap, however tight.

    `stops` (count, 2) that are not in `free` are moved to its nearest point.
    """

    def __init__(self, free: shapely.Polygon, stops: Array) -> None:
        self._free = free.buffer(1e-7 * np.sqrt(free.area), join_style="mitre")
        shapely.prepare(self._free)
        stops = shapely.get_coordinates(shapely.shortest_line(free, shapely.points(stops)))[::2]
        corners = [_jutting(ring) for ring in shapely.get_rings(shapely.orient_polygons(free))]
        nodes = np.vstack([stops, *corners])
        islands = [shapely.Polygon(ring).point_on_surface().coords[0] for ring in free.interiors]

        a, b = _pairs_to_test(nodes, len(stops))
        seen = self.sees(nodes[a], nodes[b])
        a, b = np.r_[a[seen], b[seen]], np.r_[b[seen], a[seen]]
        lengths = np.linalg.norm(nodes[a] - nodes[b], axis=1) + 1e-12
        graph = coo_array((lengths, (a, b)), shape=(len(nodes),) * 2).tocsr()
        super().__init__(nodes, graph, np.arange(len(stops)), np.reshape(islands, (-1, 2)))

    def sees(self, a: Array, b: Array) -> Array:
        """Whether each straight line from `a` to `b` (count, 2) stays in the free space."""
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(a, b), axis=1))
        return shapely.covers(self._free, lines) | (a == b).all(axis=-1)

    def _straightened(self, trail: list[int]) -> Array:
        points, kept = self.nodes[trail], [0]
        while (i := kept[-1]) < len(points) - 1:
            seen = self.sees(points[i], points[i + 1 :])
            kept.append(i + 1 + int(np.flatnonzero(seen).max(initial=0)))
        return points[kept]

    def _ways_round(self) -> Iterator[Array]:
        total = self._tree(0)[0] + self._tree(1)[0]
        for node in np.argsort(total, kind="stable")[: np.isfinite(total).sum()].tolist():
            trail = self._trail(0, node) + self._trail(1, node)[-2::-1]
            if len(set(trail)) == len(trail):
                yield self.nodes[trail]


def _pairs_to_test(nodes: Array, stops: int) -> tuple[Array, Array]:
    """The two ends of each edge worth testing. The first `stops` nodes are paired with all."""
    count, tree = len(nodes), KDTree(nodes)
    nearest = tree.query(nodes, min(count, max(12, _PAIRS // count)))[1]
    # A triangulation's edges bridge the open spaces between clusters of corners.
    bridges = shapely.delaunay_triangles(shapely.multipoints(nodes), only_edges=True)
    pairs = [
        np.c_[np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()],
        np.argwhere(np.ones((stops, count))),
        at_both_ends(np.arange(count)),
        tree.query(shapely.get_coordinates(bridges))[1].reshape(-1, 2),
    ]
    a, b = np.divmod(np.unique(np.sort(np.vstack(pairs), axis=1) @ [count, 1]), count)
    return a[a != b], b[a != b]


def _jutting(ring: shapely.LinearRing) -> Array:
    """The corners that stick out into the free space, which lies to the ring's left."""
    points = shapely.get_coordinates(ring)[:-1]
    before, after = points - np.roll(points, 1, axis=0), np.roll(points, -1, axis=0) - points
    return points[before[:, 0] * after[:, 1] < before[:, 1] * after[:, 0]]
