"""The Kalman filter: one `Step`, one loop of them, and three ways to predict.

A prediction takes the step's system, the belief (x, P), the control u and the plan's `Nominal`. The
belief and the control may have a leading axis of runs, and then all that is returned has it too.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.scenario import types
from tlqg_pyomo.system.algebra import (
    cubature_offsets,
    shortest,
    solve_psd,
    summed_squares,
    symmetric,
    times,
)
from tlqg_pyomo.system.kalman import predicted_covariance
from tlqg_pyomo.system.sensor import Reduced
from tlqg_pyomo.system.system import System

Nominal = tuple[Array, Array, Array] | None  # the plan's state, control and next state, if any
Gate = float | None  # the chi-square probability beyond which readings are rejected, if any
IMPOSSIBLE = 1e24  # an NIS that is no measurement, but a fault such as uninitialised memory


class Prior(NamedTuple):
    """The belief after a move and before its readings, with what it expects of those nz values."""

    mean: Array
    covariance: Array
    expected: Array  # (nz,): the mean of the readings
    S: Array  # (nz, nz): their covariance
    C: Array  # (nz, nx): their covariance with the state


class Estimate(NamedTuple):
    """The belief after a step's readings."""

    mean: Array
    covariance: Array
    nis: Term  # the normalised innovation squared
    used: Array  # a mask of the readings that were taken in, which the NIS is over
    rejected: Array  # a mask of the raw readings that the gate kept out
    parts: Sequence[Reduced] = ()  # each sensor's readings, such as the pose of a matched scan
    prior: Prior = Prior(*np.empty((5, 0)))  # on a step without readings, it expects none
    innovation: Array = np.empty(0)  # (m,): of the readings that were taken in, after any weights
    S: Array = np.empty((0, 0))  # (m, m): its covariance

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.mean @ self.covariance @ self.mean)


Filter = Callable[[System, Array, Array, Array, Nominal], Prior]


class Step(NamedTuple):
    """What the filter is given for one move of the robot and the readings after it."""

    system: System  # at the time of this step
    control: Array  # (nu,)
    readings: Array  # the flat raw ones, with NaN for a gap
    kind: Filter  # one of `FILTERS`
    gate: Gate = None  # as in `update`, and so is `soft`
    nominal: Nominal = None
    parts: Sequence[Reduced] = ()  # each sensor's readings, if they are reduced already
    soft: bool = False

    def predict(self, mean: Array, covariance: Array) -> Prior:
        """The belief after the move. If nothing is read, it spares the sensors' formulas."""
        system = self.system
        if not self.parts and all(map(math.isnan, self.readings.flat)):
            system = System(system.robot, (), system.dt)
        return self.kind(system, mean, covariance, self.control, self.nominal)

    def take(self, mean: Array, covariance: Array) -> Estimate:
        """The belief after the move and the readings, from the one before them."""
        prior = self.predict(mean, covariance)
        return update(self.system, prior, self.readings, self.gate, self.parts, self.soft)


def filtered(steps: Iterable[Step], mean: Array, covariance: Array) -> Iterator[Estimate]:
    """The belief after each of these steps, from the one before the first."""
    for step in steps:
        yield (estimate := step.take(mean, covariance))
        mean, covariance = estimate.mean, estimate.covariance


def update(
    system: System,
    prior: Prior,
    raw: Array,
    gate: Gate = None,
    parts: Sequence[Reduced] = (),
    soft: bool = False,
) -> Estimate:
    """The Kalman update, on the flat `raw` readings that are not NaN, or on their given `parts`.

    With a `gate`, a landmark's readings are left out if their innovation is beyond that chi-square
    probability. Without one, only those that are `IMPOSSIBLE` are. A `soft` gate keeps them,
    but `widened`. It is for runs that share their readings, so one that cannot use them gets NaN.
    A scan that matches nothing counts as rejected, with or without a gate.
    """
    batch, rejected = prior.mean.shape[:-1], np.zeros(raw.shape, bool)
    if not prior.expected.shape[-1]:
        used, nis = np.zeros((*batch, len(system.readings)), bool), np.zeros(batch)[()]
        covariance = symmetric(prior.covariance)
        return Estimate(prior.mean, covariance, nis, used, rejected, (), prior, *prior[2:4])
    parts = parts or system.reduce(raw, prior.mean, prior.covariance)
    innovation, S, C = innovation_of(system, prior, parts)
    used = np.isfinite(innovation + S.diagonal(0, -2, -1) + np.vecdot(C, C))
    if soft:
        used = used.reshape(-1, used.shape[-1]).any(axis=0)
    taken = _selected(used, innovation, S, C)
    shift, nis, learnt = _weighed(*taken)
    # No source lies further off than all together, so most steps need no look at each.
    if not (nis.max() if batch else nis) <= gate_threshold(1, gate):
        sources = system.sources[some := used.reshape(-1, used.shape[-1]).any(axis=0)]
        if soft:
            taken = taken[0], widened(*taken[:2], sources, gate), taken[2]
        else:
            far = np.zeros((*batch, system.sources[-1] + 1), bool)
            far[..., sources] = ~(_over_gate(*taken[:2], sources, used[..., some], gate) <= 1)
            used &= ~far[..., system.sources]
            rejected = far[..., system.raw_sources] & np.isfinite(raw)
            taken = _selected(used, innovation, S, C)
        shift, nis, learnt = _weighed(*taken)
    for part, span in zip(parts, system.raw_spans):
        if part.unmatched:
            rejected[span] = np.isfinite(raw[span])
    covariance = symmetric(prior.covariance - learnt)
    if floors := [sensor.floor for sensor in system.sensors if sensor.floor]:
        others = _selected(used & ~system.floored_readings, innovation, S, C)
        without = prior.covariance - _weighed(*others)[2]
        for floor in floors:
            covariance = floor.raised(covariance, without)
    return Estimate(prior.mean + shift, covariance, nis, used, rejected, parts, prior, *taken[:2])


