"""The true shapes of the obstacles, and the convex pieces of their outlines."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.sweeps import (
    at_both_ends,
    hulls,
    outlines,
    poses_along,
    swept,
    thickness,
    touches,
)
from tlqg_pyomo.system.system import Robot

_Derived = TypeVar("_Derived")
_TOUCHING = 1e-9  # the depth of a contact that has none of its own, such as a point's


@dataclass(frozen=True, eq=False)
class Shape:
    """All points within `radius` of a geometry. A circle is a point with a radius."""

    geometry: shapely.Geometry
    radius: float
    slack: float = 0.0  # how far its pieces may stick out, to smooth a map's staircases
    track: Array | None = None  # (rows, 3): time, dx, dy; linear in between, and held outside
    unseen: bool = False  # it blocks the robot, but not sight: a pit, glass or a keep-out zone

    def offset(self, times: Array | float) -> Array:
        """(..., 2): its displacement along its track at `times` (...); 0 if it stands still."""
        if self.track is None:
            return np.zeros((*np.shape(times), 2))
        when, *moves = self.track.T
        return np.stack([np.interp(times, when, axis) for axis in moves], axis=-1)

    def _detours(self, begin: float, end: float) -> Array:
        """(turns, 2): how far it is from a steady move between two times, where its track turns."""
        times = np.empty(0) if self.track is None else self.track[:, 0]
        rounding = 1e-9 * (end - begin)
        turns = times[(begin + rounding < times) & (times < end - rounding)]
        first, last = self.offset(np.array([begin, end]))
        return self.offset(turns) - first - np.outer((turns - begin) / (end - begin), last - first)

    def swerve(self, begin: float, end: float) -> float:
        """The most that it strays, between two times, from moving in a straight line."""
        return float(np.hypot(*self._detours(begin, end).T).max(initial=0.0))

    def swept(self, begin: float, end: float) -> "Shape":
        """A convex shape that moves steadily between two times, and covers this convex one."""
        if not len(detours := self._detours(begin, end)):
            return self
        times, shifts = np.array([begin, end]), np.vstack([np.zeros(2), detours])
        corners = shapely.multipoints((self.corners + shifts[:, None]).reshape(-1, 2))
        return Shape(corners.convex_hull, self.radius, track=np.c_[times, self.offset(times)])

    def legs_near(self, boxes: Array, spans: Array, reach: Array) -> tuple[Array, Array]:
        """The straight legs of its track on which it may come within `reach` (count,) of a move.

        A move lies in one of the `boxes` (count, 2, 2), and has its `spans` (count, 2) of time.
        For each leg this gives the move's index, and the times (legs, 2) that the two share. Only
        bounding boxes are compared, so the test is quick and may give too many.
        """
        assert self.track is not None
        turns = np.concatenate([[-np.inf], self.track[:, 0], [np.inf]])
        first = turns.searchsorted(spans[:, 0], "right") - 1
        counts = np.maximum(turns.searchsorted(spans[:, 1]) - first, 1)
        move = np.repeat(np.arange(len(spans)), counts)
        leg = np.arange(len(move)) - (counts.cumsum() - counts - first)[move]
        times = turns[leg[:, None] + [0, 1]].clip(spans[move, :1], spans[move, 1:])
        ours = np.reshape(self.geometry.bounds, (2, 2)) + np.sort(self.offset(times), axis=1)
        apart = np.maximum(ours[:, 0] - boxes[move, 1], boxes[move, 0] - ours[:, 1])
        near = apart.max(axis=1) <= reach[move] + self.radius
        return move[near], times[near]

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
        """Convex shapes that cover the outline, though not always the inside.

        That is enough: a robot that starts outside and avoids the pieces stays outside.
        """
        if not isinstance(self.geometry, shapely.Polygon):
            return (self,)
        polygon = self.geometry.simplify(0)
        room = polygon.buffer(self.slack + 1e-7 * polygon.length, join_style="mitre")
        shapely.prepare(room)
        if room.covers(polygon.convex_hull):
            return (Shape(polygon.convex_hull, self.radius, track=self.track),)
        found = []
        for ring in map(shapely.get_coordinates, (polygon.exterior, *polygon.interiors)):
            first, hull = 0, shapely.LineString(ring[:2])
            for last in range(2, len(ring)):
                longer = shapely.LineString(ring[first : last + 1]).convex_hull
                if not room.covers(longer):
                    found.append(hull)
                    first, longer = last - 1, shapely.LineString(ring[last - 1 : last + 1])
                hull = longer
            found.append(hull)
        inner, outer = shapely.STRtree(found).query(found, "covered_by")
        spare = {i for i, o in zip(inner, outer) if i > o or not found[i].covers(found[o])}
        kept = (hull for i, hull in enumerate(found) if i not in spare)
        return tuple(Shape(hull, self.radius, track=self.track) for hull in kept)


class _Layer:
    """Shapes that move alike, with an index for finding those that are near some geometries."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.shapes, self.radii = shapes, np.array([shape.radius for shape in shapes])
        self.tree = shapely.STRtree([shape.geometry for shape in shapes])

    def _candidates(self, places: Array, reach: Array) -> Array:
        """(2, count): the pairs of a place and a shape whose bounding boxes are within `reach`."""
        growth = (reach + self.radii.max(initial=0))[:, None] * [-1, -1, 1, 1]
        return self.tree.query(shapely.box(*(shapely.bounds(places) + growth).T))

    def within(self, places: Array, reach: Array) -> tuple[Array, Array, Array]:
        """For each shape within a place's `reach`: the place's index, the shape's, and the gap."""
        place, shape = self._candidates(places, reach)
        with np.errstate(invalid="ignore"):
            gap = shapely.distance(places[place], self.tree.geometries[shape]) - self.radii[shape]
        near = gap <= reach[place]
        return place[near], shape[near], gap[near]

    def any_within(self, places: Array, reach: Array) -> Array:
        """(places,): whether `within` would find a shape for each, which is quicker to tell."""
        place, shape = self._candidates(places, reach)
        shapely.prepare(geometries := self.tree.geometries[shape])
        near = shapely.dwithin(geometries, places[place], reach[place] + self.radii[shape])
        return np.bincount(place[near], minlength=len(places)) > 0

    def relative(self, points: Array, time: float) -> Array:
        """Points (..., 2) at a time, relative to these shapes before they have moved."""
        return points - self.shapes[0].offset(time) if self.shapes else points

    @cached_property
    def edges(self) -> tuple[Array, shapely.STRtree]:
        """The straight pieces (count, 2, 2) of the outlines, and an index of them."""
        rings = shapely.get_parts(shapely.boundary([shape.outline for shape in self.shapes]))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        edges = at_both_ends(points)[ring[1:] == ring[:-1]]
        return edges, shapely.STRtree(shapely.linestrings(edges))


