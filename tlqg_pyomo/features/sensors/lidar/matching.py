"""Scan matching: the pose at which a real scan best fits the map, and what the scan tells of it.

Gauss-Newton steps pull the ends of the beams onto the walls, from several starts if the belief is
wide. That alone would take a pallet for a wall. So the poses that it finds are then judged by their
whole beams. One may be shorter than the map says, if something is in its way, but never longer.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar import scans
from tlqg_pyomo.features.sensors.lidar.field import Field
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.system.algebra import smooth_root, unit

_ROUGH_BEAMS, _JUDGED_BEAMS, _FINE_BEAMS = 60, 120, 400  # the most that each stage uses
_FINALISTS = 4
_FEWEST_RETURNS = 4
# What one beam costs a pose, as a negative log likelihood, if it does not end on a wall.
_SHORT, _LONG = 2.0, 6.0
_MOST_PASSING = 0.35  # beams through a wall, for each that ends on one
_INDEPENDENT_BEAMS = 60  # as how many a whole scan counts, when it is weighed against the belief
_CLOSE_RIVAL = 3.0  # another pose that costs at most this much more may be the true one
# Starts about the belief's mean, in standard deviations. The first is the mean itself.
_AXES, _CORNERS = np.vstack([np.eye(3), -np.eye(3)]), np.array([*product([-1, 1], repeat=3)])
_STARTS = 1.3 * np.vstack([np.zeros(3), _AXES, 2 * _AXES, _CORNERS])


# The lidar's own pose (3,), and a matrix W (3, 3) for which W' W is the information about it.
Match = tuple[Array, Array]


class _Scan(NamedTuple):
    """Some of a scan's beams. A range is infinite where there was no return."""

    angles: Array
    ranges: Array
    weight: float  # the number of real beams that each stands for

    def thinned(self, most: int) -> "_Scan":
        every = -(-len(self.angles) // most)
        return _Scan(self.angles[::every], self.ranges[::every], self.weight * every)

    def only(self, kept: Array) -> "_Scan":
        return _Scan(self.angles[kept], self.ranges[kept], self.weight)

    def arms(self, poses: Array) -> Array:
        """(..., beams, 2): from a lidar at poses (..., 3) to the end of each beam."""
        return self.ranges[:, None] * unit(poses[..., 2:] + self.angles)


class Matcher:
    """Matches one scan. `mean` and `covariance` are the belief about the lidar's own pose."""

    def __init__(self, field: Field, beams: Beams, mean: Array, covariance: Array) -> None:
        self.field, self.beams, self.mean = field, beams, mean
        self.covariance = covariance + np.diag(beams.floors**2)
        self.precision = np.linalg.inv(self.covariance)
        self.sigma = float(np.hypot(beams.noise, beams.floor[0]))  # of a beam's end from its wall

    def __call__(self, ranges: Array) -> Match | None:
        """None if the scan says nothing: it has too few returns, or no pose explains them."""
        arrived = ranges > 0  # neither a gap, nor the 0 that some drivers send for one
        ranges = np.where(ranges < self.beams.max_range, ranges, np.inf)
        whole = _Scan(self.beams.angles, ranges, 1.0).only(arrived)
        returns = whole.only(np.isfinite(whole.ranges))
        if len(returns.ranges) < _FEWEST_RETURNS:
            return None
        found = self._local_optima(returns.thinned(_ROUGH_BEAMS))
        # The belief's own mean competes too. If it wins, the returns are better taken as clutter.
        costs, refuted = self._costs(whole.thinned(_JUDGED_BEAMS), np.vstack([found, self.mean]))
        best, unmoved = int(costs[:-1].argmin()), costs[-1]
        if refuted[best] or costs[best] > unmoved + _CLOSE_RIVAL:
            return None

        fine = returns.thinned(_FINE_BEAMS)
        pose = self._aligned(fine, found[best], 2 * self.sigma * np.ones(3))
        return self._with_information(fine, pose, found[costs[:-1] < costs[best] + _CLOSE_RIVAL])

    def _local_optima(self, scan: _Scan) -> Array:
        """(count, 3): the best few of the different poses that the starts lead to."""
        lever = np.array([1, 1, np.median(scan.ranges)])
        spread = float((lever * np.sqrt(self.covariance.diagonal())).max())
        count = 1 if spread < 1.5 * self.sigma else 7 if spread < 3 * self.sigma else len(_STARTS)
        starts = self.mean + _STARTS[:count] @ smooth_root(self.covariance).T
        widths = np.geomspace(max(1.3 * spread, 3 * self.sigma), 2 * self.sigma, 6)
        poses = self._aligned(scan, starts, widths)
        gaps = self.field.distance(poses[:, None, :2] + scan.arms(poses))[0]
        misfit = np.minimum((gaps / self.sigma) ** 2 / 2, _SHORT).mean(axis=1)
        kept: list[Array] = []
        for pose in poses[np.argsort(_INDEPENDENT_BEAMS * misfit + self._surprise(poses))]:
            if all(np.abs(lever * (pose - other)).max() > 2 * self.sigma for other in kept):
                kept.append(pose)
        return np.array(kept[:_FINALISTS])

    def _aligned(self, scan: _Scan, poses: Array, widths: Array) -> Array:
        """Poses (..., 3) after one Gauss-Newton step for each of `widths`.

        A beam whose end is much further from a wall than the width counts for little.
        """
        share = min(scan.weight, _INDEPENDENT_BEAMS / len(scan.ranges))
        for width in widths:
            arms = scan.arms(poses)
            gaps, slopes = self.field.distance(poses[..., None, :2] + arms)
            turn = arms[..., :1] * slopes[..., 1:] - arms[..., 1:] * slopes[..., :1]
            H = np.concatenate([slopes, turn], axis=-1)
            weights = share * 4 / (width + gaps**2 / width) ** 2
            weighted = (weights[..., None] * H).mT
            pull = weighted @ gaps[..., None] + self.precision @ (poses - self.mean)[..., None]
            poses = poses - np.linalg.solve(weighted @ H + self.precision, pull)[..., 0]
        return poses

    def _surprise(self, poses: Array) -> Array:
        """The negative log likelihood of poses (count, 3) under the belief."""
        gaps = poses - self.mean
        return np.vecdot(gaps @ self.precision, gaps) / 2

    def _costs(self, scan: _Scan, poses: Array) -> tuple[Array, Array]:
        """Each pose's negative log likelihood, under the belief and the scan; and if it is refuted.

        It is refuted if many beams pass through walls, for the few that end on one.
        """
        directions, most = unit(poses[:, 2:] + scan.angles), self.beams.max_range
        returned, measured = np.isfinite(scan.ranges), np.minimum(scan.ranges, most)
        gaps = self.field.distance(poses[:, None, :2] + measured[:, None] * directions)[0]
        costs = returned * np.minimum((gaps / self.sigma) ** 2 / 2, _SHORT)
        # A beam has passed through a wall if the map stops it well short of its measured range. One
        # that only grazes a wall may miss it by far, so its end must be off the walls too.
        passed = np.abs(gaps) > 2 * self.sigma
        pose, beam = np.nonzero(passed)
        reach = measured[beam] - 4 * self.sigma
        cast, on_wall = self.field.cast(poses[pose, :2], directions[pose, beam], reach)
        passed[pose, beam] = on_wall & (cast < reach)
        share = min(scan.weight, _INDEPENDENT_BEAMS / max(int(returned.sum()), 1))
        refuted = passed.sum(axis=1) > _MOST_PASSING * (returned & (costs < _SHORT)).sum(axis=1)
        return share * np.where(passed, _LONG, costs).sum(axis=1) + self._surprise(poses), refuted

    def _with_information(self, scan: _Scan, pose: Array, rivals: Array) -> Match | None:
        """The match at `pose`. It tells nothing that would choose between that and its `rivals`."""
        arms, beams = scan.arms(pose), self.beams
        ends = pose[:2] + arms
        trusted = scan.ranges < scans.TRUSTED_RANGE * beams.max_range
        on_wall = trusted & self.field.is_near_wall(ends)
        on_wall &= np.abs(self.field.distance(ends)[0]) < 2.5 * self.sigma
        normals = self.field.normals(ends, arms / scan.ranges[:, None]) * on_wall[:, None]
        summed = scans.sums(scans.beam_products(beams, arms, normals), scan.weight)
        J = scans.matrix(*scans.strengths(beams, summed, self.field.cell))
        for apart in (rivals - pose) / beams.floors:
            if (told := apart @ J @ apart) and told / (1 + np.trace(J)) > 4:
                J = J - np.outer(J @ apart, J @ apart) / (1 + told)
        strength, directions = np.linalg.eigh(J)
        W = np.sqrt(np.where(strength > 1e-6, strength, 0))[:, None] * directions.T / beams.floors
        return (pose, W) if W.any() else None