def _over_gate(errors: Array, S: Array, sources: ArrayLike, used: Array, gate: Gate) -> Array:
    """(..., m): for each error, the NIS of its source as a multiple of what the gate lets in.

    `sources` (m,) says where each comes from. Those that a run has not `used` are 0.
    """
    same, errors = np.equal.outer(sources, sources) * 1.0, errors.clip(-1e100, 1e100)
    counts = (used @ same).astype(int)
    limits = np.array([gate_threshold(max(n, 1), gate) for n in range(counts.max() + 1)])
    return (errors * solve_psd(S * same, errors[..., None])[..., 0]) @ same / limits[counts]


def _selected(used: Array, innovation: Array, S: Array, C: Array) -> tuple[Array, Array, Array]:
    """The rows of the readings that the mask `used` selects for any run."""
    if np.count_nonzero(used) < used.size:
        some = np.flatnonzero(used if used.ndim == 1 else used.any(axis=0))
        innovation, S, C = innovation[..., some], S[..., some[:, None], some], C[..., some, :]
        if not (used := used[..., some]).all():  # runs differ, so make the others' rows say nothing
            innovation, C = np.where(used, innovation, 0), np.where(used[..., None], C, 0)
            S = np.where(used[..., None] & used[..., None, :], S, np.eye(len(some)))
    return innovation, S, C


def _weighed(innovation: Array, S: Array, C: Array) -> tuple[Array, Term, Array]:
    """C' S^-1 innovation, the NIS and C' S^-1 C."""
    both = np.concatenate([C, innovation[..., None]], axis=-1)
    products = both.mT @ solve_psd(S, both)
    return products[..., :-1, -1], products[..., -1, -1][()], products[..., :-1, :-1]


def widened(errors: Array, S: Array, sources: ArrayLike, gate: Gate) -> Array:
    """The covariances S (..., m, m), grown so that no source's errors lie beyond the gate.

    `sources` says where each of the m errors comes from. Unlike a gate that rejects, this keeps a
    likelihood continuous.
    """
    excess = np.maximum(_over_gate(errors, S, sources, np.ones(S.shape[-1]), gate) - 1, 0)
    return S + excess[..., None] * S * np.equal.outer(sources, sources)


def residuals(system: System, prior: Prior, parts: Sequence[Reduced]) -> Array:
    """(nz,): the readings less the expected ones, in their own units, with NaN for a gap."""
    z = np.concatenate([part.values for part in parts], axis=-1) if parts else prior.expected
    return shortest(z - prior.expected, system.reading_turns)


def innovation_of(
    system: System, prior: Prior, parts: Sequence[Reduced]
) -> tuple[Array, Array, Array]:
    """The readings less the expected ones, with NaN for those that are missing, and its S and C.

    Readings that come from a scan match are multiplied by its weights W. Its error then has the
    identity as its covariance, even where W is singular and that of the readings would be infinite.
    """
    innovation, S, C = residuals(system, prior, parts), prior.S, prior.C
    for part, rows in zip(parts, system.spans):
        if (W := part.weights) is not None:
            weighed = times(W, innovation[..., rows])
            innovation[..., rows] = np.where(W.any(axis=-1), weighed, np.nan)
            S, C = S.copy(), C.copy()
            S[..., rows, :], C[..., rows, :] = W @ S[..., rows, :], W @ C[..., rows, :]
            S[..., rows] = S[..., rows] @ W.mT
            S[..., rows, rows] += np.eye(W.shape[-1])
    return innovation, S, C


