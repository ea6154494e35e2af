"""The lidar as a `Sensor`. Its raw readings are ranges, and its readings are the robot's pose."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import CONTEXT, Array, altered, shared_property
from tlqg_pyomo.features.sensors.lidar import scans
from tlqg_pyomo.features.sensors.lidar.field import Field
from tlqg_pyomo.features.sensors.lidar.matching import Matcher
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.features.sensors.lidar.surrogate import EdgeOfSight, weights_at
from tlqg_pyomo.features.sensors.lidar.table import Table
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.system.algebra import unit
from tlqg_pyomo.system.body import arms
from tlqg_pyomo.system.kalman import Floor
from tlqg_pyomo.system.sensor import Conditions, Reduced, Scanner, Sensor, Walls

_COUNTED = 0.8  # the share of a scan's weights that the planner counts on
_CAST_BEAMS = 120  # the most that are cast at a planned pose
_AT_ONCE = 2000  # poses, which bounds the memory
_CLEARLY_SEEN = 0.1  # the strength from which a cast confirms all that the table says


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
    floor_lasts: bool  # if not, the error of the map counts as new in each scan
    moving: World | None  # what may hide the walls
    # To do without the table, for poses that lie far apart: the share of its range that counts.
    scouted_range: float | None = None
    time: Array | None = None  # (...): when the step begins, if that matters and is known
    coefficients: Array | None = field(default=None, repr=False)  # (..., 24): of its surrogate

    readings, angles = ("scan_x", "scan_y", "scan_heading"), (False, False, True)
    needs_surrogate = True

    @shared_property
    def scanner(self) -> Scanner:  # type: ignore[override]
        names = tuple(f"scan[{i}]" for i in range(self.beams.count))
        return Scanner(names, self.reduce, self._matched, self.beams.resampled)

    @property
    def floor(self) -> Floor | None:  # type: ignore[override]
        """A surrogate's coefficients allow for it already."""
        applies = self.floor_lasts and self.coefficients is None
        return Floor(self.pose, self.beams.floors) if applies else None

    @property
    def surrogate(self) -> EdgeOfSight:  # type: ignore[override]
        return EdgeOfSight(self)

    @property
    def table(self) -> Table:
        tables, beams = self.walls.tables, self.beams  # shared by all like lidars on one map
        return tables.get(beams) or tables.setdefault(beams, Table(self.walls, beams))

    def when(self, context: Array) -> Self:
        own = context[..., len(CONTEXT) :] if context.shape[-1] > len(CONTEXT) else None
        if own is None and self.coefficients is None and self.period == 1 and not self.moving:
            return self
        return altered(self, time=context[..., 0], coefficients=own)

    def exactly_at(self, x: Array, walls: Walls | None, time: float) -> Self:
        return altered(self, scouted_range=scans.TRUSTED_RANGE)

    def mounted(self, poses: Array) -> tuple[Array, Array]:
        """The lidar's pose for the robot's poses (..., 3), and its Jacobian (..., 3, 3)."""
        own, jacobian = poses.copy(), np.tile(np.eye(3), (*poses.shape[:-1], 1, 1))
        own[..., :2] += (arm := arms(self.at[None], poses[..., 2])[..., 0, :])
        jacobian[..., :2, 2] = arm[..., ::-1] * [-1, 1]
        return own, jacobian

    def is_due(self, shape: tuple[int, ...]) -> Array:
        """Whether it scans at the end of each step."""
        steps = 0 if self.time is None or self.period == 1 else np.rint(self.time / self.dt) + 1
        return np.broadcast_to(np.remainder(steps, self.period) == 0, shape)

    # For the planner.

    def _planned(self, poses: Array) -> Array:
        """(..., 3, 3): the information at the lidar's own poses, in units of the floor."""
        flat, begins = np.nan_to_num(poses).reshape(-1, 3), 0.0 if self.time is None else self.time
        times, J = np.broadcast_to(begins, poses.shape[:-1]).ravel(), np.zeros((len(flat), 3, 3))
        due = np.flatnonzero(self.is_due(poses.shape[:-1]))
        for first in range(0, len(due), _AT_ONCE):
            some = due[first : first + _AT_ONCE]
            strength, directions = self._cast(flat[some], times[some] + self.dt)
            J[some] = scans.matrix(scans.with_floor(strength), directions)
            if not self.scouted_range:
                seen = scans.matrix(np.minimum(strength / _CLEARLY_SEEN, 1), directions)
                tabled = seen @ self.table.information(flat[some]) @ seen
                J[some] = np.where(
                    self.walls.covers(flat[some, :2])[:, None, None], tabled, J[some]
                )
        return J.reshape(*poses.shape, 3)

    def _cast(self, poses: Array, times: Array) -> tuple[Array, Array]:
        """`scans.strengths` for the real beams, cast on the map from poses (count, 3)."""
        beams, origins = self.beams, poses[:, :2]
        angles = poses[:, 2:] + beams.angles[:: -(-beams.count // _CAST_BEAMS)]
        reach = (self.scouted_range or scans.TRUSTED_RANGE) * beams.max_range
        rows, ranges = scans.seen_rows(self.walls, beams, origins, angles, reach)
        if self.moving:
            rows[self.moving.may_hide(origins, unit(angles), ranges, times)] = 0
        summed = scans.sums(rows, beams.count / angles.shape[1])
        return scans.strengths(beams, summed, self.walls.cell)

    def rows(self, x: Array) -> tuple[Array, Array, Array]:
        """At the states (..., nx): the weights of three directions of the pose, from 0 to 1.

        Also returns those directions in units of the floor, and as rows on the robot's pose.
        """
        own, jacobian = self.mounted(x[..., self.pose])
        values, vectors = np.linalg.eigh(self._planned(own))
        rows = _COUNTED * (vectors.mT / self.beams.floors) @ jacobian
        return np.sqrt(np.maximum(values, 0)), vectors.mT, rows

    def sensing(self, x: Array) -> tuple[Array, Array]:
        H = np.zeros((*x.shape[:-1], 1, 3, x.shape[-1]), x.dtype)
        if self.coefficients is not None:
            H[..., 0, :, :][..., self.pose] = weights_at(self.coefficients, x[..., self.pose])
        elif x.dtype != object:
            weights, _, rows = self.rows(x)
            H[..., 0, :, :][..., self.pose] = weights[..., None] * rows
        else:
            raise ScenarioError(
                "a lidar's information is no formula, but a surrogate about each step of a path. "
                "This planner or formulation does not pass that on; use one of T-LQG's own"
            )
        return H, np.eye(3)[None]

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
        matcher, nothing = Matcher(self.walls, self.beams, raw), np.full(3, np.nan)
        if matcher.is_empty or not np.isfinite(pose.sum() + P.sum()):
            return Reduced(nothing)
        match = matcher.locate(own, jacobian @ P @ jacobian.T)
        if matcher.contradicts(own, match):
            return Reduced(nothing, unmatched=True)
        if not (match and (W := matcher.weights(match)).any()):
            return Reduced(nothing)
        return Reduced(match.pose - np.r_[arms(self.at[None], match.pose[2])[0], 0], W @ jacobian)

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

    def _matched(self) -> "MatchedLidar":
        return MatchedLidar(**{name: vars(self)[name] for name in self.__dataclass_fields__})


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchedLidar(Lidar):
    """Stands in for a lidar where thousands of runs are simulated, and so no scan can be matched.

    It reports what a match would: the true pose with an error, and the weights that the table has
    for the place where the robot truly is.
    """

    @shared_property
    def scanner(self) -> Scanner:  # type: ignore[override]
        return Scanner((*self.readings, *(f"scan_weight[{i}]" for i in range(9))), self.reduce)

    def draw(self, x: Array, rng: np.random.Generator, conditions: Conditions) -> Array:
        poses, floors = x[..., self.pose], self.beams.floors
        own, jacobian = self.mounted(poses)
        # The table's rows have the floor in them, and the filter adds that again.
        root = self.table.nearest_root(own) * self.is_due(())
        information = np.minimum(np.vecdot(root, root), 0.999)[..., None]
        errors = rng.normal(size=(2, *poses.shape, 1))
        if self.floor_lasts:  # each run meets the same error of the map on every step
            errors[1] = np.random.default_rng(0).normal(size=errors[1].shape)
        own_error = (root * np.sqrt(1 - information) / np.maximum(information, 1e-9)).mT @ errors[0]
        W = root / np.sqrt(1 - information) / floors
        error = np.linalg.solve(jacobian, floors[:, None] * own_error) + floors[:, None] * errors[1]
        weights = (W @ jacobian).reshape(*poses.shape[:-1], 9)
        return np.concatenate([poses + error[..., 0], weights], axis=-1)

    def reduce(self, raw: Array, mean: Array, covariance: Array) -> Reduced:
        return Reduced(raw[..., :3], raw[..., 3:].reshape(*raw.shape[:-1], 3, 3))
