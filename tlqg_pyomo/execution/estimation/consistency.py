"""Whether a filter is as sure as it is right: NEES, and the bounds within which it should lie."""

import numpy as np
from scipy.special import chdtri

from tlqg_pyomo.expressions.tape import Array

HARMLESS = (0.7, 1.3)  # with enough samples, any nonlinear filter fails a bare chi-square test
_CERTAIN = 1e-9  # an eigenvalue of a correlation matrix below this claims that there is no error


def nees_per_state(errors: Array, means: Array, P: Array) -> Array:
    """(..., T): the squared estimation error over the claimed one, per uncertain state.

    `errors` and `means` are (..., T, n), and the covariances P are (..., T, n, n).
    """
    size = np.sqrt(np.abs(P.diagonal(axis1=-2, axis2=-1))) + 1e-150
    values, vectors = np.linalg.eigh(P / size[..., None] / size[..., None, :])
    rounding = 1e-12 * np.abs(means).max(axis=(-2, -1), initial=0, keepdims=True)
    claimed = (values > _CERTAIN) & (size > rounding).any(axis=-1, keepdims=True)
    along = np.einsum("...ij,...i->...j", vectors, errors / size)
    squares, count = along**2 / np.maximum(values, _CERTAIN), claimed.sum(axis=-1)
    return np.where(count, (squares * claimed).sum(axis=-1) / np.maximum(count, 1), 1.0)


def bounds(freedom: float) -> list[float]:
    """The 99% bounds on a chi-square variable divided by its degrees of freedom."""
    if not freedom:
        return [0.0, np.inf]
    return [float(chdtri(freedom, tail) / freedom) for tail in (0.995, 0.005)]
