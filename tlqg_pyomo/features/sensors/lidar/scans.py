"""A lidar's beams, and what those that meet a wall tell of the pose."""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.field import Field
from tlqg_pyomo.system.algebra import unit

# Returns beyond this share of the range tell nothing. So near the limit, a pallet that hides a wall
# looks just like that wall.
TRUSTED_RANGE = 0.93
_NORMALS_ERROR = 0.012  # the variance, in square radians, that the smoothed normals may still have
_UNEVEN = 0.1  # the share by which the length of a scan may vary
_STEEPEST = 4.0  # the tangent of the most slanted angle at which two beams may meet one surface
_STRAY_BEAMS = 1.0  # so many along a direction count for nothing


@dataclass(frozen=True)
class Beams:
    """A lidar's own figures."""

    count: int
    first: float  # the first beam's angle from the heading
    last: float
    max_range: float
    noise: float  # the standard deviation of a range
    floor: tuple[float, float]  # the least error that a scan leaves, in position and in heading

    @property
    def angles(self) -> Array:
        return np.linspace(self.first, self.last, self.count)

    @property
    def spacing(self) -> float:
        return abs(self.last - self.first) / max(self.count - 1, 1) or np.pi / 180

    @property
    def all_round(self) -> bool:
        return self.count * self.spacing > 1.98 * np.pi

    @property
    def floors(self) -> Array:
        """(3,): the floor of x, y and the heading."""
        return np.array([self.floor[0], *self.floor])

    def resampled(self, ranges: Array) -> Array:
        """(count,): a range for each beam, from a scan of the same view in more or fewer beams.

        It is interpolated between two returns from one surface, and is otherwise the nearer beam's.
        A scan whose length is right, or far from it, is left as it is.
        """
        if not 0 < abs(len(ranges) - self.count) <= _UNEVEN * self.count:
            return ranges
        if self.all_round:
            ranges = np.r_[ranges, ranges[0]]
        at = np.linspace(0, len(ranges) - 1, self.count, endpoint=not self.all_round)
        before, after = ranges[np.floor(at).astype(int)], ranges[np.ceil(at).astype(int)]
        with np.errstate(invalid="ignore"):
            is_smooth = np.abs(after - before) < _STEEPEST * self.spacing * np.minimum(
                before, after
            )
            is_smooth &= np.maximum(before, after) < self.max_range
            between = before + at % 1 * (after - before)
        return np.where(is_smooth, between, ranges[np.rint(at).astype(int)])


def beam_products(beams: Beams, arms: Array, normals: Array) -> Array:
    """(..., 2, 3): two rows for each beam, from its end's offset `arms` and its wall's normal.

    The first is how its end's distance from the wall changes with the pose, which is in units of
    the floor. The second is how that row would change if the normal were turned by a radian.
    """
    (x, y), (nx, ny) = np.moveaxis(arms, -1, 0), np.moveaxis(normals, -1, 0)
    lever = beams.floor[1] / beams.floor[0]
    rows = nx, ny, lever * (x * ny - y * nx), -ny, nx, lever * (x * nx + y * ny)
    return np.stack(rows, axis=-1).reshape(*nx.shape, 2, 3)


def seen_rows(
    field: Field, beams: Beams, origins: Array, angles: Array, reach: float
) -> tuple[Array, Array]:
    """The `beam_products` (..., angles, 2, 3) and ranges of beams cast from `origins` (..., 2).

    A beam that meets no wall within `reach` has zeros.
    """
    directions = unit(angles)
    ranges, on_wall = field.cast(origins[..., None, :], directions, reach)
    arms = np.where(on_wall, ranges, 0)[..., None] * directions
    normals = field.normals(origins[..., None, :] + arms, directions) * on_wall[..., None]
    return beam_products(beams, arms, normals), ranges


def sums(rows: Array, weight: float) -> Array:
    """(..., 2, 3, 3): the outer products of `beam_products`, summed over the beams.

    Each beam counts `weight` times.
    """
    rows = rows.swapaxes(-2, -3)
    return weight * rows.mT @ rows


def strengths(beams: Beams, summed: Array, cell: float) -> tuple[Array, Array]:
    """The information (..., 3) along three directions of the pose, and those as rows (..., 3, 3).

    It leaves out the floor. A direction counts only as far as more normals point along it than
    their own errors would explain. Otherwise a bare corridor would tell the place along it.
    """
    values, vectors = np.linalg.eigh(summed[..., 0, :, :])
    spurious = _NORMALS_ERROR * ((summed[..., 1, :, :] @ vectors) * vectors).sum(axis=-2)
    per_beam = beams.floor[0] ** 2 / (beams.noise**2 + (0.3 * cell) ** 2)
    return per_beam * np.maximum(values - spurious - _STRAY_BEAMS, 0), vectors.mT


def with_floor(strength: Array) -> Array:
    """The information that is left when the floor is added to the error: from 0 to 1."""
    return strength / (1 + strength)


def matrix(information: Array, directions: Array) -> Array:
    """(..., 3, 3): the information matrix that has so much along each of these rows."""
    return directions.mT @ (information[..., None] * directions)
