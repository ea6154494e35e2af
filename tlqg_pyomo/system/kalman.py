"""The Kalman filter's covariance: one step, and the Riccati recursion along a path.

With J = H' R^-1 H, the information in a step's readings:

    prior[t] = A P[t-1] A' + G G'        P[t] = (I + prior[t] J)^-1 prior[t]

No covariance is inverted, so singular ones are fine. Leading axes are batches.
"""

from collections.abc import Callable

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import solve, symmetric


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
