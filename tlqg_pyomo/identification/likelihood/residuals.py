"""The terms of a Gaussian likelihood, and how outliers are kept from ruling it.

An outlier is given the variance that puts it just on the edge of a wide gate. It then says nothing
about the size of the noise, and little about anything else. Inside that edge nothing changes, and
unlike a gate that rejects, this keeps the likelihood continuous.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.estimation.filters import gate_threshold
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import solve_psd

GATE = 0.9999  # the probability beyond which an error counts as an outlier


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

    def only(self, kept: Array) -> "Residuals":
        return Residuals(*(array[..., kept] for array in self))


def concatenated(parts: Sequence[Residuals], runs: int) -> Residuals:
    nothing = Residuals(np.empty((runs, 0)), np.empty((runs, 0)), np.empty(0, int), np.empty(0))
    return Residuals(*(np.concatenate(arrays, axis=-1) for arrays in zip(nothing, *parts)))


def widened(errors: Array, S: Array, sources: tuple[int, ...], gate: float = GATE) -> Array:
    """The covariances S (..., m, m), grown so that no source's errors lie beyond the gate.

    `sources` says where each of the m errors comes from.
    """
    same, thresholds = _gate_of(sources, gate)
    own = S * same
    distances = (errors * solve_psd(own, errors[..., None])[..., 0]) @ same
    return S + np.maximum(distances / thresholds - 1, 0)[..., None] * own


@functools.cache
def _gate_of(sources: tuple[int, ...], probability: float) -> tuple[Array, Array]:
    """Which errors come from the same source, and for each the threshold of its source."""
    same = np.equal.outer(sources, sources)
    return 1.0 * same, np.array([gate_threshold(int(n), probability) for n in same.sum(axis=1)])


def whitened(errors: Array, S: Array, steps: Array) -> Residuals:
    """For errors (runs, count, m) at these steps (count,), with the covariances S."""
    try:
        root = np.linalg.cholesky(S)
        normal = np.linalg.solve(root, errors[..., None])
    except np.linalg.LinAlgError:
        if len(S) > 1:  # so that only the runs at fault are NaN
            runs = [whitened(e[None], own[None], steps) for e, own in zip(errors, S)]
            normal, log_stds = (np.vstack([run[i] for run in runs]) for i in (0, 1))
            return runs[0]._replace(whitened=normal, log_stds=log_stds)
        root, normal = S * np.nan, errors * np.nan
    log_stds, steps = np.log(root.diagonal(axis1=-2, axis2=-1)), np.repeat(steps, S.shape[-1])
    rows = len(S), len(steps)
    return Residuals(normal.reshape(rows), log_stds.reshape(rows), steps, np.ones(len(steps)))
