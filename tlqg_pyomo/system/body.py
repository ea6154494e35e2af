"""The robot's body: where its points lie in the world, and the shapes that stand for a polygon.

A body's *points* are (forward, left) of the robot's position.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely.ops import polylabel

from tlqg_pyomo.expressions.tape import FLOATS, Array, maths_of

# The model has rows for each corner of each convex part, so it gets few of both.
_MOST_PARTS, _MOST_CORNERS = 5, 8
_SLIGHT = 0.01  # of the polygon's diagonal: a dent or a bevel so small is not worth more rows
_MOST_BALLS = 4  # along either axis of a cover


def arms(points: Array, heading: Array) -> Array:
    """(..., count, 2): `points` (..., count, 2), turned by headings (...) into the world's axes.

    The heading may be one symbol instead.
    """
    if (heading := np.asarray(heading)).dtype == object:
        maths = maths_of(heading.item()) or FLOATS
        cos, sin = (np.array([maths[name](heading.item())]) for name in ("cos", "sin"))
    else:
        cos, sin = np.cos(heading)[..., None], np.sin(heading)[..., None]
    forward, left = points[..., 0], points[..., 1]
    return np.stack([cos * forward - sin * left, sin * forward + cos * left], axis=-1)


@dataclass(frozen=True, eq=False)
class Footprint:
    """A body that is a polygon."""

    polygon: shapely.Polygon

    @cached_property
    def corners(self) -> Array:
        """(count, 2): of the polygon itself, in order."""
        return _corners(self.polygon)

    @cached_property
    def _diagonal(self) -> float:
        return float(np.hypot(*np.ptp(self.corners, axis=0)))

    @cached_property
    def exact_parts(self) -> list[Array]:
        """The corners of convex polygons whose union is the polygon."""
        return [*map(_corners, _convex_parts(self.polygon, 1e-9 * self._diagonal, math.inf))]

    @cached_property
    def parts(self) -> list[Array]:
        """The corners of a few simple convex polygons, whose union contains the polygon."""
        slight = _SLIGHT * self._diagonal
        hulls = _convex_parts(self.polygon, slight, _MOST_PARTS)
        return [_with_fewer_corners(_corners(hull), slight) for hull in hulls]

    @cached_property
    def core(self) -> Array:
        """(3,): the centre and radius of about the largest ball that fits inside."""
        centre = polylabel(self.polygon, 1e-3 * self._diagonal)
        return np.array([centre.x, centre.y, centre.distance(self.polygon.boundary)])

    @cached_property
    def cover(self) -> Array:
        """(balls, 3): the centres and radii of a few balls that cover the polygon."""
        low, high = self.corners.min(axis=0), self.corners.max(axis=0)
        counts = np.minimum(np.ceil((high - low) / (2.2 * self.core[2])), _MOST_BALLS).astype(int)
        size = (high - low) / counts
        cells = [low + size * place for place in np.ndindex(*counts)]
        pieces = [self.polygon & shapely.box(*cell, *(cell + size)) for cell in cells]
        balls = []
        for points in (shapely.get_coordinates(piece) for piece in pieces if piece.area):
            centre = (points.min(axis=0) + points.max(axis=0)) / 2
            balls.append([*centre, np.hypot(*(points - centre).T).max()])
        return np.array(balls)


def _corners(polygon: shapely.Polygon) -> Array:
    return shapely.get_coordinates(polygon.exterior)[:-1]


def _dents(polygon: shapely.Polygon) -> Array:
    """(corners,): how far each corner lies inside the convex hull."""
    return shapely.distance(shapely.points(_corners(polygon)), polygon.convex_hull.boundary)


def _convex_parts(polygon: shapely.Polygon, slight: float, most: float) -> list[shapely.Polygon]:
    """The hulls of the pieces that are left when `polygon` is cut at its deepest dents.

    The cutting stops when no dent is deeper than `slight`, or before there are more than `most`.
    """
    pieces = [(float(_dents(polygon).max()), polygon)]
    while max(pieces, key=lambda piece: piece[0])[0] > slight:
        pieces.sort(key=lambda piece: piece[0])
        cut = _cut(pieces[-1][1])
        if len(cut) < 2 or len(pieces) - 1 + len(cut) > most:
            break
        pieces[-1:] = [(float(_dents(piece).max()), piece) for piece in cut]
    return [piece.convex_hull.simplify(1e-9 * polygon.length) for _, piece in pieces]


def _cut(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    """The pieces on both sides of a line through the deepest dent, along one of its two edges."""
    corners, deepest = _corners(polygon) @ [1, 1j], int(_dents(polygon).argmax())
    at, options = corners[deepest], []
    for neighbour in corners[deepest - 1], corners[(deepest + 1) % len(corners)]:
        along = (neighbour - at) / abs(neighbour - at) * polygon.length
        sides = (at + along * np.array([-1, 1, 1 + side, -1 + side]) for side in (1j, -1j))
        halves = polygon & np.array([shapely.Polygon(np.c_[z.real, z.imag]) for z in sides])
        # Rounding leaves slivers along the edge, which would widen a piece's hull.
        thin = 1e-11 * polygon.length
        halves = shapely.buffer(halves, -thin, join_style="mitre")
        halves = shapely.buffer(halves, thin, join_style="mitre")
        options.append([piece for piece in shapely.get_parts(halves) if piece.area])

    def waste(pieces: list[shapely.Polygon]) -> tuple[float, int]:
        return round(sum(piece.convex_hull.area for piece in pieces) / polygon.area, 6), len(pieces)

    return min(options, key=waste)


def _with_fewer_corners(corners: Array, slight: float) -> Array:
    """A convex polygon round this one. An edge is dropped by extending its two neighbours.

    That is done while it adds no more than `slight`, or there are too many corners.
    """
    points = corners @ [1, 1j]
    while len(points) > 4:
        edges = np.roll(points, -1) - points
        before, after = np.roll(edges, 1), np.roll(edges, -1)
        with np.errstate(all="ignore"):
            onward = (edges.conj() * after).imag / (before.conj() * after).imag
            heights = np.abs((edges.conj() * onward * before).imag / edges)
        heights[~((onward >= 0) & np.isfinite(heights))] = np.inf
        edge = int(heights.argmin())
        if heights[edge] > slight and len(points) <= _MOST_CORNERS:
            break
        points[edge] += onward[edge] * before[edge]
        points = np.delete(points, (edge + 1) % len(points))
    return np.c_[points.real, points.imag]
