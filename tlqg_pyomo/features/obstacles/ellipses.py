"""The minimum-volume ellipse round an inflated obstacle, for the paper's barrier."""

from dataclasses import dataclass

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.world import Shape


@dataclass(frozen=True, eq=False)
class Ellipse:
    centre: Array
    axes: Array  # (2, 2): each row runs from the centre to the end of a half axis, the minor first

    @property
    def matrix(self) -> Array:
        """E, such that (p - centre)' E (p - centre) <= 1 inside."""
        return np.linalg.inv(self.axes.T @ self.axes)


def enclosing_ellipse(points: Array) -> Ellipse:
    """The least ellipse round `points` (count, 2), by Titterington's iteration on their weights."""
    middle, size = points.mean(axis=0), np.ptp(points, axis=0).max()
    lifted = np.c_[(points - middle) / size, np.ones(len(points))]
    weights = np.full(len(points), 1 / len(points))
    for _ in range(5000):
        leverage = (lifted @ np.linalg.inv(lifted.T * weights @ lifted) * lifted).sum(axis=1)
        if leverage.max() < 3.001:
            break
        weights *= leverage / 3
    centre = weights @ (points - middle)
    offsets = points - middle - centre
    values, vectors = np.linalg.eigh(offsets.T * weights @ offsets)
    growth = ((offsets @ vectors) ** 2 / values).sum(axis=1).max()  # so that every point is inside
    return Ellipse(middle + centre, (vectors * np.sqrt(values * growth)).T)


def inflated_ellipse(shape: Shape, radius: float) -> Ellipse:
    """The ellipse round `shape` grown by a ball's `radius`."""
    hull = shape.geometry.convex_hull
    grown = max(shape.radius + radius, 1e-3 * hull.length) / np.cos(np.pi / 16)
    return enclosing_ellipse(shapely.get_coordinates(hull.buffer(grown, quad_segs=4))[:-1])
