"""What the planner, the filters and the simulator ask of a sensor, whatever its kind.

A sensor's *readings* are the paper's z = h(x, v), which a Kalman filter can take in. Its *raw
readings* are what the hardware reports, and what `observe` is given. The two are the same unless it
has a `Scanner`. It is repeated for each of its landmarks, with independent noise, and each repeat
is a *copy*. In shapes, r counts the readings of one copy, and nv its standard normal noises.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import STEEPEST, Array
from tlqg_pyomo.system.algebra import times
from tlqg_pyomo.system.kalman import Floor

_OUTLIER_SIGMAS = 30  # how far off a simulated outlier is, in standard deviations


class Sensor(ABC):
    """A kind sets `readings` and `angles`, and implements `linearised`. The rest has defaults.

    It must pickle, and never change once it is made.
    """

    readings: tuple[str, ...]  # the names of one copy's readings
    angles: tuple[bool, ...]  # for each of them, whether it wraps
    blind: tuple[shapely.Geometry, ...] = ()  # the zones in which it reads nothing
    scanner: "Scanner | None" = None  # if its raw readings must be reduced for the filter
    floor: Floor | None = None  # if its readings share an error that lasts
    surrogate: "Surrogate | None" = None  # if the model has a local approximation of it
    needs_surrogate = False  # whether the model cannot state its information without that

    # Where its copies are. These defaults are those of a sensor that has no landmarks.
    has_landmarks = False
    landmarks = np.zeros((1, 3))  # (copies, 3)
    ids: tuple[str, ...] = ()  # the user's own names for them, if there are any
    mapped = np.zeros((1, 0), int)  # (copies, 0, 2 or 3): the states that hold their coordinates

    def landmarks_at(self, x: Array) -> Array:
        """(..., copies, 3): where the states (..., nx) put the landmarks. It may lack the batch."""
        if not self.mapped.size:
            return self.landmarks
        landmarks = np.zeros((*x.shape[:-1], *self.landmarks.shape), x.dtype)
        landmarks[..., : self.mapped.shape[1]] = x[..., self.mapped]
        return landmarks

    @abstractmethod
    def linearised(self, x: Array) -> tuple[Array, Array, Array]:
        """The noise-free z (..., copies, r), H (..., copies, r, nx) and M (..., copies, r, nv).

        `x` holds numbers (..., nx) or, unless it `needs_surrogate`, one state of symbols.
        """

    def expected(self, x: Array) -> tuple[Array, Array]:
        """Only z and M."""
        z, _, M = self.linearised(x)
        return z, M

    def sensing(self, x: Array) -> tuple[Array, Array]:
        """H and R as the planner counts on them: perhaps less than will arrive, but never more."""
        _, H, M = self.linearised(x)
        return H, M @ M.mT

    def add_information(self, J: Array, x: Array) -> None:
        """Add the H' R^-1 H of `sensing`, over all copies, to J (..., nx, nx) at numeric states."""
        H, R = self.sensing(x)
        J += (H.mT @ weighted(H, R)).sum(axis=-3)

    def slopes(self) -> "Slopes | None":
        """For the Riccati recursion's adjoint, if it can do better than differentiate `sensing`."""
        return None

    def draw(self, x: Array, rng: np.random.Generator, conditions: "Conditions") -> Array:
        """The flat raw readings at true states (..., nx), with NaN for those that do not arrive.

        It takes as many random numbers whatever `x` is, so that planners meet the same noise.
        """
        z, M = self.expected(x)
        noise = conditions.noise_scale * rng.normal(size=(*z.shape[:-1], M.shape[-1]))
        return conditions.with_faults(z + times(M, noise), lambda: M, rng)

    def when(self, context: Array) -> Self:
        """This sensor at the end of a step, or of a batch of steps; `self` if all are alike.

        The last axis of `context` holds the time at which the step begins, the width to which kinks
        are rounded, and then its surrogate's coefficients if the caller has any.
        """
        return self

    def exactly_at(self, x: Array, walls: "Walls | None", time: float) -> Self:
        """For pictures: this sensor without the planner's margins, at the positions of `x` only."""
        return self


class Reduced(NamedTuple):
    """Raw readings, turned into readings for the filter.

    If they come from a match, such as a scan's, `weights` is an (r, r) matrix W for which W' W is
    the match's information. Its error is then added to the sensor's own noise M M'. A row of zeros
    stands for a direction that the match says nothing about. Such a sensor has one copy.
    """

    values: Array  # (copies * r,), with NaN for a reading that did not arrive
    weights: Array | None = None
    unmatched: bool = False  # whether there were enough of them, and yet no state explains them


