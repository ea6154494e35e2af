"""Statistics of a sequence of errors: which are outliers, and how long the others last."""

from collections.abc import Iterable

import numpy as np

from tlqg_pyomo.expressions.tape import Array

_LEAST = 0.08  # a weaker correlation changes too little to matter, however sure it is
_FAR = 7  # median absolute deviations, which for normal errors is 4.7 standard deviations


def autocorrelation(sequences: Iterable[Array], lags: int) -> Array:
    """(lags,): the correlation of errors that are 1, 2, ... places apart in these sequences.

    It is taken about 0 and not about their mean, since a bias is an error that lasts too.
    """
    sums = np.zeros(lags + 1)
    for errors in sequences:
        for lag in range(min(lags + 1, len(errors))):
            sums[lag] += errors[lag:] @ errors[: len(errors) - lag]
    return sums[1:] / (sums[0] or 1.0)


def by_chance(count: int) -> float:
    """The autocorrelation that so many independent errors exceed once in a thousand times."""
    return 3.3 / max(count, 1) ** 0.5


def clear_sign(correlations: Array, count: int) -> int:
    """1 if errors clearly last, -1 if they clearly alternate, and else 0.

    `correlations` is the autocorrelation of `count` errors. The next one and the next ten count.
    """
    strongest = max((correlations[:lags].sum() / lags**0.5 for lags in (1, 10)), key=abs)
    return int(np.sign(strongest)) * (abs(strongest) > max(by_chance(count), _LEAST))


def inliers(errors: Array) -> Array:
    """A mask of the errors that are finite, and not far from the others."""
    if not (known := np.isfinite(errors)).any():
        return known
    gaps = np.abs(errors - np.median(errors[known]))
    return gaps <= _FAR * np.median(gaps[known])


def _tamed(errors: Array) -> Array:
    """The errors with their outliers cut down, since a few would rule a correlation."""
    return np.tanh(errors / (3 * np.median(np.abs(errors)) + 1e-300)) if len(errors) else errors


def stretches_of(counted: Array, count: int) -> Array:
    """For each step, in which of `count` equal stretches of the `counted` steps it lies."""
    return (np.cumsum(counted) - 1).clip(0) * count // max(int(counted.sum()), 1)


def batch_length(errors: Array) -> int:
    """How many of these errors to take together, so that such batches are about independent.

    For correlated errors it is the usual choice in the method of batch means: the square root of
    their number.
    """
    is_correlated = clear_sign(autocorrelation([_tamed(errors)], 10), len(errors))
    return int(len(errors) ** 0.5) if is_correlated else 1


def correlation_time(errors: Array) -> float:
    """How many of these errors tell as much as one independent one does."""
    correlations = autocorrelation([_tamed(errors)], int(len(errors) ** 0.5))
    return float(1 + 2 * correlations[np.minimum.accumulate(correlations) > 0].sum())