@functools.cache
def gate_threshold(readings: int, probability: Gate) -> float:
    """The largest NIS over so many readings that a gate of this probability lets in."""
    return float(chdtri(readings, 1 - probability)) if probability else IMPOSSIBLE


def linearised(system: System, x: Array, P: Array, u: Array, nominal: Nominal) -> Prior:
    """The paper's filter: f and h are linearised on the plan. Without one, it is the EKF."""
    if nominal is None:
        return extended(system, x, P, u, nominal)
    state, control, x_next = nominal
    _, A, B, G = system.robot.linear(state, control)
    offset = system.robot.difference(x, state) @ A.T + (u - control) @ B.T
    P = predicted_covariance(A, P, G)
    expected, H, R = system.linear_readings(x_next)
    return Prior(x_next + offset, P, expected + offset @ H.T, H @ P @ H.T + R, H @ P)


def _predict(system: System, x: Array, P: Array, u: Array) -> tuple[Array, Array]:
    """The mean and covariance after a move, with f linearised at x."""
    x, A, _, G = system.robot.linear(x, u)
    return x, predicted_covariance(A, P, G)


def extended(system: System, x: Array, P: Array, u: Array, nominal: Nominal) -> Prior:
    """The EKF: f and h are linearised on the estimate."""
    x, P = _predict(system, x, P, u)
    expected, H, R = system.linear_readings(x)
    return Prior(x, P, expected, H @ P @ H.mT + R, H @ P)


def _predict_by_points(system: System, x: Array, P: Array, u: Array) -> tuple[Array, Array]:
    """The mean and covariance after a move, from the cubature points."""
    robot = system.robot
    moved, G = robot.expect(x[..., None, :] + cubature_offsets(P), u[..., None, :])
    first, count = moved[..., :1, :], moved.shape[-2]
    gaps = moved - first
    if len(angles := robot.angles):
        # In case f wraps its angles. Points that lie half a turn apart anyway are left as they are.
        narrow = (P[..., angles, angles] * count < 4).all(axis=-1)
        gaps = np.where(narrow[..., None, None], robot.difference(moved, first), gaps)
    centre = gaps.sum(axis=-2, keepdims=True) / count
    gaps -= centre
    return (first + centre)[..., 0, :], (gaps.mT @ gaps + summed_squares(G, axis=-3)) / count


def _by_points(system: System, x: Array, P: Array, u: Array) -> Prior:
    """The cubature filter's prediction. It holds NaN if a point leaves the formulas' domain."""
    batch, nx = x.shape[:-1], x.shape[-1]
    linear = system.robot.is_linear  # then the points would give just the Kalman prediction
    mean, prior = _predict(system, x, P, u) if linear else _predict_by_points(system, x, P, u)
    if not system.sensors:
        return Prior(mean, prior, *(np.empty((*batch, 0, *more)) for more in ((), (0,), (nx,))))

    offsets, count = cubature_offsets(prior), 2 * nx
    points = mean[..., None, :] + offsets
    parts = [sensor.expected(points) for sensor in system.sensors]
    readings = np.concatenate([values.reshape(*batch, count, -1) for values, _ in parts], axis=-1)
    R = system.stacked([summed_squares(M, axis=-4) for _, M in parts])
    first = readings[..., :1, :]
    readings = shortest(readings - first, system.reading_turns)
    readings -= (centre := np.add.reduce(readings, -2, keepdims=True) / count)
    S, C = (readings.mT @ readings + R) / count, readings.mT @ offsets / count
    return Prior(mean, prior, (first + centre)[..., 0, :], S, C)


def sigma_point(system: System, x: Array, P: Array, u: Array, nominal: Nominal) -> Prior:
    """A cubature filter that also averages the noise covariances over its points.

    An EKF reads state-dependent noise at its estimate, and so trusts a robot that only believes
    that it is in the light. It stands in only where a point falls outside the formulas' domain.
    """
    prior = _by_points(system, x, P, u)
    if math.isfinite(np.vdot(prior.covariance, prior.covariance) + np.vdot(prior.S, prior.S)):
        return prior
    finite = np.isfinite(prior.covariance.sum(axis=(-2, -1)) + prior.S.sum(axis=(-2, -1)))
    pairs = zip(prior, extended(system, x, P, u, nominal))
    return Prior(*(np.where(finite.T, ours.T, other.T).T for ours, other in pairs))


FILTERS: dict[str, Filter] = dict(zip(types.FILTERS, (sigma_point, extended, linearised)))
