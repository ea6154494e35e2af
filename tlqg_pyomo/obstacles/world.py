"""The true shapes of the obstacles, and the convex pieces of their outlines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from tlqg_pyomo.system.system import Robot
from tlqg_pyomo.system.tape import Array


@dataclass(frozen=True, eq=False)
class Shape:
    """All points within `radius` of a geometry. A circle is a point with a radius."""

    geometry: shapely.Geometry
    radius: float
    slack: float = 0.0  # how far its pieces may stick out, to smooth a map's staircases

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
            return (Shape(polygon.convex_hull, self.radius),)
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
        return tuple(Shape(hull, self.radius) for i, hull in enumerate(hulls) if i not in spare)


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

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree([shape.geometry for shape in self.shapes])

    def pieces_near(self, places: Array, reach: Array) -> tuple[Array, list[Shape], Array]:
        """For each piece within `reach` of one of `places`: which place, the piece, the gap."""
        _, near, _ = _within(list(self.shapes), self._tree, places, reach)
        pieces = [piece for i in np.unique(near) for piece in self.shapes[i].pieces]
        tree = shapely.STRtree([piece.geometry for piece in pieces])
        place, piece, gap = _within(pieces, tree, places, reach)
        return place, [pieces[i] for i in piece], gap

    def overlaps(self, robot: Robot, states: Array) -> Array:
        """(K,): how deep the body is in an obstacle on each step, the pose moving linearly.

        It is 0 where the body is clear, and at least its radius where a ball's centre is inside.
        """
        turns = robot.heading is not None and robot.body[:, :2].any()
        share = np.linspace(0, 1, 33 if turns else 2)[:, None]
        poses = states[:-1, None] + share * np.diff(states, axis=0)[:, None]
        tracks = robot.centres(poses).transpose(0, 2, 1, 3)  # step, ball, sample, xy
        lines = shapely.linestrings(tracks.reshape(-1, len(share), 2))
        radii = np.tile(robot.body[:, 2], len(poses))
        line, _, gap = _within(list(self.shapes), self._tree, lines, radii)
        depth = np.zeros(len(lines))
        np.maximum.at(
            depth, line, np.where(gap == 0, np.maximum(radii[line], 1e-9), radii[line] - gap)
        )
        if self.area is not None:
            outside = ~shapely.intersects_xy(self.area, *tracks[:, :, -1].reshape(-1, 2).T)
            depth[outside] = np.maximum(radii[outside], 1e-9)
        return depth.reshape(len(poses), -1).max(axis=1)
