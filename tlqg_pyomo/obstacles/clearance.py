"""How far points are from the obstacles that stand still, for many points at once."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from tlqg_pyomo.obstacles.world import World
from tlqg_pyomo.system.tape import Array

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

    def make_room(self, points: Array, wanted: Array) -> tuple[Array, Array]:
        """Moves that take `points` (count, 2) towards the `wanted` (count,) distances from walls.

        Returns the moves (count, 2), and the distances after them. A point between two walls stops
        midway. No move more than doubles a point's distance, so none passes through a wall.
        """
        distance, nearest = self._tree.query(points, distance_upper_bound=wanted.max())
        moves, near = np.zeros(points.shape), np.flatnonzero((distance > 0) & (distance < wanted))
        before = distance[near]
        away = (points[near] - self.points[nearest[near]]) / before[:, None]
        probe = np.minimum(wanted[near] - before, before)
        beyond = self.distance(points[near] + probe[:, None] * away, wanted.max())
        step = np.clip((probe + beyond - before) / 2, 0, probe)
        moves[near], distance[near] = step[:, None] * away, before + step
        return moves, np.minimum(distance, wanted)


def walls_of(world: World, radius: float) -> Walls:
    """The walls of a world that has still obstacles. They are made once for each radius."""
    return world.still.remembered(("walls", radius), lambda: Walls(world, radius))
