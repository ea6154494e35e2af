"""What the model has of a lidar: three rows on the pose at each step, with smooth weights.

Each weight is a logistic function of the pose. At the step's own pose, it is that which a robot
anywhere in the spread has. It falls towards the edge of the region in which the row is seen, if
that is within reach, so the solver knows how far it may go. A row that is not seen at all has no
slope, since nothing says where it begins.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.special import expit, logit

from tlqg_pyomo.expressions.symbols import SYMBOLS
from tlqg_pyomo.expressions.tape import Array, altered, maths_of
from tlqg_pyomo.system.algebra import convex_part, times, unit
from tlqg_pyomo.system.body import arms
from tlqg_pyomo.system.kalman import updated_covariance
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.sensor import Sensor, Surrogate
from tlqg_pyomo.system.system import System

_FAINTEST, _BRIGHTEST = 2e-3, 0.95  # the weights keep off 0 and 1, so that they have a slope
_SCOUTED_RANGE = 0.48  # of its own: a viewpoint is well within sight, since the robot may be off it
_OFF_PLAN = 2.0  # standard deviations: the plan counts on what a robot that far off it still sees
_FURTHEST_OFF = 0.45  # of its range
_MEMORY = 0.98  # the share of a wide spread that still counts a step later
_RING = np.c_[unit(np.arange(8) * np.pi / 4), np.zeros(8)]
_TURNS = np.array([[0, 0, 0.5], [0, 0, -0.5]])  # over which the slope in the heading is taken


def _level(weights: Array) -> Array:
    """The arguments at which the logistic function gives these weights."""
    return logit(np.clip(weights, _FAINTEST, _BRIGHTEST))


def weights_at(coefficients: Array, poses: Array) -> Array:
    """(..., 3, 3): W, for which W' W is the information at the poses; on numbers or on symbols."""
    rows, levels, slopes, about = np.split(coefficients, [9, 12, 21], axis=-1)
    square = (*coefficients.shape[:-1], 3, 3)
    levels = levels + times(slopes.reshape(square), poses - about)
    if levels.dtype == object:
        tanh = (next(filter(None, map(maths_of, levels)), None) or SYMBOLS)["tanh"]
        return rows.reshape(square) * np.array([[(1 + tanh(z / 2)) / 2] for z in levels])
    return rows.reshape(square) * expit(levels)[..., None]


def limit_to_floors(system: System, coefficients: Array, path: Trajectory) -> None:
    """Cut the lidars' rows in the system's `coefficients` (K, ...), as `Floor.added` does."""
    states, others = path.states[1:], system.only(s for s in system.sensors if not s.floor)
    P = updated_covariance(path.priors, others.information(states))
    for surrogate in (sensor.surrogate for sensor in system.sensors if sensor.surrogate):
        own, coefficients = np.split(coefficients, [surrogate.size], axis=1)
        if isinstance(surrogate, EdgeOfSight) and (floor := surrogate.sensor.floor):
            weights = expit(own[:, 9:12, None])
            W = floor.limited(weights * own[:, :9].reshape(-1, 3, 3), P)
            own[:, :9] = (W / weights).reshape(-1, 9)
            H = W @ np.eye(states.shape[1])[floor.states]
            P = updated_covariance(P, H.mT @ H)


class EdgeOfSight(Surrogate):
    """Its coefficients are the rows, their levels, the levels' slopes in the pose, and the pose."""

    sensor: Any  # a `Lidar`, whose module imports this one
    size = 24

    @property
    def reach(self) -> float:  # type: ignore[override]
        return 3.5 * self.sensor.table.spacing

    def scout(self) -> Sensor:
        return altered(self.sensor, scouted_range=_SCOUTED_RANGE)

    def _least_near(self, poses: Array, spread: Array, directions: Array) -> Array:
        """(..., 3): the table's least weight along `directions`, for a robot well off these poses.

        `spread` (..., 2, 2) is that of the true position about them. No robot is inside a wall.
        """
        lidar, (values, axes) = self.sensor, np.linalg.eigh(spread)
        furthest = _FURTHEST_OFF * lidar.beams.max_range
        aside = np.minimum(_OFF_PLAN * np.sqrt(np.abs(values)), furthest)[..., None] * axes.mT
        offsets = np.zeros((*values.shape[:-1], 5, 3))
        offsets[..., 1:3, :2], offsets[..., 3:, :2] = aside, -aside
        own, rows = poses[..., None, :] + offsets, directions[..., None, :, :]
        own[..., :2] += arms(lidar.at[None], poses[..., 2])
        seen = np.vecdot(rows @ lidar.table.information(own), rows)
        possible = lidar.walls.room(own[..., :2]) > lidar.table.spacing
        possible[..., 0] = True
        return np.sqrt(np.maximum(seen.min(axis=-2, where=possible[..., None], initial=1), 0))

    def _widest(self, before: Array, spread: Array) -> Array:
        """(2, 2): a spread of the position that covers the state's `spread`, and most of `before`.

        The spread narrows once the robot has seen a wall. If the next steps could then count on the
        very edge of sight, a solve would keep only those, and the robot might never see the wall.
        """
        before, position = _MEMORY * before, self.sensor.pose[:2]
        return before + convex_part(spread[np.ix_(position, position)] - before)

    def along(self, states: Array, times: Array) -> Callable[[int, Array], Array]:
        weights, directions, rows = self.sensor.when(np.c_[times, 0 * times]).rows(states)
        widest, pose = np.zeros((2, 2)), self.sensor.pose

        def information(t: int, spread: Array) -> Array:
            J, widest[:] = np.zeros(spread.shape), self._widest(widest, spread)
            if weights[t].any():
                least = self._least_near(states[t, pose], widest, directions[t])
                W = np.minimum(weights[t], least)[:, None] * rows[t]
                J[np.ix_(pose, pose)] = W.T @ W
            return J

        return information

    def coefficients(self, x: Array, spread: Array) -> Array:
        """(K, 24), for the states (K, nx) of a path."""
        poses, (weights, directions, rows) = x[:, self.sensor.pose], self.sensor.rows(x)
        widest = np.array([*accumulate(spread, self._widest, initial=np.zeros((2, 2)))][1:])
        here = self._least_near(poses, widest, directions)

        def changes(moves: Array) -> Array:
            """(K, moves, rows): of the levels, when the poses move by (K, moves, 3)."""
            least = self._least_near(poses[:, None] + moves, widest[:, None], directions[:, None])
            return _level(least) - _level(here)[:, None]

        moves, distances = np.r_[self.reach * _RING, _TURNS], self.reach * np.arange(1, 5) / 4
        slopes, weights = changes(moves).mT @ np.linalg.pinv(moves).T, np.minimum(weights, here)
        for row, slope in enumerate(slopes.swapaxes(0, 1)):  # as steep as it falls, the way it does
            uphill = slope * [1, 1, 0] / (np.hypot(slope[:, :1], slope[:, 1:2]) + 1e-300)
            falls = -changes(-distances[:, None] * uphill[:, None])[..., row] / distances
            slope[:, :2] = np.maximum(falls.max(axis=1, keepdims=True), 0) * uphill[:, :2]
        # Where the weight is above the highest level, the row itself makes up the difference.
        scale = np.maximum(weights / expit(_level(weights)), 1) * (weights > _FAINTEST)
        parts = scale[..., None] * rows, _level(weights), slopes, poses
        return np.concatenate([part.reshape(len(x), -1) for part in parts], axis=-1)