class Scanner(NamedTuple):
    """How a sensor's many raw readings, such as a lidar's ranges, become a few for the filter."""

    names: tuple[str, ...]  # of the raw readings
    reduce: Callable[[Array, Array, Array], Reduced]  # them, at a belief's mean and covariance
    # If `reduce` and `draw` take no leading axis of runs: it makes a like sensor for which they do.
    for_batches: Callable[[], Sensor] | None = None
    # If their number may vary a little: it turns some more or fewer into one for each name.
    resampled: Callable[[Array], Array] | None = None


class Surrogate(ABC):
    """A local approximation of a sensor's information, about each step of a path.

    Its coefficients may hold the noise that the robot meets on average, or a smooth version of a
    table over a map. They come back in the context of `Sensor.when`, where they may be symbols.
    """

    size: int  # how many coefficients it has for a step
    reach = math.inf  # how far from the step's position a solve may rely on it
    feels_spread = True  # whether a robot that is off its plan senses less, on average

    def __init__(self, sensor: Sensor) -> None:
        self.sensor = sensor

    @abstractmethod
    def coefficients(self, x: Array, spread: Array) -> Array:
        """(..., size), for a robot that lies about states (..., nx) with these covariances."""

    def along(self, states: Array, times: Array) -> Callable[[int, Array], Array]:
        """A function of a step t and a spread, for the information that it has at that step.

        The steps begin at `times` (K,), and end at `states` (K, nx). Ask for them in order.
        """

        def information(t: int, spread: Array) -> Array:
            J, context = np.zeros(spread.shape), np.array([times[t], 0.0])
            own = self.sensor.when(context).surrogate or self
            context = np.r_[context, own.coefficients(states[t], spread)]
            self.sensor.when(context).add_information(J, states[t])
            return J

        return information

    def scout(self) -> Sensor:
        """The sensor for a search of viewpoints, which asks about few places that lie far apart."""
        return self.sensor


# Given the symmetric derivatives (m, K, nx, nx) of m functions in the information at K states, it
# adds their derivatives in those states to its second argument, (m, K, nx).
PullBack = Callable[[Array, Array], None]


class Slopes(Protocol):
    """A sensor's information along a path, and its reverse derivative in the states."""

    reads: Array  # the indices of the states on which the information depends

    def add_information(self, J: Array, states: Array, contexts: Array) -> PullBack:
        """Add to J (K, nx, nx) the information at `states` (K, nx), in each step's context."""


class Walls(Protocol):
    """What a sensor needs of the obstacles, which belong to a higher layer."""

    def blocks(self, rays: Array, time: float) -> Array:
        """(count,): whether each of the segments (count, 2, 2) touches an obstacle at this time."""

    def ranges(self, origin: Array, directions: Array, reach: float, time: float) -> Array:
        """(count,): how far beams along `directions` (count, 2) go; infinite beyond `reach`."""


class Conditions(NamedTuple):
    """The true conditions under which a simulated sensor reads."""

    walls: Walls | None
    time: float
    noise_scale: float  # multiplies every standard deviation
    dropout: float  # the probability that a copy's readings are lost
    outliers: float  # the probability that a reading is far off

    def with_faults(self, z: Array, M: Callable[[], Array], rng: np.random.Generator) -> Array:
        """The readings z (..., copies, r), flat, with dropouts and outliers. M() is their noise."""
        z = np.where(rng.uniform(size=z.shape[:-1])[..., None] < self.dropout, np.nan, z)
        if self.outliers:
            far = _OUTLIER_SIGMAS * np.linalg.norm(M(), axis=-1) * rng.choice([-1, 1], z.shape)
            z = z + far * (rng.uniform(size=z.shape) < self.outliers)
        return z.reshape(*z.shape[:-2], -1)


def weighted(H: Array, R: Array) -> Array:
    """R^-1 H for batches. NaN where a reading has no noise or no derivative."""
    with np.errstate(all="ignore"):
        H = np.where(np.abs(H) < STEEPEST, H, np.nan)
        variances = R.diagonal(axis1=-2, axis2=-1)
        if np.count_nonzero(R) == np.count_nonzero(variances) == variances.size:  # R is diagonal
            return H / variances[..., None]
        definite = np.linalg.slogdet(R).sign[..., None, None] > 0
        return np.linalg.solve(np.where(definite, R, np.nan), H)
