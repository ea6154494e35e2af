"""What the planner, the filters and the simulator ask of a sensor, whatever its kind.

A sensor has two kinds of values. Its *readings* are the paper's z = h(x, v), which a Kalman filter
can take in. Its *raw readings* are what the hardware reports, and what `observe` is given. For most
sensors the two are the same. One with hundreds of raw ranges would `reduce` them to a pose.

A sensor is repeated for each of its landmarks, with independent noise, and each repeat is a *copy*.
In shapes, r is the number of readings of one copy, and nv that of its standard normal noises.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import cholesky, solve_lower

# Given the symmetric derivatives (m, K, nx, nx) of m functions in the information at K states, it
# adds their derivatives in those states to its second argument, (m, K, nx).
PullBack = Callable[[Array, Array], None]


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


class Reduced(NamedTuple):
    """Raw readings, turned into readings for the filter.

    If they come from a fit, such as a scan match, `weights` is an (r, r) matrix W for which W' W is
    that fit's information. The fit's error is then added to the sensor's own noise M M'. A row of
    zeros stands for a direction that the fit says nothing about. Such a sensor has one copy.
    """

    values: Array  # (copies * r,), with NaN for a reading that did not arrive
    weights: Array | None = None


class Slopes(Protocol):
    """A sensor's information along a path, and its reverse derivative in the states."""

    reads: Array  # the indices of the states on which the information depends

    def add_information(self, J: Array, states: Array, contexts: Array) -> PullBack:
        """Add to J (K, nx, nx) the information at `states` (K, nx), in each step's context."""


class Sensor(ABC):
    """A kind of sensor sets `readings` and `angles`, and implements the five abstract methods.

    The defaults of the rest suit one that has no landmarks and does not depend on the time.
    It must pickle, and never change once it is made.
    """

    readings: tuple[str, ...]  # the names of one copy's readings
    angles: tuple[bool, ...]  # for each of them, whether it wraps

    has_landmarks = False
    landmarks = np.zeros((1, 3))  # (copies, 3); one row of zeros if there are none
    ids: tuple[str, ...] = ()  # the user's own names for the landmarks, if there are any
    mapped = np.zeros((1, 0), int)  # (copies, 0, 2 or 3): the states that hold their coordinates
    blind: tuple[shapely.Geometry, ...] = ()  # the zones in which it reads nothing

    # For the planner, which may count on less than will arrive, but never on more.

    @abstractmethod
    def sensing(self, x: Array) -> list[tuple[Array, Array]]:
        """Each copy's H (r, nx) and R (r, r) at one state, which may be symbolic or numeric."""

    @abstractmethod
    def add_information(self, J: Array, x: Array) -> None:
        """Add H' R^-1 H, summed over the copies, to J (..., nx, nx) at numeric states (..., nx)."""

    def slopes(self) -> Slopes | None:
        """For the Riccati recursion's adjoint, if it can do better than differentiate `sensing`."""
        return None

    def exactly_at(self, x: Array, walls: Walls | None, time: float) -> Self:
        """For pictures: this sensor without the planner's caution, at the positions of `x` only."""
        return self

    # For the filters.

    @abstractmethod
    def expected(self, x: Array) -> tuple[Array, Array]:
        """The noise-free readings z (..., copies, r) at states (..., nx), and M (..., r, nv)."""

    @abstractmethod
    def linearised(self, x: Array) -> tuple[Array, Array, Array]:
        """Like `expected`, but z, H (..., copies, r, nx) and M."""

    @property
    def raw_readings(self) -> tuple[str, ...]:
        """The names of one copy's raw readings."""
        return self.readings

    def reduce(self, raw: Array, mean: Array, covariance: Array) -> Reduced:
        """The readings for the flat raw ones, given the belief before any of the step's.

        Like `draw`, it may be given a leading axis of runs, unless `in_batches` says otherwise.
        """
        return Reduced(raw)

    # For the simulator.

    @abstractmethod
    def draw(self, x: Array, rng: np.random.Generator, conditions: Conditions) -> Array:
        """The flat raw readings at true states (..., nx), with NaN for those that do not arrive.

        It takes as many random numbers whatever `x` is, so that planners meet the same noise.
        """

    in_batches = True  # whether `draw` and `reduce` take a leading axis of runs

    def for_batches(self) -> "Sensor":
        """A sensor that does, and that stands in for this one when a plan is checked by driving."""
        return self

    # For a sensor that differs from step to step.

    coefficients = 0  # how many numbers `fit` gives for a state

    is_local = False  # whether a model needs that fit in order to state the information at all
    fit_reach = math.inf  # then, how far from a fit's position a solve may rely on it

    def fit(self, x: Array, spread: Array) -> Array:
        """(..., coefficients): a local model of what a robot senses near the states (..., nx).

        The robot lies about them with the covariances `spread` (..., nx, nx). The numbers may hold
        the noise that it meets on average, or a smooth stand-in for a table over a map. They come
        back in the context of `when`, where they may be symbols.
        """
        return np.zeros((*x.shape[:-1], self.coefficients))

    @property
    def feels_spread(self) -> bool:
        """Whether a robot that is off its plan senses less, on average, than one that is on it."""
        return self.coefficients > 0

    def near(self, states: Array, times: Array) -> Callable[[int, Array], Array]:
        """A function of a step t and a spread, for the information that `fit` gives at that step.

        The steps begin at `times` (K,), and end at `states` (K, nx). Ask for them in order.
        """

        def information(t: int, spread: Array) -> Array:
            J, context = np.zeros(spread.shape), np.array([times[t], 0.0])
            fit = self.when(context).fit(states[t], spread)
            self.when(np.r_[context, fit]).add_information(J, states[t])
            return J

        return information

    @property
    def contextual(self) -> bool:
        """Whether `when` changes anything, even without coefficients."""
        return False

    def when(self, context: Array) -> Self:
        """This sensor at the end of one step, or of a batch of steps.

        The last axis of `context` holds the time at which the step begins, the width to which kinks
        are rounded, and then the coefficients from `fit` if the caller has any.
        """
        return self

    # What else callers ask about it.

    @property
    def has_kinks(self) -> bool:
        """Whether it has kinks that the context's width rounds."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether H is known to be the same at all states."""
        return False

    def landmarks_at(self, x: Array) -> Array:
        """(..., copies, 3): where the states (..., nx) put the landmarks. It may lack the batch."""
        if not self.mapped.size:
            return self.landmarks
        landmarks = np.zeros((*x.shape[:-1], *self.landmarks.shape), x.dtype)
        landmarks[..., : self.mapped.shape[1]] = x[..., self.mapped]
        return landmarks


def symbolic_information(pairs: list[tuple[Array, Array]], nx: int) -> Array:
    """(nx, nx): the sum of H' R^-1 H over symbolic pairs (H, R)."""
    J = np.zeros((nx, nx), object)
    for H, R in pairs:
        whitened = solve_lower(cholesky(R), H)
        J = J + whitened.T @ whitened
    return J
