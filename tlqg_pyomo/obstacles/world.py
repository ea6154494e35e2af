"""The true shapes of the obstacles, and the convex pieces of their outlines."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import shapely

from tlqg_pyomo.system.system import Robot
from tlqg_pyomo.system.tape import Array

_Derived = TypeVar("_Derived")


@dataclass(frozen=True, eq=False)
class Shape:
    """All points within `radius` of a geometry. A circle is a point with a radius."""

    geometry: shapely.Geometry
    radius: float
    slack: float = 0.0  # how far its pieces may stick out, to smooth a map's staircases
    track: Array | None = None  # (rows, 3): time, dx, dy; linear in between, and held outside

    def offset(self, times: Array) -> Array:
        """(..., 2): how far it has moved by then."""
        when, *offsets = (np.zeros((1, 3)) if self.track is None else self.track).T
        return np.stack([np.interp(times, when, axis) for axis in offsets], axis=-1)

    def swerve(self, begin: float, end: float) -> float:
        """The most that it strays, between two times, from moving in a straight line."""
        knots = [] if self.track is None else [t for t in self.track[:, 0] if begin < t < end]
        first, last, *between = self.offset(np.array([begin, end, *knots]))
        straight = [first + (t - begin) / (end - begin) * (last - first) for t in knots]
        return max(map(math.dist, straight, between), default=0.0)

    @cached_property
    def outline(self) -> shapely.Geometry:
        return self.geometry.buffer(self.radius) if self.radius else self.geometry

    @cached_property
    def corners(self) -> Array:
        """(count, 2): the distinct corners."""
        points = shapely.get_coordinates(self.geometry)
        return points[:-1] if isinstance(self.geometry, shapely.Polygon) else points

    @cached_property
    def pieces(self) -> tuple["Shape", ...]:
        """Convex shapes over the outline. What starts outside and avoids them stays outside."""
        if not isinstance(self.geometry, shapely.Polygon):
            return (self,)
        polygon = self.geometry.simplify(0)
        room = polygon.buffer(self.slack + 1e-7 * polygon.length, join_style="mitre")
        shapely.prepare(room)
        if room.covers(polygon.convex_hull):
            return (Shape(polygon.convex_hull, self.radius, track=self.track),)
        hulls = []
        for ring in map(shapely.get_coordinates, (polygon.exterior, *polygon.interiors)):
            first, hull = 0, shapely.LineString(ring[:2])
            for last in range(2, len(ring)):
                longer = shapely.LineString(ring[first : last + 1]).convex_hull
                if not room.covers(longer):
                    hulls.append(hull)
                    first, longer = last - 1, shapely.LineString(ring[last - 1 : last + 1])
                hull = longer
            hulls.append(hull)
        inner, outer = shapely.STRtree(hulls).query(hulls, "covered_by")
        spare = {i for i, o in zip(inner, outer) if i > o or not hulls[i].covers(hulls[o])}
        kept = (hull for i, hull in enumerate(hulls) if i not in spare)
        return tuple(Shape(hull, self.radius, track=self.track) for hull in kept)


def _within(
    shapes: list[Shape], tree: shapely.STRtree, places: Array, reach: Array
) -> tuple[Array, ...]:
    """Each pair of a place and a shape no further apart than the place's `reach`, and their gap."""
    radii = np.array([shape.radius for shape in shapes])
    grown = (reach + radii.max(initial=0))[:, None] * [-1, -1, 1, 1]
    place, shape = tree.query(shapely.box(*(shapely.bounds(places) + grown).T))
    with np.errstate(invalid="ignore"):
        gap = shapely.distance(places[place], tree.geometries[shape]) - radii[shape]
    near = gap <= reach[place]
    return place[near], shape[near], gap[near]


