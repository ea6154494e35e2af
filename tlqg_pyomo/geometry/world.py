"""The true shapes of the obstacles, and the convex pieces of their outlines."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any, TypeVar

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.sweeps import hulls, outlines, thickness, touches
from tlqg_pyomo.system.system import Robot

_Derived = TypeVar("_Derived")
_ARC_POINTS = 33  # on each step, for a ball that is off the centre of a turning body


@dataclass(frozen=True, eq=False)
class Shape:
    """All points within `radius` of a geometry. A circle is a point with a radius."""

    geometry: shapely.Geometry
    radius: float
    slack: float = 0.0  # how far its pieces may stick out, to smooth a map's staircases
    track: Array | None = None  # (rows, 3): time, dx, dy; linear in between, and held outside
    unseen: bool = False  # it blocks the robot, but not sight: a pit, glass or a keep-out zone

    def offset(self, times: Array) -> Array:
        """(..., 2): its displacement along its track at `times` (...); 0 if it stands still."""
        when, *offsets = (np.zeros((1, 3)) if self.track is None else self.track).T
        return np.stack([np.interp(times, when, axis) for axis in offsets], axis=-1)

    def knots(self, begin: float, end: float) -> Array:
        """The times strictly between two others at which its track changes course or speed."""
        times = np.empty(0) if self.track is None else self.track[:, 0]
        rounding = 1e-9 * (end - begin)
        return times[(begin + rounding < times) & (times < end - rounding)]

    def _detours(self, begin: float, end: float) -> Array:
        """(knots, 2): how far it is at each knot from a steady move between the two times."""
        knots = self.knots(begin, end)
        first, last = self.offset(np.array([begin, end]))
        return self.offset(knots) - first - np.outer((knots - begin) / (end - begin), last - first)

    def swerve(self, begin: float, end: float) -> float:
        """The most that it strays, between two times, from moving in a straight line."""
        return float(np.hypot(*self._detours(begin, end).T).max(initial=0.0))

    def swept(self, begin: float, end: float) -> "Shape":
        """A convex shape that moves steadily between two times, and covers this convex one."""
        if not len(self.knots(begin, end)):
            return self
        times = np.array([begin, end])
        shifts = np.vstack([np.zeros(2), self._detours(begin, end)])
        corners = shapely.multipoints((self.corners + shifts[:, None]).reshape(-1, 2))
        return Shape(corners.convex_hull, self.radius, track=np.c_[times, self.offset(times)])

    def may_meet(self, ends: Array, times: Array, reach: Array) -> Array:
        """The indices of the chords that this moving shape may come within `reach` (count,) of.

        A chord is a straight move between `ends` (count, 2, 2), which are passed at `times` (count,
        2). Only bounding boxes are compared, so the test is quick and may give too many.
        """
        assert self.track is not None
        offsets, knots = self.offset(times), self.track[:, 0]
        low, high = offsets.min(axis=1), offsets.max(axis=1)
        first, last = np.searchsorted(knots, times[:, 0], "right"), knots.searchsorted(times[:, 1])
        for i in np.flatnonzero(first < last):
            turns = np.vstack([low[i], high[i], self.track[first[i] : last[i], 1:]])
            low[i], high[i] = turns.min(axis=0), turns.max(axis=0)
        low, high = low + self.corners.min(axis=0), high + self.corners.max(axis=0)
        apart = np.maximum(low - ends.max(axis=1), ends.min(axis=1) - high).max(axis=1)
        return np.flatnonzero(apart <= reach + self.radius)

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


def _within(
    shapes: list[Shape], tree: shapely.STRtree, places: Array, reach: Array
) -> tuple[Array, ...]:
    """The pairs of a geometry in `places` and a shape that are within the place's `reach`.

    `tree` indexes `shapes`. Returns three arrays: the place's index, the shape's, and their gap.
    """
    radii = np.array([shape.radius for shape in shapes])
    place, shape = _candidates(tree, places, reach + radii.max(initial=0))
    with np.errstate(invalid="ignore"):
        gap = shapely.distance(places[place], tree.geometries[shape]) - radii[shape]
    near = gap <= reach[place]
    return place[near], shape[near], gap[near]


def _any_within(shapes: list[Shape], tree: shapely.STRtree, places: Array, reach: Array) -> Array:
    """(places,): whether `_within` would find a shape for each, which is quicker to tell."""
    radii, found = np.array([shape.radius for shape in shapes]), np.zeros(len(places), bool)
    place, shape = _candidates(tree, places, reach + radii.max(initial=0))
    shapely.prepare(geometries := tree.geometries[shape])
    found[place[shapely.dwithin(geometries, places[place], reach[place] + radii[shape])]] = True
    return found


def _candidates(tree: shapely.STRtree, places: Array, reach: Array) -> Array:
    """(2, count): the pairs of a place and a geometry whose bounding boxes are within `reach`."""
    return tree.query(shapely.box(*(shapely.bounds(places) + reach[:, None] * [-1, -1, 1, 1]).T))


def _seen_from(shape: Shape, robot: Robot, states: Array, times: Array) -> Array:
    """`states` (..., nx) at these times, relative to a shape that may move."""
    relative = states.copy()
    relative[..., robot.plane] -= shape.offset(times)
    return relative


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

    @cached_property
    def still(self) -> "World":
        """This world without the shapes that move."""
        shapes = tuple(shape for shape in self.shapes if shape.track is None)
        return self if len(shapes) == len(self.shapes) else World(shapes, self.area)

    @cached_property
    def seen(self) -> "World":
        """This world without the `unseen` shapes: what can block a sensor's line of sight."""
        shapes = tuple(shape for shape in self.shapes if not shape.unseen)
        return self if len(shapes) == len(self.shapes) else World(shapes, self.area)

    @cached_property
    def moving(self) -> list[Shape]:
        return [shape for shape in self.shapes if shape.track is not None]

    @cached_property
    def _layers(self) -> list[tuple[list[Shape], shapely.STRtree]]:
        """Shapes that move alike: those that stand still, and then each that moves."""
        layers = filter(None, [list(self.still.shapes), *([shape] for shape in self.moving)])
        return [(shapes, shapely.STRtree([s.geometry for s in shapes])) for shapes in layers]

    @cached_property
    def _still_tree(self) -> shapely.STRtree:
        return shapely.STRtree([shape.geometry for shape in self.shapes if shape.track is None])

    def pieces_near(
        self, ends: Array, times: Array, reach: Array
    ) -> tuple[Array, list[Shape], Array]:
        """For each convex piece within `reach` of a chord: which chord, the piece, and the gap.

        A chord is the hull of some points at both `ends` (count, 2, points, 2) of a move, which are
        passed at `times` (count, 2). A piece that turns during a chord is given as the shape that
        it sweeps, so each moves steadily.
        """
        still, chords = list(self.still.shapes), hulls(ends)
        _, near, _ = _within(still, self._still_tree, chords, reach)
        pieces = [piece for i in np.unique(near) for piece in still[i].pieces]
        tree = shapely.STRtree([piece.geometry for piece in pieces])
        chord, which, gap = _within(pieces, tree, chords, reach)
        found = [(chord, [pieces[i] for i in which], gap)]
        for shape in self.moving:
            if len(chord := shape.may_meet(ends.reshape(len(ends), -1, 2), times, reach)):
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
        gaps = np.full(len(points), enough)
        for shapes, tree in self._layers:
            places = shapely.points(points - shapes[0].offset(np.array(time)))
            place, _, gap = _within(shapes, tree, places, np.full(len(points), enough))
            np.minimum.at(gaps, place, gap)
        return gaps

    def blocks(self, rays: Array, time: float) -> Array:
        """Whether each of the segments (count, 2, 2) touches a seen obstacle at this time."""
        if self.seen is not self:
            return self.seen.blocks(rays, time)
        blocked = np.zeros(len(rays), bool)
        for shapes, tree in self._layers:
            lines = shapely.linestrings(rays - shapes[0].offset(np.array(time)))
            blocked[tree.query(lines, "intersects")[0]] = True
            for circle in (shape for shape in shapes if shape.radius):
                blocked |= shapely.dwithin(lines, circle.geometry, circle.radius)
        return blocked

    def ranges(self, origin: Array, directions: Array, reach: float, time: float) -> Array:
        """(count,): how far beams go from `origin` until they meet a seen obstacle, at this time.

        `directions` (count, 2) have unit length. A range beyond `reach` is infinite.
        """
        found = np.full(len(directions), np.inf)
        for shapes, edges, tree in self.seen._edges:  # noqa: SLF001
            here = origin - shapes[0].offset(np.array(time))
            near = edges[tree.query(shapely.box(*(here - reach), *(here + reach)))] - here
            (x, y), (dx, dy), (ux, uy) = (
                near[:, 0].T,
                (near[:, 1] - near[:, 0]).T,
                directions.T[..., None],
            )
            with np.errstate(all="ignore"):
                slant = ux * dy - uy * dx
                along, share = (x * dy - y * dx) / slant, (x * uy - y * ux) / slant
            met = (share >= 0) & (share <= 1) & (along > 0) & (along <= reach)
            found = np.minimum(found, along.min(axis=1, where=met, initial=np.inf))
        return found

    @cached_property
    def _edges(self) -> list[tuple[list[Shape], Array, shapely.STRtree]]:
        """Each of `_layers`, with the straight pieces (count, 2, 2) of its outlines."""
        layers = []
        for shapes, _ in self._layers:
            rings = shapely.get_parts(shapely.boundary([shape.outline for shape in shapes]))
            points, ring = shapely.get_coordinates(rings, return_index=True)
            edges = _at_both_ends(points)[ring[1:] == ring[:-1]]
            layers.append((shapes, edges, shapely.STRtree(shapely.linestrings(edges))))
        return layers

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

    def overlaps(self, robot: Robot, states: Array, times: Array | None = None) -> Array:
        """(K,): how deep the body is in an obstacle on each step, the pose moving linearly.

        It is 0 where the body is clear, and at least its radius where a ball's centre is inside.
        Without `times` (K + 1,), only the obstacles that stand still count.
        """
        if times is None:
            return self.still.overlaps(robot, states, np.zeros(len(states)))
        return self.depths(robot, _at_both_ends(states), _at_both_ends(times))

    def depths(self, robot: Robot, moves: Array, spans: Array) -> Array:
        """As `overlaps`, for moves (count, 2, nx) between two poses, at the times (count, 2)."""
        if robot.footprint:
            return self._footprint_depths(robot, moves, spans)
        turns = robot.heading is not None and robot.body[:, :2].any()
        shares, radii = np.linspace(0, 1, _ARC_POINTS if turns else 2), robot.body[:, 2]
        tracks = _ball_tracks(robot, moves, shares)
        lines = shapely.linestrings(tracks.reshape(-1, len(shares), 2))
        every_radius, depth = np.tile(radii, len(tracks)), np.zeros(len(lines))
        line, _, gap = _within(list(self.still.shapes), self._still_tree, lines, every_radius)
        np.maximum.at(depth, line, _depth(gap, every_radius[line]))
        if self.area is not None:
            outside = ~shapely.intersects_xy(self.area, *tracks[:, :, -1].reshape(-1, 2).T)
            depth[outside] = np.maximum(every_radius[outside], 1e-9)
        depth = depth.reshape(len(tracks), -1).max(axis=1)

        boxes = np.stack([tracks.min(axis=(1, 2)), tracks.max(axis=(1, 2))], axis=1)
        for shape in self.moving:
            near = shape.may_meet(boxes, spans, np.full(len(spans), radii.max()))
            for begin, end in dict.fromkeys(map(tuple, spans[near].tolist())):
                then = near[(spans[near] == (begin, end)).all(axis=1)]
                at = np.union1d(shares, (shape.knots(begin, end) - begin) / (end - begin or 1))
                relative = _ball_tracks(robot, moves[then], at)
                relative -= shape.offset(begin + at * (end - begin))
                gap = shapely.distance(shapely.linestrings(relative), shape.geometry) - shape.radius
                depth[then] = np.maximum(depth[then], _depth(gap, radii).max(axis=1))
        return depth

    def _footprint_depths(self, robot: Robot, moves: Array, spans: Array) -> Array:
        """Whether a depth is 0 is exact. Its size is an estimate, from three poses and the core."""
        depth = 1e-9 * self._footprint_touches(robot, moves, spans)
        if not len(hit := np.flatnonzero(depth)):
            return depth
        core = replace(robot, body=robot.core[None], footprint=None)
        depth[hit] = np.maximum(depth[hit], self.depths(core, moves[hit], spans[hit]))
        for share in (0, 0.5, 1):
            poses, times = (a[hit, 0] + share * (a[hit, 1] - a[hit, 0]) for a in (moves, spans))
            for shapes, tree in self._layers:
                bodies = outlines(robot, _seen_from(shapes[0], robot, poses, times))
                pose, shape, _ = _within(shapes, tree, bodies, np.zeros(len(hit)))
                solid = np.array([shapes[i].outline for i in shape], object)
                np.maximum.at(
                    depth, hit[pose], thickness(shapely.intersection(bodies[pose], solid))
                )
        return depth

    def _footprint_touches(self, robot: Robot, moves: Array, spans: Array) -> Array:
        """(count,): on which of the moves of `depths` the robot's polygon touches an obstacle."""
        hit, finite = np.zeros(len(moves), bool), np.isfinite(moves).all(axis=(1, 2))
        if self.area is not None:
            hit = ~shapely.intersects_xy(self.area, *robot.placed(robot.core[None], moves[:, 1]).T)[
                0
            ]
        for shapes, tree in self._layers:
            near = partial(_any_within, shapes, tree)
            if shapes[0].track is None:
                hit[finite] |= touches(robot, moves[finite], near)
                continue
            for begin, end in dict.fromkeys(map(tuple, spans.tolist())):
                then = finite & (spans == (begin, end)).all(axis=1)
                knots = (shapes[0].knots(begin, end) - begin) / (end - begin or 1)
                for shares in map(np.array, pairwise([0, *knots, 1])):
                    poses = moves[then, :1] + shares[:, None] * np.diff(moves[then], axis=1)
                    relative = _seen_from(shapes[0], robot, poses, begin + shares * (end - begin))
                    hit[then] |= touches(robot, relative, near)
        return hit

    def gaps(self, robot: Robot, states: Array, times: Array, reach: Array) -> Array:
        """(K,): from the body on each step's chords to the nearest piece.

        It is infinite where none is within that step's `reach` (K,).
        """
        found, centres = np.full(len(reach), np.inf), _at_both_ends(robot.centres(states))
        for part, radius in zip(robot.parts, robot.part_radii):
            chords = centres[:, :, part]
            step, _, gap = self.pieces_near(chords, _at_both_ends(times), reach + radius)
            np.minimum.at(found, step, gap - radius)
        return found

    def touched(self, robot: Robot, runs: Array, path: Array, times: Array) -> Array:
        """(runs, K): on which steps each of many runs (runs, K + 1, nx) overlaps an obstacle.

        They keep near one `path` (K + 1, nx). The exact test is slow, so it is made only where a
        run strays from that path by as much as the path has to spare.
        """
        arm = np.hypot(*robot.body[:, :2].T).max() * (robot.heading is not None)
        apart, turns = runs - path, np.diff(path[:, robot.heading or 0])
        strays = np.hypot(*apart.T[robot.plane]).T + arm * np.abs(apart[..., robot.heading or 0])
        strays = np.nan_to_num(np.maximum(strays[:, :-1], strays[:, 1:]), nan=-np.inf)
        strays += arm * turns**2 / 8  # the path's own arcs, beyond its chords
        spare = self.gaps(robot, path, times, strays.max(axis=0, initial=0))
        spare[self.overlaps(robot, path, times) > 0] = 0
        hit = (strays >= spare) & np.isfinite(runs[:, 1:]).all(axis=-1)
        if hit.any():
            run, t = np.nonzero(hit)
            ends = np.c_[t, t + 1]
            exact = self._footprint_touches if robot.footprint else self.depths
            hit[run, t] = exact(robot, runs[run[:, None], ends], times[ends]) > 0
        return hit


def _at_both_ends(values: Array) -> Array:
    """(K, 2, ...): each step's first and last value, from (K + 1, ...)."""
    return np.stack([values[:-1], values[1:]], axis=1)


def _ball_tracks(robot: Robot, moves: Array, shares: Array) -> Array:
    """(count, balls, shares, 2): each ball's centre at these shares of the moves (count, 2, nx)."""
    poses = moves[:, :1] + shares[:, None] * np.diff(moves, axis=1)
    return robot.centres(poses).transpose(0, 2, 1, 3)


def _depth(gaps: Array, radii: Array) -> Array:
    """How far balls reach into a shape, from their centres' gaps to it; negative if clear.

    A gap of 0 means that the centre is inside, which counts even for a ball of no radius.
    """
    return np.where(gaps == 0, np.maximum(radii, 1e-9), radii - gaps)
