"""Scan matching: the pose at which a real scan best fits the map, and what the scan tells of it.

A search scores a lattice of poses about the belief. From the best few, Gauss-Newton steps pull the
ends of the beams onto the walls. That alone would take a pallet for a wall, so the poses are then
judged by their whole beams. One may be shorter than the map says, if something is in its way, but
never longer. If few returns fit, the belief itself may be wrong, and wider searches follow.

A beam with no echo may have met glass or black cloth, or been masked, so it refutes no pose.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar import scans
from tlqg_pyomo.features.sensors.lidar.field import Field
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.system.algebra import unit, wrap

_COARSE_BEAMS, _ROUGH_BEAMS, _JUDGED_BEAMS, _FINE_BEAMS = 40, 60, 120, 400  # the most at each stage
_SEARCHED = 2.6  # standard deviations round the belief
_MOST_STEPS = 7  # of the lattice, to each side of the belief's position
_STARTS, _FINALISTS = 12, 4
_FEWEST_RETURNS = 4
# Costs are negative log likelihoods. These are a beam's, if it ends before a wall or behind one.
_SHORT, _LONG = 2.0, 6.0
_LOSSY = 60.0  # that of a lidar that loses echoes, which explains any number of missing ones
_CLOSE_RIVAL = 3.0  # another pose that costs at most this much more may be the true one
# The same for a pose that is far away. It allows for how unevenly two like places lie on the grid.
_FAR_RIVAL = 25.0
_TURNED = 0.5  # radians, from which a rival is far away by its heading alone
_ELSEWHERE = 10.0  # floors, from which a rival is another place
_DISPLACED = 20.0  # that of a robot that is nowhere near its belief
_INDEPENDENT_BEAMS = 60  # as how many a whole scan counts, when it is weighed against the belief
_MOST_PASSING = 0.35  # beams through a wall, for each that ends on one
_POOR_FIT = 0.2  # the share of the returns that must fit, for a match to be trusted
_ENOUGH_BEAMS = 0.2  # the share of all beams that must contradict the belief, to put it in doubt
# Each wider search: the unexplained cost that calls for it, its reach in long ranges, its turn, and
# the fit that it asks of a pose. The more poses it tries, the better one may fit by chance.
_WIDER = (_DISPLACED, 0.5, 0.8, 0.7), (3 * _DISPLACED, 1.0, np.pi, 0.85)


class Match(NamedTuple):
    """A pose of the lidar itself, and how well a scan fits the map there."""

    pose: Array  # (3,)
    cost: float  # of the returns
    unexplained: float  # the part of that which is from returns that end on no wall
    missing: float  # the cost of the echoes that walls should have given
    fit: float  # the share of the returns that end on a wall
    refuted: bool  # whether many pass through walls, for the few that end on one
    rivals: Array = np.empty((0, 3))  # poses that are about as likely

    @property
    def total(self) -> float:
        return self.cost + self.missing


class _Scan(NamedTuple):
    """Some of a scan's beams."""

    angles: Array
    ranges: Array
    weight: float = 1.0  # the number of real beams that each stands for

    def thinned(self, most: int) -> "_Scan":
        every = -(-len(self.angles) // most) or 1
        return _Scan(self.angles[::every], self.ranges[::every], self.weight * every)

    def arms(self, poses: Array) -> Array:
        """(..., beams, 2): from a lidar at poses (..., 3) to the end of each beam."""
        return self.ranges[:, None] * unit(poses[..., 2:] + self.angles)


class Matcher:
    """Matches one scan. A belief is a mean (3,) and a covariance of the lidar's own pose."""

    def __init__(self, field: Field, beams: Beams, ranges: Array) -> None:
        self.field, self.beams = field, beams
        self.sigma = float(np.hypot(beams.noise, beams.floor[0]))  # of a beam's end from its wall
        echoed, silent = (ranges > 0) & (ranges < beams.max_range), ranges >= beams.max_range
        self._returns = _Scan(beams.angles[echoed], ranges[echoed])
        self._silent = _Scan(beams.angles[silent], np.full(silent.sum(), beams.max_range))
        # The share that each return counts for.
        self._share = min(1, _INDEPENDENT_BEAMS / max(echoed.sum(), 1))

    @property
    def is_empty(self) -> bool:
        """Whether it has too few returns to be matched."""
        return len(self._returns.ranges) < _FEWEST_RETURNS

    def locate(self, mean: Array, covariance: Array) -> Match | None:
        """The best match near the belief, or one far from it that is much better. None if neither.

        The belief's own mean competes too. If it wins, the returns are better taken as clutter.
        """
        near, (unmoved,) = self.search(mean, covariance), self._judged(mean[None])
        surprise = _surprise(near.pose - mean, covariance + np.diag(self.beams.floors**2))
        is_clutter = surprise > 1 and near.total + surprise > unmoved.total + _CLOSE_RIVAL
        has_twin = np.ptp(near.rivals[:, 2]) > _TURNED  # then no direction of the pose is sure
        best = None if near.refuted or is_clutter or has_twin else near
        to_beat, long = min(near.total, unmoved.total), np.quantile(self._returns.ranges, 0.9)
        for cause, reach, turn, good in _WIDER:
            if near.unexplained < cause:
                break
            reaches = np.array([reach * long, reach * long, turn])
            far = self.search(mean, covariance + np.diag(reaches / _SEARCHED) ** 2, _FAR_RIVAL)
            is_better = far.fit >= good and far.total + _DISPLACED < to_beat
            if is_better and not far.refuted and abs(wrap(far.pose[2] - mean[2])) <= turn:
                return far if self.is_unique(far) else None
        return best

    def is_unique(self, match: Match) -> bool:
        """Whether none of its rivals is quite another place, such as a twin in a symmetric room."""
        W = self.weights(match._replace(rivals=match.rivals[:0]))
        apart = np.linalg.norm((match.rivals - match.pose) @ W.T, axis=1)
        return apart.max() <= _ELSEWHERE * np.linalg.norm(W * self.beams.floors)

    def contradicts(self, mean: Array, match: Match | None) -> bool:
        """Whether the scan fits poorly, though many of its returns should be from walls."""
        if match and match.fit >= _POOR_FIT:
            return False
        scan = self._returns.thinned(_JUDGED_BEAMS)
        stopped = self._stopped(mean[:2], mean[2] + scan.angles, self.beams.max_range)
        return scan.weight * stopped.sum() > _ENOUGH_BEAMS * self.beams.count

    def search(self, mean: Array, covariance: Array, close: float = _CLOSE_RIVAL) -> Match:
        """The likeliest pose within a belief, however wide that is and however poorly it fits.

        Its rivals are the poses that cost at most `close` more.
        """
        covariance = covariance + np.diag(self.beams.floors**2)
        found = self._local_optima(mean, covariance)
        matches = self._judged(found)
        costs = [match.cost for match in matches] + _surprise(found - mean, covariance)
        best, fine = matches[costs.argmin()], self._returns.thinned(_FINE_BEAMS)
        pose = self._aligned(fine, best.pose, np.full(3, 2 * self.sigma), mean, covariance)
        within = np.where(np.abs(found[:, 2] - pose[2]) > _TURNED, _FAR_RIVAL, close)
        return best._replace(pose=pose, rivals=found[costs < costs.min() + within])

    def _local_optima(self, mean: Array, covariance: Array) -> Array:
        """(count, 3): the best few of the different poses that the lattice's best lead to."""
        scan = self._returns.thinned(_ROUGH_BEAMS)
        lever = np.array([1, 1, np.median(scan.ranges)])  # how far each part of a pose moves an end
        reach = np.minimum(_SEARCHED * covariance.diagonal() ** 0.5, [np.inf, np.inf, np.pi])
        step = max(3 * self.sigma, 0.05 * lever[2], reach[:2].max() / _MOST_STEPS)
        steps = np.minimum(step / lever, [np.inf, np.inf, 0.15])
        axes = (size * np.arange(-n, n + 1) for size, n in zip(steps, reach // steps))
        x, y, turns = map(np.add, mean, axes)
        places = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)[:, :, None]
        poses = np.stack(np.meshgrid(x, y, turns, indexing="ij"), axis=-1)
        arms = self._returns.thinned(_COARSE_BEAMS).arms(poses[0, 0])
        costs = self._misfit(self.field.room(places[..., None, :] + arms), 0.7 * step)
        costs += _surprise(poses - mean, covariance)
        lowest = costs == ndimage.minimum_filter(costs, 3)
        starts = np.vstack([mean, poses[lowest][np.argsort(costs[lowest])[:_STARTS]]])

        widths = np.geomspace(step, 2 * self.sigma, 6)
        poses = self._aligned(scan, starts, widths, mean, covariance)
        poses[:, 2] = mean[2] + wrap(poses[:, 2] - mean[2])
        costs = self._misfit(
            self.field.distance(poses[:, None, :2] + scan.arms(poses))[0], self.sigma
        )
        kept: list[Array] = []
        for pose in poses[np.argsort(costs + _surprise(poses - mean, covariance))]:
            if all(np.abs(lever * (pose - other)).max() > 2 * self.sigma for other in kept):
                kept.append(pose)
        return np.array(kept[:_FINALISTS])

    @staticmethod
    def _misfit(gaps: Array, width: float) -> Array:
        """(...): the cost of a scan whose ends are these gaps (..., beams) from the walls."""
        return _INDEPENDENT_BEAMS * np.minimum((gaps / width) ** 2 / 2, _SHORT).mean(axis=-1)

    def _aligned(self, scan: _Scan, poses: Array, widths: Array, mean: Array, P: Array) -> Array:
        """Poses (..., 3) after one Gauss-Newton step for each of `widths`, under a belief.

        A beam whose end is much further from a wall than the width counts for little.
        """
        precision = np.linalg.inv(P)
        for width in widths:
            arms = scan.arms(poses)
            gaps, slopes = self.field.distance(poses[..., None, :2] + arms)
            turn = arms[..., :1] * slopes[..., 1:] - arms[..., 1:] * slopes[..., :1]
            H = np.concatenate([slopes, turn], axis=-1)
            weights = self._share * scan.weight * 4 / (width + gaps**2 / width) ** 2
            weighted = (weights[..., None] * H).mT
            pull = weighted @ gaps[..., None] + precision @ (poses - mean)[..., None]
            poses = poses - np.linalg.solve(weighted @ H + precision, pull)[..., 0]
        return poses

    def _judged(self, poses: Array) -> list[Match]:
        """Each of the poses (count, 3), with how the scan's whole beams fit there."""
        scan, silent = self._returns.thinned(_JUDGED_BEAMS), self._silent.thinned(_JUDGED_BEAMS)
        gaps = self.field.distance(poses[:, None, :2] + scan.arms(poses))[0]
        # A beam that only grazes a wall may miss it by far, so its end must be off the walls too.
        fits = np.abs(gaps) < 2 * self.sigma
        passed = self._passed(scan, poses, ~fits)
        each = np.where(passed, _LONG, np.minimum((gaps / self.sigma) ** 2 / 2, _SHORT))
        costs = self._share * scan.weight * np.sum([each, each * ~fits], axis=2)
        lost = self._passed(silent, poses, np.ones((len(poses), len(silent.ranges)), bool))
        missing = np.minimum(self._share * silent.weight * _LONG * lost.sum(axis=1), _LOSSY)
        refuted = passed.sum(axis=1) > _MOST_PASSING * fits.sum(axis=1)
        return list(map(Match, poses, *costs, missing, fits.mean(axis=1), refuted))

    def _passed(self, scan: _Scan, poses: Array, asked: Array) -> Array:
        """(count, beams): which of the `asked` beams the map stops well short of their range."""
        (pose, beam), passed = np.nonzero(asked), asked.copy()
        reach = scan.ranges[beam] - 4 * self.sigma
        passed[pose, beam] = self._stopped(
            poses[pose, :2], poses[pose, 2] + scan.angles[beam], reach
        )
        return passed

    def _stopped(self, origins: Array, angles: Array, reach: Array | float) -> Array:
        """Which beams meet a wall within reach, or begin where no robot can be."""
        ranges, on_wall = self.field.cast(origins, unit(angles), reach)
        return on_wall | (ranges <= 0)

    def weights(self, match: Match) -> Array:
        """(3, 3): the W for which W' W is the match's information about the pose.

        It tells nothing that would choose between that pose and its rivals.
        """
        scan, beams = self._returns.thinned(_FINE_BEAMS), self.beams
        arms = scan.arms(match.pose)
        ends = match.pose[:2] + arms
        trusted = scan.ranges < scans.TRUSTED_RANGE * beams.max_range
        on_wall = trusted & self.field.is_near_wall(ends)
        on_wall &= np.abs(self.field.distance(ends)[0]) < 2.5 * self.sigma
        normals = self.field.normals(ends, arms / scan.ranges[:, None]) * on_wall[:, None]
        summed = scans.sums(scans.beam_products(beams, arms, normals), scan.weight)
        J = scans.matrix(*scans.strengths(beams, summed, self.field.cell))
        for apart in (match.rivals - match.pose) / beams.floors:
            if (told := apart @ J @ apart) and told / (1 + np.trace(J)) > 4:
                J = J - np.outer(J @ apart, J @ apart) / (1 + told)
        strength, directions = np.linalg.eigh(J)
        return (
            np.sqrt(np.where(strength > 1e-6, strength, 0))[:, None] * directions.T / beams.floors
        )


def _surprise(offsets: Array, covariance: Array) -> Array:
    """(...): the cost of poses that are these offsets (..., 3) from a belief's mean."""
    return np.vecdot(offsets @ np.linalg.inv(covariance), offsets) / 2
