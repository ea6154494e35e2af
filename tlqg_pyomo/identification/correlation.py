"""How long errors last."""

from collections.abc import Iterable

import numpy as np

from tlqg_pyomo.system.tape import Array


def autocorrelation(sequences: Iterable[Array], lags: int) -> Array:
    """(lags,): the correlation of errors that are 1, 2, ... places apart in these sequences.

    It is taken about 0 and not about their mean, since a bias is an error that lasts too.
    """
    sums = np.zeros(lags + 1)
    for errors in sequences:
        for lag in range(min(lags + 1, len(errors))):
            sums[lag] += errors[lag:] @ errors[: len(errors) - lag]
    return sums[1:] / (sums[0] or 1.0)


def correlation_length(errors: Array) -> int:
    """The first lag at which errors are no more correlated than chance explains; 1 if white.

    It is at most the square root of their number, so that as many independent runs of them remain.
    """
    most = max(int(len(errors) ** 0.5), 1)
    by_chance = autocorrelation([errors], most) < 2.5 / most
    return int(by_chance.argmax()) + 1 if by_chance.any() else most


def correlation_time(errors: Array) -> float:
    """How many of these errors tell as much as one independent one does. Outliers count little."""
    errors = np.tanh(errors / (3 * np.median(np.abs(errors)) + 1e-300)) if len(errors) else errors
    return float(1 + 2 * autocorrelation([errors], correlation_length(errors) - 1).sum())
