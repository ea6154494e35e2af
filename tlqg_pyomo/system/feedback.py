"""The spread of the true state when a linear feedback acts on its estimate.

The closed loop's state is the estimate's deviation from the plan, followed by the deviations of the
`carried` controls of the step before, which rate limits and some constraints read.
With V its covariance, and F its transition:

    V[t] = F V[t-1] F' + prior[t] - P[t]        spread[t] = V[t] + P[t]

What a reading takes from the estimation error, it adds to the spread of the estimate.
"""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import Array, Term


def padded(matrices: Array, size: int) -> Array:
    """Matrices (..., n, n) over the states, grown to (..., size, size) with zeros."""
    return np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, size - matrices.shape[-1])] * 2)


def lifted(B: Array, carried: list[int]) -> Array:
    """(..., size, nu): B, with a further row for each carried control that copies it."""
    kept = np.broadcast_to(np.eye(B.shape[-1])[carried], (*B.shape[:-2], len(carried), B.shape[-1]))
    return np.concatenate([B, kept], axis=-2)


def transition(A: Array, B: Array, gains: Array, carried: list[int]) -> Array:
    """(..., size, size): the closed loop's transition F = A - B gains, with carried controls."""
    return padded(A, gains.shape[-1]) - lifted(B, carried) @ gains


def propagated(F: Array, V: Array, added: Array) -> Array:
    """One step of the recursion, F V F' + `added`, on numbers (..., size, size) or on symbols.

    `added` may cover only the first states. With the estimate's V, adding prior - P gives its next
    V, and adding the prior gives the next spread of the true state.
    """
    moved = F @ V @ F.mT
    moved[..., : added.shape[-1], : added.shape[-1]] += added
    return moved


def accumulated(F: Array, added: Array) -> Array:
    """(..., K + 1, size, size): `propagated` along K steps (..., K, size, size), from V = 0."""
    V = [np.zeros((*F.shape[:-3], *F.shape[-2:]))]
    for step, more in zip(np.moveaxis(F, -3, 0), np.moveaxis(added, -3, 0)):
        V.append(propagated(step, V[-1], more))
    return np.moveaxis(np.array(V), 0, -3)


def margin(sigmas: Term, slope: Array, spread: Array) -> Term:
    """z sqrt(c' S c): so many standard deviations of a quantity that has this slope in the state.

    For a probability p, z is `ndtri(p)`. It takes numbers, as slopes (..., n) and spreads
    (..., n, n), or one slope and spread of symbols. CasADi's have a derivative at no spread too.
    """
    variance = (slope[..., None, :] @ spread @ slope[..., None])[..., 0, 0]
    if variance.dtype != object:
        return sigmas * np.sqrt(np.abs(variance))
    # These import CasADi, which the executor does without.
    from tlqg_pyomo.expressions.singularities import GUARDED
    from tlqg_pyomo.expressions.symbols import Symbol

    term = variance.item()
    return sigmas * (GUARDED["sqrt"](term) if isinstance(term, Symbol) else term**0.5)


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
        F = transition(A, B, self.gains, self.carried)
        V = accumulated(F, priors - covariances[..., 1:, :, :])
        return ClosedLoop(self.gains, F, V, V + padded(covariances, F.shape[-1]))
