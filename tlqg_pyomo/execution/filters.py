"""The three Kalman filters. They differ in how they predict a step, and share `update`.

Each takes the step's system, the belief (x, P), the control u and the plan's `Nominal`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from tlqg_pyomo.scenario import types
from tlqg_pyomo.system.algebra import (
    predicted_covariance,
    shortest,
    solve_psd,
    square_root,
    symmetric,
)
from tlqg_pyomo.system.sensor import Reduced
from tlqg_pyomo.system.system import System
from tlqg_pyomo.system.tape import Array

Nominal = tuple[Array, Array, Array]  # the plan's state, control and next state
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
    nis: float  # the normalised innovation squared
    used: Array  # a mask of the readings that were taken in, which the NIS is over
    rejected: Array  # a mask of the raw readings that the gate kept out

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.mean @ self.covariance @ self.mean)


Filter = Callable[[System, Array, Array, Array, Nominal], Prior]


def update(system: System, prior: Prior, raw: Array, gate: float | None = None) -> Estimate:
    """The Kalman update, on those of the flat raw readings that are not NaN.

    With a `gate`, a landmark's readings are left out if their innovation is beyond that chi-square
    probability. A gate of 1 leaves out only those that are `IMPOSSIBLE`.
    """
    x, P = prior.mean, prior.covariance
    innovation, S, C = _innovation(system, prior, raw)
    used, rejected = (
        np.isfinite(innovation + S.diagonal() + C.sum(axis=1)),
        np.zeros(len(raw), bool),
    )
    for source in np.unique(system.sources[used]) if gate else ():
        own = np.flatnonzero(used & (system.sources == source))
        distance = innovation[own] @ solve_psd(S[own][:, own], innovation[own])
        if not distance <= gate_threshold(len(own), gate):
            used[own] = False
            rejected |= (system.raw_sources == source) & np.isfinite(raw)
    if np.count_nonzero(used) < len(used):
        innovation, S, C = innovation[used], S[np.ix_(used, used)], C[used]
    solved = solve_psd(S, np.concatenate([C, innovation[:, None]], axis=1))
    gain, nis = solved[:, :-1].T, float(innovation @ solved[:, -1])
    return Estimate(x + gain @ innovation, symmetric(P - gain @ C), nis, used, rejected)


def residuals(system: System, prior: Prior, raw: Array) -> Array:
    """(nz,): the readings less the expected ones, in their own units, with NaN for a gap."""
    return _residuals(system, prior, system.reduce(raw, prior.mean, prior.covariance))


def _residuals(system: System, prior: Prior, parts: list[Reduced]) -> Array:
    z = np.concatenate([part.values for part in parts]) if parts else np.empty(0)
    return shortest(z - prior.expected, system.reading_turns)


def _innovation(system: System, prior: Prior, raw: Array) -> tuple[Array, Array, Array]:
    """The readings less the expected ones, with NaN for those that are missing, and its S and C.

    Readings that come from a fit are multiplied by its weights W. The fit's error then has the
    identity as its covariance, even where W is singular and that of the readings would be infinite.
    """
    parts, S, C = system.reduce(raw, prior.mean, prior.covariance), prior.S, prior.C
    innovation = _residuals(system, prior, parts)
    for (_, W), rows in zip(parts, system.spans):
        if W is not None:
            innovation[rows] = np.where(W.any(axis=1), W @ innovation[rows], np.nan)
            S, C = S.copy(), C.copy()
            S[rows], C[rows] = W @ S[rows], W @ C[rows]
            S[:, rows] = S[:, rows] @ W.T
            S[rows, rows] += np.eye(len(W))
    return innovation, S, C


@functools.cache
def gate_threshold(readings: int, probability: float) -> float:
    """The largest NIS over so many readings that a gate of this probability lets in."""
    return min(float(chdtri(readings, 1 - probability)), IMPOSSIBLE)


def linearised(system: System, x: Array, P: Array, u: Array, nominal: Nominal) -> Prior:
    """The paper's filter: f and h are linearised on the plan."""
    state, control, x_next = nominal
    _, A, B, G = system.robot.linear(state, control)
    offset = A @ system.robot.difference(x, state) + B @ (u - control)
    P = predicted_covariance(A, P, G)
    expected, H, R = system.linear_readings(x_next)
    return Prior(x_next + offset, P, expected + H @ offset, H @ P @ H.T + R, H @ P)


def _predict(system: System, x: Array, P: Array, u: Array) -> tuple[Array, Array]:
    """The mean and covariance after a move, with f linearised at x."""
    x, A, _, G = system.robot.linear(x, u)
    return x, predicted_covariance(A, P, G)


def extended(system: System, x: Array, P: Array, u: Array, nominal: Nominal) -> Prior:
    """The EKF: f and h are linearised on the estimate."""
    x, P = _predict(system, x, P, u)
    expected, H, R = system.linear_readings(x)
    return Prior(x, P, expected, H @ P @ H.T + R, H @ P)


def _cubature_offsets(P: Array) -> Array:
    """(2n, n): the cubature points' offsets from the mean."""
    root = square_root(P * len(P)).T
    return np.concatenate([root, -root])


def _predict_by_points(system: System, x: Array, P: Array, u: Array) -> tuple[Array, Array]:
    """The mean and covariance after a move, from the cubature points."""
    moved, G = system.robot.expect(x + _cubature_offsets(P), u)
    first, count = moved[0], len(moved)
    # In case f wraps its angles. Points that lie half a turn apart anyway are left as they are.
    narrow = all(P[i, i] * count < 4 for i in system.robot.angles)
    moved = system.robot.difference(moved, first) if narrow else moved - first
    centre = moved.sum(axis=0) / count
    moved -= centre
    return first + centre, (moved.T @ moved + np.einsum("cij,ckj->ik", G, G)) / count


def _is_finite(covariance: Array) -> bool:
    """Judged by the variances, which Python sums faster than NumPy does when they are few."""
    return math.isfinite(sum(covariance.diagonal().tolist()))


def sigma_point(system: System, x: Array, P: Array, u: Array, nominal: Nominal) -> Prior:
    """A cubature filter that also averages the noise covariances over its points.

    An EKF reads state-dependent noise at its estimate, and so trusts a robot that only believes
    that it is in the light.
    """
    count = 2 * len(x)
    linear = system.robot.is_linear  # then the points would give just the Kalman prediction
    mean, prior = _predict(system, x, P, u) if linear else _predict_by_points(system, x, P, u)
    if not _is_finite(prior):  # a point fell outside the formulas' domain
        return extended(system, x, P, u, nominal)
    if not system.sensors:
        return Prior(mean, prior, np.empty(0), np.empty((0, 0)), np.empty((0, len(x))))

    offsets = _cubature_offsets(prior)
    points = mean + offsets
    parts = [sensor.expected(points) for sensor in system.sensors]
    readings = np.concatenate([values.reshape(count, -1) for values, _ in parts], axis=1)
    R = system.stacked([np.einsum("clij,clkj->lik", M, M) for _, M in parts])
    first = readings[0]
    readings = shortest(readings - first, system.reading_turns)
    expected = first + (centre := readings.sum(axis=0) / count)
    readings -= centre
    S, C = (readings.T @ readings + R) / count, readings.T @ offsets / count
    if not _is_finite(S):
        return extended(system, x, P, u, nominal)
    return Prior(mean, prior, expected, S, C)


FILTERS: dict[str, Filter] = dict(zip(types.FILTERS, (sigma_point, extended, linearised)))
