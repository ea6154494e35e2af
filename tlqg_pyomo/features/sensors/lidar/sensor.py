"""The lidar as a `Sensor`. Its raw readings are ranges, and its readings are the robot's pose."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Self

import numpy as np
from scipy.special import expit, logit

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.symbols import SYMBOLS
from tlqg_pyomo.expressions.tape import CONTEXT, Array, altered, maths_of, shared_property
from tlqg_pyomo.features.sensors.lidar import scans
from tlqg_pyomo.features.sensors.lidar.field import Field
from tlqg_pyomo.features.sensors.lidar.matching import Matcher
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.features.sensors.lidar.table import Table, table_of
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.system.algebra import convex_part, unit
from tlqg_pyomo.system.sensor import Conditions, Reduced, Sensor, Walls

_CAUTION = 0.8  # the share of a scan's weights that the planner counts on
_CAST_BEAMS = 120  # the most that are cast at a planned pose
_AT_ONCE = 2000  # poses, which bounds the memory
_CLEARLY_SEEN = 0.1  # the strength from which a cast confirms all that the table says
_FAINTEST, _BRIGHTEST = 2e-3, 0.95  # a fit's weights keep off 0 and 1, so that they have a slope
_SCOUTED_RANGE = 0.48  # of its own: a viewpoint is well within sight, since the robot may be off it
_OFF_PLAN = 2.0  # standard deviations: the plan counts on what a robot that far off it still sees
_FURTHEST_OFF = 0.45  # of its range
_MEMORY = 0.98  # the share of a wide spread that still counts a step later
_RING = unit(np.arange(8) * np.pi / 4)
_TURN = 0.5  # radians to either side, over which a fit takes its slope in the heading


def _level(weights: Array) -> Array:
    """The arguments at which the logistic function gives these weights."""
    return logit(np.clip(weights, _FAINTEST, _BRIGHTEST))


@dataclass(frozen=True, eq=False, kw_only=True)
class Lidar(Sensor):
    """For the planner, its information is that of a table over the map, which is smooth.

    Smoothing would carry some of it a little way round a corner. So beams are also cast at each
    planned pose, and a direction that they tell nothing of is left out.
    """

    beams: Beams
    walls: Field
    pose: list[int]  # the states that are the robot's x, y and heading
    at: Array  # (2,): where it is mounted, forward and left
    period: int  # it scans at the steps that are multiples of this
    dt: float
    moving: World | None  # what may hide the walls
    scouting: bool = False  # whether to do without the table, for a few poses that lie far apart
    scouted_range: float = _SCOUTED_RANGE  # the share of its range that then counts
    time: Array | None = None  # (...): when the step begins, if that matters and is known
    fitted: Array | None = field(default=None, repr=False)  # (..., coefficients), from `fit`

    readings, angles = ("scan_x", "scan_y", "scan_heading"), (False, False, True)
    coefficients, is_local, in_batches = 24, True, False

    @shared_property
    def raw_readings(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"scan[{i}]" for i in range(self.beams.count))

    @property
    def table(self) -> Table:
        return table_of(self.walls, self.beams)

    @property
    def fit_reach(self) -> float:  # type: ignore[override]
        return 3.5 * self.table.spacing

    @property
    def contextual(self) -> bool:
        return self.period > 1 or self.moving is not None

    def when(self, context: Array) -> Self:
        fitted = context[..., len(CONTEXT) :] if context.shape[-1] > len(CONTEXT) else None
        return altered(self, time=context[..., 0], fitted=fitted)

    def exactly_at(self, x: Array, walls: Walls | None, time: float) -> Self:
        return altered(self, scouting=True)

    # The robot's pose, and the lidar's.

    def mounted(self, poses: Array) -> tuple[Array, Array]:
        """The lidar's pose for the robot's poses (..., 3), and its Jacobian (..., 3, 3)."""
        ahead = unit(poses[..., 2])
        left = ahead[..., ::-1] * [-1, 1]
        own, jacobian = poses.copy(), np.tile(np.eye(3), (*poses.shape[:-1], 1, 1))
        own[..., :2] += self.at[0] * ahead + self.at[1] * left
        jacobian[..., :2, 2] = self.at[0] * left - self.at[1] * ahead
        return own, jacobian

    def is_due(self, shape: tuple[int, ...]) -> Array:
        """Whether it scans at the end of each step."""
        steps = 0 if self.time is None or self.period == 1 else np.rint(self.time / self.dt) + 1
        return np.broadcast_to(np.remainder(steps, self.period) == 0, shape)

    # For the planner.

    def _planned(self, poses: Array) -> Array:
        """(..., 3, 3): the information at the lidar's own poses, in units of the floor."""
        flat, table = np.nan_to_num(poses).reshape(-1, 3), self.table
        begins = 0.0 if self.time is None else self.time
        times, J = np.broadcast_to(begins, poses.shape[:-1]).ravel(), np.zeros((len(flat), 3, 3))
        reach = self.scouted_range * self.beams.max_range if self.scouting else None
        due = np.flatnonzero(self.is_due(poses.shape[:-1]))
        for first in range(0, len(due), _AT_ONCE):
            some = due[first : first + _AT_ONCE]
            strength, directions = self._cast(flat[some], times[some] + self.dt, reach)
            if self.scouting:
                J[some] = scans.matrix(scans.with_floor(strength), directions)
            else:
                seen = scans.matrix(np.minimum(strength / _CLEARLY_SEEN, 1), directions)
                J[some] = seen @ table.information(flat[some]) @ seen
        return J.reshape(*poses.shape, 3)

    def _cast(self, poses: Array, times: Array, reach: float | None) -> tuple[Array, Array]:
        """`scans.strengths` for the real beams, cast on the map from poses (count, 3)."""
        beams = self.beams
        angles = poses[:, 2:] + beams.angles[beams.thinned(_CAST_BEAMS)]
        reach = reach or scans.TRUSTED_RANGE * beams.max_range
        rows = scans.seen_rows(self.walls, beams, poses[:, :2], angles, reach)
        if self.moving:
            ranges = self.walls.cast(poses[:, None, :2], unit(angles), reach).ranges
            rows *= ~self.moving.may_hide(poses[:, :2], unit(angles), ranges, times)[
                ..., None, None
            ]
        summed = scans.sums(rows, beams.count / angles.shape[1])
        return scans.strengths(beams, summed, self.walls.cell)

    def _rows(self, x: Array) -> tuple[Array, Array, Array]:
        """At the states (..., nx): the weights of three directions of the pose, from 0 to 1.

        Also returns those directions in units of the floor, and as rows on the robot's pose.
        """
        own, jacobian = self.mounted(x[..., self.pose])
        values, vectors = np.linalg.eigh(self._planned(own))
        rows = _CAUTION * (vectors.mT / self.beams.floors) @ jacobian
        return np.sqrt(np.maximum(values, 0)), vectors.mT, rows

    def _least_near(self, poses: Array, spread: Array, directions: Array) -> Array:
        """(..., 3): the table's least weight along `directions`, for a robot well off these poses.

        `spread` (..., 2, 2) is that of the true position about them. No robot is inside a wall.
        """
        values, axes = np.linalg.eigh(spread)
        lengths = np.minimum(
            _OFF_PLAN * np.sqrt(np.abs(values)), _FURTHEST_OFF * self.beams.max_range
        )
        offsets = np.zeros((*values.shape[:-1], 5, 3))
        offsets[..., 1:3, :2] = lengths[..., None] * axes.mT
        offsets[..., 3:, :] = -offsets[..., 1:3, :]
        own = self.mounted(poses[..., None, :] + offsets)[0]
        rows = directions[..., None, :, :]
        seen = np.vecdot(rows @ self.table.information(own), rows)
        possible = self.walls.room(own[..., :2]) > self.table.spacing
        possible[..., 0] = True
        return np.sqrt(np.maximum(seen.min(axis=-2, where=possible[..., None], initial=1), 0))

    def _widest(self, before: Array, spread: Array) -> Array:
        """(2, 2): a spread of the position that covers the state's `spread`, and most of `before`.

        The spread narrows once the robot has seen a wall. If the next steps could then count on the
        very edge of sight, a solve would keep only those, and the robot might never see the wall.
        """
        before = _MEMORY * before
        return before + convex_part(spread[np.ix_(self.pose[:2], self.pose[:2])] - before)

    def near(self, states: Array, times: Array) -> Callable[[int, Array], Array]:
        weights, directions, rows = self.when(np.c_[times, 0 * times])._rows(states)  # noqa: SLF001
        widest = np.zeros((2, 2))

        def information(t: int, spread: Array) -> Array:
            J, widest[:] = np.zeros(spread.shape), self._widest(widest, spread)
            if weights[t].any():
                least = self._least_near(states[t, self.pose], widest, directions[t])
                W = np.minimum(weights[t], least)[:, None] * rows[t]
                J[np.ix_(self.pose, self.pose)] = W.T @ W
            return J

        return information

    def fit(self, x: Array, spread: Array) -> Array:
        """Three rows on the pose, each with a weight that is a logistic function of the pose.

        The states x (K, nx) are those of a path. At x, the weight is that which a robot anywhere in
        the `spread` has. It falls towards the edge of the region in which the row is seen, if that
        is within `fit_reach`, so the solver knows how far it may go. A row that is not seen at all
        has no slope, since the fit could not say where it begins.
        """
        poses, (weights, directions, rows) = x[:, self.pose], self._rows(x)
        widest = np.array([*accumulate(spread, self._widest, initial=np.zeros((2, 2)))][1:])

        def changes(moves: Array) -> Array:
            """(K, moves, rows): of the levels, when the poses move by (K, moves, 3)."""
            least = self._least_near(poses[:, None] + moves, widest[:, None], directions[:, None])
            return _level(least) - _level(here)[:, None]

        here = self._least_near(poses, widest, directions)
        weights = np.minimum(weights, here)
        moves = np.r_[
            np.c_[self.fit_reach * _RING, np.zeros(8)], np.outer([_TURN, -_TURN], [0, 0, 1])
        ]
        slopes = changes(moves).mT @ np.linalg.pinv(moves).T
        for row, slope in enumerate(slopes.swapaxes(0, 1)):  # as steep as it falls, the way it does
            uphill = slope * [1, 1, 0] / (np.hypot(slope[:, :1], slope[:, 1:2]) + 1e-300)
            distances = self.fit_reach * np.array([0.25, 0.5, 0.75, 1])
            falls = -changes(-distances[:, None] * uphill[:, None])[..., row] / distances
            slope[:, :2] = np.maximum(falls.max(axis=1, keepdims=True), 0) * uphill[:, :2]
        rows = rows * (weights > _FAINTEST)[..., None]
        # Where the weight is above the highest level, the row itself makes up the difference.
        scale = (
            np.maximum(weights / expit(_level(weights)), 1) * self.is_due(x.shape[:-1])[..., None]
        )
        parts = scale[..., None] * rows, _level(weights), slopes, poses
        return np.concatenate([part.reshape(*x.shape[:-1], -1) for part in parts], axis=-1)

    def _weights(self, x: Array) -> Array:
        """(..., 3, 3): W on the pose, for which W' W is what the planner counts on at states x."""
        if self.fitted is None:
            weights, _, rows = self._rows(x)
            return weights[..., None] * rows
        poses = x[..., self.pose]
        rows, levels, slopes, about = np.split(self.fitted, [9, 12, 21], axis=-1)
        square = (*self.fitted.shape[:-1], 3, 3)
        levels = levels + (slopes.reshape(square) @ (poses - about)[..., None])[..., 0]
        if levels.dtype == object:
            tanh = (next(filter(None, map(maths_of, levels)), None) or SYMBOLS)["tanh"]
            return rows.reshape(square) * np.array([[(1 + tanh(z / 2)) / 2] for z in levels])
        return rows.reshape(square) * expit(levels)[..., None]

    def sensing(self, x: Array) -> list[tuple[Array, Array]]:
        if x.dtype == object and self.fitted is None:
            raise ScenarioError(
                "a lidar's information is no formula, but a fit about each step of a path. This "
                "planner or formulation does not pass that on; use one of T-LQG's own"
            )
        H = np.zeros((3, len(x)), x.dtype)
        H[:, self.pose] = self._weights(x)
        return [(H, np.eye(3))]

    def add_information(self, J: Array, x: Array) -> None:
        W = self._weights(x)
        J[..., np.c_[self.pose], self.pose] += W.mT @ W

    # For the filters.

    def expected(self, x: Array) -> tuple[Array, Array]:
        floor = np.broadcast_to(np.diag(self.beams.floors), (*x.shape[:-1], 1, 3, 3))
        return x[..., None, self.pose], floor

    def linearised(self, x: Array) -> tuple[Array, Array, Array]:
        z, M = self.expected(x)
        return z, np.broadcast_to(np.eye(x.shape[-1])[self.pose], (*z.shape, x.shape[-1])), M

    def reduce(self, raw: Array, mean: Array, covariance: Array) -> Reduced:
        pose, P = mean[self.pose], covariance[np.ix_(self.pose, self.pose)]
        own, jacobian = self.mounted(pose)
        usable = np.isfinite(pose).all() and np.isfinite(P).all()
        match = usable and Matcher(self.walls, self.beams, own, jacobian @ P @ jacobian.T)(raw)
        if not match:
            return Reduced(np.full(3, np.nan))
        offset = self.mounted(np.r_[0, 0, match.pose[2]])[0] * [1, 1, 0]
        W = np.sqrt(match.strength)[:, None] * match.directions / self.beams.floors
        return Reduced(match.pose - offset, W @ jacobian)

    # For the simulator.

    def draw(self, x: Array, rng: np.random.Generator, conditions: Conditions) -> Array:
        """A real scan. An outlier is a return from something near that is not there."""
        beams, (own, _) = self.beams, self.mounted(x[self.pose])
        noise, chances = rng.normal(size=beams.count), rng.uniform(size=2 * beams.count + 1)
        if not self.is_due(()) or chances[-1] < conditions.dropout:
            return np.full(beams.count, np.nan)
        assert conditions.walls
        directions = unit(own[2] + beams.angles)
        ranges = conditions.walls.ranges(own[:2], directions, beams.max_range, conditions.time)
        spurious = chances[beams.count : -1] * np.minimum(ranges, beams.max_range)
        ranges = ranges + conditions.noise_scale * beams.noise * noise
        return np.where(chances[: beams.count] < conditions.outliers, spurious, ranges)

    def for_batches(self) -> "MatchedLidar":
        return MatchedLidar(**{name: vars(self)[name] for name in self.__dataclass_fields__})


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchedLidar(Lidar):
    """Stands in for a lidar where thousands of runs are driven, and so no scan can be matched.

    It reports what a match would: the true pose with an error, and the weights that the table has
    for the place where the robot truly is.
    """

    in_batches = True

    @property
    def raw_readings(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.readings, *(f"scan_weight[{i}]" for i in range(9)))

    def draw(self, x: Array, rng: np.random.Generator, conditions: Conditions) -> Array:
        poses, floors = x[..., self.pose], self.beams.floors
        own, jacobian = self.mounted(poses)
        # The table's rows have the floor in them, and the filter adds that again.
        root = self.table.nearest_root(own) * self.is_due(())
        information = np.minimum(np.vecdot(root, root), 0.999)[..., None]
        errors = rng.normal(size=(2, *poses.shape, 1))
        own_error = (root * np.sqrt(1 - information) / np.maximum(information, 1e-9)).mT @ errors[0]
        W = root / np.sqrt(1 - information) / floors
        error = np.linalg.solve(jacobian, floors[:, None] * own_error) + floors[:, None] * errors[1]
        return np.concatenate(
            [poses + error[..., 0], (W @ jacobian).reshape(*poses.shape[:-1], 9)], -1
        )

    def reduce(self, raw: Array, mean: Array, covariance: Array) -> Reduced:
        return Reduced(raw[..., :3], raw[..., 3:].reshape(*raw.shape[:-1], 3, 3))