@dataclass(frozen=True, eq=False)
class World:
    shapes: tuple[Shape, ...]
    area: shapely.Polygon | None  # a map's extent, outside which all is blocked
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def remembered(self, key: Hashable, make: Callable[[], _Derived]) -> _Derived:
        """`make()`, which must depend only on this world and `key`. The last few are kept."""
        found = self._derived.pop(key, None)
        self._derived[key] = found = make() if found is None else found
        for oldest in list(self._derived)[:-8]:
            self._derived.pop(oldest, None)
        return found

    @cached_property
    def still(self) -> "World":
        """Without the shapes that move."""
        shapes = tuple(shape for shape in self.shapes if shape.track is None)
        return self if len(shapes) == len(self.shapes) else World(shapes, self.area)

    @cached_property
    def moving(self) -> list[Shape]:
        return [shape for shape in self.shapes if shape.track is not None]

    @cached_property
    def _layers(self) -> list[tuple[list[Shape], shapely.STRtree]]:
        """Shapes that move alike: those that stand still, and then each that moves."""
        layers = filter(None, [list(self.still.shapes), *([shape] for shape in self.moving)])
        return [(shapes, shapely.STRtree([s.geometry for s in shapes])) for shapes in layers]

    def pieces_near(
        self, ends: Array, times: Array, reach: Array
    ) -> tuple[Array, list[Shape], Array]:
        """For each piece within `reach` of a chord: which chord, the piece, and the gap.

        The chords have `ends` (count, 2, 2), which are passed at `times` (count, 2).
        """
        chords, found, gaps = [np.empty(0, int)], [], [np.empty(0)]
        for shapes, tree in self._layers:
            places = shapely.linestrings(ends - shapes[0].offset(times))
            _, near, _ = _within(shapes, tree, places, reach)
            pieces = [piece for i in np.unique(near) for piece in shapes[i].pieces]
            tree = shapely.STRtree([piece.geometry for piece in pieces])
            place, piece, gap = _within(pieces, tree, places, reach)
            chords.append(place)
            gaps.append(gap)
            found += [pieces[i] for i in piece]
        return np.concatenate(chords), found, np.concatenate(gaps)

    def clearance(self, points: Array, enough: float, time: float = 0.0) -> Array:
        """Each point's distance from the obstacles at a time, up to `enough`; at most 0 inside."""
        gaps = np.full(len(points), enough)
        for shapes, tree in self._layers:
            places = shapely.points(points - shapes[0].offset(np.array(time)))
            place, _, gap = _within(shapes, tree, places, np.full(len(points), enough))
            np.minimum.at(gaps, place, gap)
        return gaps

    def blocks(self, rays: Array, time: float) -> Array:
        """Whether each of the segments (count, 2, 2) touches an obstacle at this time."""
        blocked = np.zeros(len(rays), bool)
        for shapes, tree in self._layers:
            lines = shapely.linestrings(rays - shapes[0].offset(np.array(time)))
            blocked[tree.query(lines, "intersects")[0]] = True
            for circle in (shape for shape in shapes if shape.radius):
                blocked |= shapely.dwithin(lines, circle.geometry, circle.radius)
        return blocked

    def overlaps(self, robot: Robot, states: Array, times: Array | None = None) -> Array:
        """(K,): how deep the body is in an obstacle on each step, the pose moving linearly.

        It is 0 where the body is clear, and at least its radius where a ball's centre is inside.
        Without `times` (K + 1,), only the obstacles that stand still count.
        """
        if times is None:
            return self.still.overlaps(robot, states, np.zeros(len(states)))
        turns = robot.heading is not None and robot.body[:, :2].any()
        share = np.linspace(0, 1, 33 if turns or self.moving else 2)[:, None]
        poses = states[:-1, None] + share * np.diff(states, axis=0)[:, None]
        moments = times[:-1, None] + share.T * np.diff(times)[:, None]
        tracks = robot.centres(poses).transpose(0, 2, 1, 3)  # step, ball, sample, xy
        radii = np.tile(robot.body[:, 2], len(poses))
        depth = np.zeros(len(radii))
        for shapes, tree in self._layers:
            relative = tracks - shapes[0].offset(moments)[:, None]
            lines = shapely.linestrings(relative.reshape(-1, len(share), 2))
            line, _, gap = _within(shapes, tree, lines, radii)
            inside = np.where(gap == 0, np.maximum(radii[line], 1e-9), radii[line] - gap)
            np.maximum.at(depth, line, inside)
        if self.area is not None:
            outside = ~shapely.intersects_xy(self.area, *tracks[:, :, -1].reshape(-1, 2).T)
            depth[outside] = np.maximum(radii[outside], 1e-9)
        return depth.reshape(len(poses), -1).max(axis=1)