@dataclass(frozen=True, eq=False)
class World:
    """All that the robot must not touch."""

    shapes: tuple[Shape, ...]
    area: shapely.Polygon | None  # a map's extent, outside which all is blocked
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def remembered(self, key: Hashable, make: Callable[[], _Derived]) -> _Derived:
        """The result of `make()`, cached under `key`. Only the last few results are kept.

        It must depend on nothing but this world and `key`.
        """
        found = self._derived.pop(key, None)
        self._derived[key] = found = make() if found is None else found
        for oldest in list(self._derived)[:-8]:
            self._derived.pop(oldest, None)
        return found

    def _only(self, shapes: list[Shape]) -> "World":
        return self if len(shapes) == len(self.shapes) else World(tuple(shapes), self.area)

    @cached_property
    def still(self) -> "World":
        """This world without the shapes that move."""
        return self._only([shape for shape in self.shapes if shape.track is None])

    @cached_property
    def seen(self) -> "World":
        """This world without the `unseen` shapes: what can block a sensor's line of sight."""
        return self._only([shape for shape in self.shapes if not shape.unseen])

    @cached_property
    def moving(self) -> list[Shape]:
        return [shape for shape in self.shapes if shape.track is not None]

    @cached_property
    def _layers(self) -> list[_Layer]:
        """The shapes that stand still, and then each that moves."""
        return [_Layer(own) for own in (self.still.shapes, *zip(self.moving))]

    def pieces_near(
        self, ends: Array, times: Array, reach: Array
    ) -> tuple[Array, list[Shape], Array]:
        """For each convex piece within `reach` of a chord: which chord, the piece, and the gap.

        A chord is the hull of some points at both `ends` (count, 2, points, 2) of a move, which are
        passed at `times` (count, 2). A piece that turns during a chord is given as the shape that
        it sweeps, so each moves steadily.
        """
        chords, still = hulls(ends), self._layers[0]
        near = np.unique(still.within(chords, reach)[1])
        pieces = [piece for i in near for piece in still.shapes[i].pieces]
        chord, which, gap = _Layer(pieces).within(chords, reach)
        found = [(chord, [pieces[i] for i in which], gap)]
        boxes = shapely.bounds(chords).reshape(-1, 2, 2)
        for shape in self.moving:
            if not len(chord := np.unique(shape.legs_near(boxes, times, reach)[0])):
                continue
            seen_from_it = hulls(ends[chord] - shape.offset(times[chord])[:, :, None])
            for piece in shape.pieces:
                swept = np.array([piece.swept(*span) for span in times[chord].tolist()])
                gap = shapely.distance(seen_from_it, [s.geometry for s in swept]) - piece.radius
                near = gap <= reach[chord]
                found.append((chord[near], list(swept[near]), gap[near]))
        all_chords, all_pieces, gaps = zip(*found)
        return np.concatenate(all_chords), [*chain(*all_pieces)], np.concatenate(gaps)

    def clearance(self, points: Array, enough: float, time: float = 0.0) -> Array:
        """Each point's distance from the obstacles at a time, up to `enough`; at most 0 inside."""
        gaps, reach = np.full((2, len(points)), enough)
        for layer in self._layers:
            place, _, gap = layer.within(shapely.points(layer.relative(points, time)), reach)
            np.minimum.at(gaps, place, gap)
        return gaps

    def blocks(self, rays: Array, time: float) -> Array:
        """Whether each of the segments (count, 2, 2) touches a seen obstacle at this time."""
        blocked = np.zeros(len(rays), bool)
        for layer in self.seen._layers:  # noqa: SLF001
            lines = shapely.linestrings(layer.relative(rays, time))
            blocked |= layer.any_within(lines, np.zeros(len(rays)))
        return blocked

    def ranges(self, origin: Array, directions: Array, reach: float, time: float) -> Array:
        """(count,): how far beams go from `origin` until they meet a seen obstacle, at this time.

        `directions` (count, 2) have unit length. A range beyond `reach` is infinite.
        """
        found, (ux, uy) = np.full(len(directions), np.inf), directions.T[..., None]
        for layer in self.seen._layers:  # noqa: SLF001
            here, (edges, tree) = layer.relative(origin, time), layer.edges
            near = edges[tree.query(shapely.box(*(here - reach), *(here + reach)))] - here
            (x, y), (dx, dy) = near[:, 0].T, (near[:, 1] - near[:, 0]).T
            with np.errstate(all="ignore"):
                slant = ux * dy - uy * dx
                along, share = (x * dy - y * dx) / slant, (x * uy - y * ux) / slant
            met = (share >= 0) & (share <= 1) & (along > 0) & (along <= reach)
            found = np.minimum(found, along.min(axis=1, where=met, initial=np.inf))
        return found

    def may_hide(self, origins: Array, directions: Array, ranges: Array, times: Array) -> Array:
        """(count, beams): which beams pass through the circle round a moving shape.

        Each of the `origins` (count, 2) has its own time, directions (count, beams, 2) and ranges.
        """
        hidden = np.zeros(ranges.shape, bool)
        for shape in self.moving:
            middle = shape.corners.mean(axis=0)
            radius = np.hypot(*(shape.corners - middle).T).max() + shape.radius
            centres = (middle + shape.offset(times) - origins)[:, None]
            along = np.clip(np.vecdot(centres, directions), 0, ranges)
            hidden |= np.linalg.norm(centres - along[..., None] * directions, axis=-1) < radius
        return hidden

    # The body on its moves. A move (2, nx) is between two poses, and is linear in the pose.

    def _as_seen(
        self, robot: Robot, moves: Array, spans: Array, reach: Array
    ) -> Iterator[tuple[_Layer, Array, Array]]:
        """Each layer, with the indices of the moves that may come within `reach`, and those moves.

        They are relative to the layer, so one is cut in parts wherever the layer's track turns.
        """
        yield self._layers[0], np.arange(len(moves)), moves
        boxes = np.sort(moves[..., robot.plane], axis=1)
        for shape, layer in zip(self.moving, self._layers[1:]):
            rows, times = shape.legs_near(boxes, spans, reach + robot.extent)
            if len(rows):
                with np.errstate(invalid="ignore"):  # a move that takes no time is one whole part
                    shares = (times - spans[rows, :1]) / np.diff(spans[rows])
                relative = poses_along(moves[rows], np.where(np.isnan(shares), [0, 1], shares))
                relative[..., robot.plane] -= shape.offset(times)
                yield layer, rows, relative

    def _beyond_area(self, robot: Robot, balls: Array, moves: Array) -> Array:
        """(count,): the depth of `balls` that end a move outside the map; 0 if none does."""
        if self.area is None:
            return np.zeros(len(moves))
        inside = shapely.intersects_xy(self.area, *robot.placed(balls, moves[:, 1]).T).T
        return (~inside * np.maximum(balls[:, 2], _TOUCHING)).max(axis=1)

    def _gaps(self, robot: Robot, moves: Array, spans: Array, reach: Array) -> Array:
        """As `gaps`, for moves (count, 2, nx) that have the `spans` (count, 2) of time."""
        beyond = self._beyond_area(robot, robot.body, moves)
        found, radii = np.where(beyond > 0, -beyond, np.inf), robot.part_radii
        for layer, rows, own in self._as_seen(robot, moves, spans, reach):
            place, _, gap = layer.within(swept(robot, own), (reach[rows, None] + radii).ravel())
            move, part = np.divmod(place, len(radii))
            gap = np.where(gap == 0, -np.maximum(radii[part], _TOUCHING), gap - radii[part])
            np.minimum.at(found, rows[move], gap)
        return found

    def gaps(self, robot: Robot, states: Array, times: Array, reach: Array) -> Array:
        """(K,): the body's least distance from the obstacles on each step; negative inside one.

        It is infinite where none is within that step's `reach` (K,). It is exact for balls, and a
        footprint counts as the hulls of its parts' first and last places.
        """
        return self._gaps(robot, at_both_ends(states), at_both_ends(times), reach)

    def _touches(self, robot: Robot, moves: Array, spans: Array) -> Array:
        """(count,): on exactly which of the moves the body touches an obstacle."""
        if not robot.footprint:
            return self.depths(robot, moves, spans) > 0
        hit = self._beyond_area(robot, robot.core[None], moves) > 0
        for layer, rows, own in self._as_seen(robot, moves, spans, np.zeros(len(moves))):
            finite = np.isfinite(own).all(axis=(1, 2))
            hit[rows[finite][touches(robot, own[finite], layer.any_within)]] = True
        return hit

    def depths(self, robot: Robot, moves: Array, spans: Array) -> Array:
        """As `overlaps`, for moves (count, 2, nx) that have the `spans` (count, 2) of time."""
        if not robot.footprint:
            return np.maximum(-self._gaps(robot, moves, spans, np.zeros(len(moves))), 0)
        depth = _TOUCHING * self._touches(robot, moves, spans)
        if not len(hit := np.flatnonzero(depth)):
            return depth
        core = replace(robot, body=robot.core[None], footprint=None)
        depth[hit] = np.maximum(depth[hit], self.depths(core, moves[hit], spans[hit]))
        for layer, rows, own in self._as_seen(robot, moves[hit], spans[hit], np.zeros(len(hit))):
            bodies = outlines(robot, poses_along(own, np.array([0, 0.5, 1]))).ravel()
            pose, shape, _ = layer.within(bodies, np.zeros(len(bodies)))
            solid = np.array([layer.shapes[i].outline for i in shape], object)
            np.maximum.at(depth, hit[rows[pose // 3]], thickness(bodies[pose] & solid))
        return depth

    def overlaps(self, robot: Robot, states: Array, times: Array | None = None) -> Array:
        """(K,): how deep the body is in an obstacle on each step.

        It is exactly 0 where the body is clear, and at least its radius where a ball's centre is
        inside. A footprint's depth is an estimate, from three poses and from its core.
        Without `times` (K + 1,), only the obstacles that stand still count.
        """
        if times is None:
            return self.still.overlaps(robot, states, np.zeros(len(states)))
        return self.depths(robot, at_both_ends(states), at_both_ends(times))

    def touched(self, robot: Robot, runs: Array, path: Array, times: Array) -> Array:
        """(runs, K): on which steps each of many runs (runs, K + 1, nx) overlaps an obstacle.

        They keep near one `path` (K + 1, nx). The exact test is slow, so it is made only where a
        run strays from that path by as much as the path has to spare.
        """
        apart, heading = runs - path, robot.heading or 0  # without one, the arm is 0
        strays = np.hypot(*apart.T[robot.plane]).T + robot.arm * np.abs(apart[..., heading])
        strays = np.nan_to_num(np.maximum(strays[:, :-1], strays[:, 1:]), nan=-np.inf)
        strays += robot.arm * np.diff(path[:, heading]) ** 2 / 8  # the path's arcs, beyond chords
        spare = self.gaps(robot, path, times, strays.max(axis=0, initial=0))
        hit = (strays >= spare) & np.isfinite(runs[:, 1:]).all(axis=-1)
        run, t = np.nonzero(hit)
        ends = np.c_[t, t + 1]
        hit[run, t] = self._touches(robot, runs[run[:, None], ends], times[ends])
        return hit
