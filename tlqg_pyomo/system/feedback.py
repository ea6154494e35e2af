"""The spread of the true state when a linear feedback acts on its estimate.

The closed loop's state is the estimate's deviation from the plan, followed by the deviations of the
`carried` controls of the step before, which rate limits and some constraints read.
With V its covariance, and F its transition:

    V[t] = F V[t-1] F' + prior[t] - P[t]        spread[t] = V[t] + P[t]

What a reading takes from the estimation error, it adds to the spread of the estimate.
"""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import Array


def padded(matrices: Array, size: int) -> Array:
    """Matrices (..., n, n) over the states, grown to (..., size, size) with zeros."""
    whole = np.zeros((*matrices.shape[:-2], size, size), matrices.dtype)
    whole[..., : matrices.shape[-2], : matrices.shape[-1]] = matrices
    return whole


def lifted(B: Array, carried: list[int]) -> Array:
    """(..., size, nu): B, with a further row for each carried control that copies it."""
    kept = np.broadcast_to(np.eye(B.shape[-1])[carried], (*B.shape[:-2], len(carried), B.shape[-1]))
    return np.concatenate([B, kept], axis=-2)


def transition(A: Array, B: Array, gains: Array, carried: list[int]) -> Array:
    """(..., size, size): the closed loop's transition F = A - B gains, with carried controls."""
    return padded(A, gains.shape[-1]) - lifted(B, carried) @ gains


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The covariances of a closed loop along K steps."""

    gains: Array
    F: Array  # (K, size, size)
    belief: Array  # (K + 1, size, size): V, the covariance of the estimate about the plan
    spread: Array  # (K + 1, size, size): V + P, that of the true state


@dataclass(frozen=True, eq=False)
class Feedback:
    """A linear feedback along a plan."""

    gains: Array  # (K, nu, size): the control is the plan's, less this times the loop's state
    carried: list[int]

    def close(self, A: Array, B: Array, covariances: Array, priors: Array) -> ClosedLoop:
        """The closed loop on a trajectory with these Jacobians and Kalman covariances."""
        F, size = transition(A, B, self.gains, self.carried), self.gains.shape[-1]
        V, learnt = np.zeros((len(A) + 1, size, size)), padded(priors - covariances[1:], size)
        for t, step in enumerate(F):
            V[t + 1] = step @ V[t] @ step.T + learnt[t]
        return ClosedLoop(self.gains, F, V, V + padded(covariances, size))
