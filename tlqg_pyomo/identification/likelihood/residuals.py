"""The terms of a Gaussian likelihood."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array


class Residuals(NamedTuple):
    """Errors that are standard normal under the right values of the parameters."""

    whitened: Array  # (runs, count)
    log_stds: Array  # (runs, count): of each error before it was whitened
    steps: Array  # (count,)
    weights: Array  # (count,): below 1 for errors that are correlated, and so repeat each other

    @property
    def loss(self) -> Array:
        """(runs,): the negative log likelihood, but for a constant. NaN counts as infinite."""
        loss = (self.whitened**2 / 2 + self.log_stds) @ self.weights
        return np.where(np.isfinite(loss), loss, np.inf)


def concatenated(parts: Iterable[Residuals], runs: int) -> Residuals:
    nothing = Residuals(np.empty((runs, 0)), np.empty((runs, 0)), np.empty(0, int), np.empty(0))
    return Residuals(*(np.concatenate(arrays, axis=-1) for arrays in zip(nothing, *parts)))


def whitened(errors: Array, S: Array, steps: Array, weights: Array) -> Residuals:
    """For errors (runs, count, m) at `steps` (count,), with covariances S and `weights` (m,)."""
    root = _cholesky(S)
    normal = np.linalg.solve(root, errors[..., None]).reshape(len(S), -1)
    log_stds = np.log(root.diagonal(axis1=-2, axis2=-1)).reshape(len(S), -1)
    return Residuals(normal, log_stds, steps.repeat(len(weights)), np.tile(weights, len(steps)))


def _cholesky(S: Array) -> Array:
    """It is NaN for those runs, on the first axis, in which a matrix is not positive definite."""
    try:
        return np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        return np.vstack([_cholesky(run[None]) for run in S]) if len(S) > 1 else S * np.nan
