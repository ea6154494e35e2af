"""How far points are from the obstacles that stand still, for many points at once."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.system.algebra import unit

_SPACING = 0.4  # ball radii between the points; a ball's distance is then at most 2% too large
_FEWEST, _MOST = 2_000, 200_000  # points, not counting the corners


class Walls:
    """The outlines of the still obstacles as a cloud of points, fine enough for a given ball.

    Distances are to the outline, so they are positive inside an obstacle too. They guide first
    guesses; whether a plan is clear is decided by `World.overlaps`.
    """

    def __init__(self, world: World, radius: float) -> None:
        outlines = np.array([shape.outline for shape in world.still.shapes], object)
        perimeter = float(shapely.length(outlines).sum())
        self.spacing = min(_SPACING * radius or np.inf, perimeter / _FEWEST)
        self.spacing = max(self.spacing, perimeter / _MOST)
        self.points = shapely.get_coordinates(shapely.segmentize(outlines, self.spacing))
        self._tree = KDTree(self.points, balanced_tree=False, compact_nodes=False)

    def distance(self, points: Array, enough: float) -> Array:
        """(count,): from each of `points` (count, 2) to the nearest wall, or `enough` if less."""
        return np.minimum(self._tree.query(points, distance_upper_bound=enough)[0], enough)

    def make_room(self, path: Array, wanted: Array) -> tuple[Array, Array]:
        """Sideways moves that take the points of `path` (count, 2) away from the walls.

        Returns the moves (count, 2), and the distances from the walls after them, up to `wanted`
        (count,). A point stops when it has that much room, or midway between two walls. No move is
        longer than the point's distance from the nearest wall, so none passes through one.
        """
        distance, nearest = self._tree.query(path, distance_upper_bound=wanted.max())
        moves, near = np.zeros(path.shape), np.flatnonzero((distance > 0) & (distance < wanted))
        points, before = path[near], distance[near]
        away = (points - self.points[nearest[near]]) @ [1, 1j]
        left = np.gradient(path, axis=0)[near] @ [1j, -1]
        aside = unit(np.angle(np.where(left == 0, away, left * np.sign((away * left.conj()).real))))
        probe = np.minimum(wanted[near] - before, before)
        beyond = self.distance(points + probe[:, None] * aside, wanted.max())
        tried = np.clip((probe + beyond - before) / 2, 0, probe)[:, None] * aside
        after = self.distance(points + tried, wanted.max())
        moves[near], distance[near] = tried * (after > before)[:, None], np.maximum(after, before)
        return moves, np.minimum(distance, wanted)


def walls_of(world: World, radius: float) -> Walls:
    """The `Walls` for a ball of this radius, cached. The world must have a still obstacle."""
    return world.still.remembered(("walls", radius), lambda: Walls(world, radius))
