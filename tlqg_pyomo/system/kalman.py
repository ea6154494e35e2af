"""The Kalman filter's covariance: one step, and the Riccati recursion along a path.

With J = H' R^-1 H, the information in a step's readings:

    prior[t] = A P[t-1] A' + G G'        P[t] = (I + prior[t] J)^-1 prior[t]

No covariance is inverted, so singular ones are fine. Leading axes are batches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import convex_part, smooth_root, solve, symmetric

# A plan stops at this multiple of a floor's variance, since `Floor.limited` holds it along each row
# and may leave a mix of two rows somewhat surer.
_SPARE = 1.3


def predicted_covariance(A: Array, P: Array, G: Array) -> Array:
    """The Kalman prediction, A P A' + G G': the covariance after a move and before its readings.

    A (..., nx, nx) and G (..., nx, nw) are the Jacobians of f in the state and in its standard
    normal noises. Entries may be numbers or symbols.
    """
    return A @ P @ A.mT + G @ G.mT


def updated_covariance(prior: Array, J: Array) -> Array:
    """The Kalman update, (prior^-1 + J)^-1. It is NaN for a matrix on which that breaks down."""
    return symmetric(solve(np.eye(J.shape[-1]) + prior @ J, prior))


def riccati(
    A: Array, G: Array, covariance: Array, information: Array | Callable[[int, Array, Array], Array]
) -> tuple[Array, Array]:
    """The priors (..., K, nx, nx) and covariances (..., K + 1, nx, nx), from `covariance` on.

    A, G and the `information` J have a row for each of the K steps. If J depends on the recursion
    itself, give a function of the step t, the covariance before it, and its prior.
    """
    *batch, steps, nx, _ = A.shape
    priors, covariances = np.empty(A.shape), np.empty((*batch, steps + 1, nx, nx))
    covariances[..., 0, :, :] = P = covariance
    with np.errstate(all="ignore"):
        for t in range(steps):
            priors[..., t, :, :] = prior = predicted_covariance(A[..., t, :, :], P, G[..., t, :, :])
            J = information(t, P, prior) if callable(information) else information[..., t, :, :]
            covariances[..., t + 1, :, :] = P = updated_covariance(prior, J)
    return priors, covariances


class Floor(NamedTuple):
    """The least standard deviations to which a sensor brings the states that it reads.

    They are those of an error that all its readings share, such as a map's, which never averages
    away. The filter takes each reading in as if that error were new, which gives it a good gain,
    and then raises its covariance. A plan counts only on the information that leads down to it.
    """

    states: list[int]
    stds: Array  # (states,), or for `raised` a row for each run

    @property
    def _block(self) -> tuple[Any, ...]:
        return ..., *np.ix_(self.states, self.states)

    def raised(self, P: Array, without: Array) -> Array:
        """Covariances P, made no less than the floor, or than they were `without` the sensor."""
        units, P = self.stds[..., None] * self.stds[..., None, :], P.copy()
        before = without[self._block] / units
        least = before - convex_part(before - np.eye(len(self.states)))
        P[self._block] += units * convex_part(least - P[self._block] / units)
        return P

    def limited(self, W: Array, P: Array) -> Array:
        """Rows W (..., r, states) of information W' W, cut so that they bring P only to the floor.

        They are turned until they are independent under P, and each is then cut on its own.
        """
        variances, turn = np.linalg.eigh(np.nan_to_num(W @ P[self._block] @ W.mT))
        least = _SPARE * np.square(turn.mT @ W * self.stds).sum(axis=-1) + 1e-12
        shares = np.minimum(1 / least - 1 / np.maximum(variances, least), 1)
        return turn * np.sqrt(shares)[..., None, :] @ turn.mT @ W

    def added(self, J: Array, own: Array, prior: Array) -> Array:
        """The information J (..., nx, nx), with as much of the sensor's `own` as still counts."""
        if not own.any():
            return J
        W, J = (
            self.limited(smooth_root(own[self._block]).mT, updated_covariance(prior, J)),
            J.copy(),
        )
        J[self._block] += W.mT @ W
        return J
