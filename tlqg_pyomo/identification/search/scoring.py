"""Fisher scoring: the likelihood's slope and expected curvature, and its maximum from those.

The search moves in coordinates z, in which 0 is a parameter's given value and a step of 1 is large,
whatever its size and unit. A noise's coordinate is its logarithm.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.likelihood import Likelihood
from tlqg_pyomo.identification.parameters import MOTION, Parameter

_NO_NOISE = 0.01  # where a noise that is given as 0 starts
_DIFFERENCE = 1e-5  # the step of a finite difference in z
_FACTORS = (0.01, 0.1, 0.3, 3, 10, 100)  # that are tried on each group of noises
_CLEARLY_LIKELIER = 5.0  # in log likelihood
_NO_INFORMATION = 1e-12  # on one coordinate
# A faint pull towards the given values, as the std of a prior on z. It holds those that the log
# says nothing of, and brings back a noise that has shrunk until it has no slope.
NOISE_PRIOR, _OTHER_PRIOR = 5.0, 100.0


class Score(NamedTuple):
    """The negative log likelihood at some values of the parameters, with its derivatives in z."""

    values: Array
    slopes: Array  # of each value in its own coordinate
    is_noise: Array
    loss: float
    gradients: Array  # (stretches, parameters): the share of each stretch that counts
    information: Array  # (parameters, parameters): Fisher's
    errors: float  # their number, weighted
    gain: float = 0.0  # at the end of a search: of log likelihood, since its start
    left: float = 0.0  # likewise: what it expects that there is still to gain

    @property
    def felt(self) -> Array:
        """A mask of the parameters on which the likelihood depends at all."""
        return self.information.diagonal() > _NO_INFORMATION


def origin_of(parameters: Sequence[Parameter]) -> Array:
    """The values at z = 0: those given, but with no noise of 0."""
    return np.array([one.value or _NO_NOISE * one.is_noise for one in parameters], float)


def _score(likelihood: Likelihood, values: Array, units: Array) -> Score:
    """One pass over the logs, with a run for the values and one for each finite difference.

    A coordinate that is no noise's has these `units`.
    """
    n, is_noise = len(values), np.array([one.is_noise for one in likelihood.unknowns.parameters])
    slopes = np.where(is_noise, values, units)
    errors = likelihood(values + _DIFFERENCE * slopes * np.eye(n + 1, n, -1))
    if not np.isfinite(losses := errors.loss).all():
        return Score(values, slopes, is_noise, np.inf, np.zeros((1, n)), np.eye(n), 0.0)
    normal, weights = errors.whitened[0], errors.weights
    by_normal, by_log_std = ((a[1:] - a[0]) / _DIFFERENCE for a in errors[:2])
    by_mean = by_normal + normal * by_log_std  # of the error's mean, over its std
    information = by_mean * weights @ by_mean.T
    # Fisher has 2 for 1 + normal**2, which is its mean. This gets a wrong noise right sooner.
    information += by_log_std * (weights * (1 + normal**2)) @ by_log_std.T
    terms, stretches = (normal * by_normal + by_log_std) * weights, np.unique(errors.steps)
    gradients = np.reshape([terms[:, errors.steps == i].sum(axis=1) for i in stretches], (-1, n))
    return Score(values, slopes, is_noise, losses[0], gradients, information, weights.sum())


def _rescaled(score: Score) -> Score:
    """In smaller units where need be: those that move the errors by a standard deviation."""
    per_error = score.information.diagonal() / max(score.errors, 1)
    shrunk = np.where(score.is_noise, 1, np.maximum(per_error, 1) ** -0.5)
    slopes, gradients = score.slopes * shrunk, score.gradients * shrunk
    information = score.information * np.outer(shrunk, shrunk)
    return score._replace(slopes=slopes, gradients=gradients, information=information)


def scanned(likelihood: Likelihood, values: Array, scans: int) -> Array:
    """`values`, with whole groups of noises made much smaller or larger while that is likelier.

    Scoring finds only the nearest maximum. With a noise that is far too small, it may take nearly
    all readings for outliers; with one that is too large, it may take the outliers for noise.
    """
    spreads = [one.spreads if one.is_noise else () for one in likelihood.unknowns.parameters]
    groups = [[own == kind for own in spreads] for kind in set(spreads) if kind]
    groups += [[bool(own) and MOTION not in own for own in spreads], list(map(bool, spreads))]
    factors = [np.where(group, factor, 1.0) for group in groups for factor in _FACTORS]
    others = np.unique([one for one in factors if (one != 1).any()], axis=0)
    for _ in range(scans if len(others) else 0):
        losses = likelihood(candidates := np.vstack([values, values * others])).loss
        if not losses.min() < losses[0] - _CLEARLY_LIKELIER:
            break
        values = candidates[losses.argmin()]
    return values


def maximise(
    likelihood: Likelihood,
    start: Array,
    after_pass: Callable[[Array], None] = lambda values: None,
    tolerance: float = 0.005,
    passes: int = 40,
) -> Score:
    """A maximum from the values `start`, by SciPy's trust region method.

    It ends when less log likelihood than `tolerance` is left to gain; the default is a tenth of a
    standard error. `after_pass` is given each set of values that has been tried.
    """
    origin = origin_of(likelihood.unknowns.parameters)
    first = _rescaled(_score(likelihood, start, np.clip(np.abs(origin), 1, 100)))
    units, is_noise = first.slopes, first.is_noise
    z = (start - origin) / units
    z[is_noise] = np.log(start[is_noise] / origin[is_noise])
    prior, scores = np.where(is_noise, NOISE_PRIOR, _OTHER_PRIOR) ** -2, {z.tobytes(): first}

    def score(z: Array) -> Score:
        if z.tobytes() not in scores:
            values = np.where(is_noise, origin * np.exp(z.clip(-40, 40)), origin + units * z)
            scores[z.tobytes()] = _score(likelihood, values, units)
            after_pass(values)
        return scores[z.tobytes()]

    def loss(z: Array) -> tuple[float, Array]:
        return score(z).loss + prior @ z**2 / 2, score(z).gradients.sum(axis=0) + prior * z

    def curvature(z: Array) -> Array:
        return score(z).information + np.diag(prior)

    def left_to_gain(z: Array) -> float:
        return float(loss(z)[1] @ np.linalg.solve(curvature(z), loss(z)[1]) / 2)

    def stop_if_settled(intermediate_result: OptimizeResult) -> None:
        if left_to_gain(intermediate_result.x) < tolerance:
            raise StopIteration

    after_pass(start)
    if np.isfinite(first.loss) and left_to_gain(z) >= tolerance:
        method = {"method": "trust-exact", "options": {"maxiter": passes, "max_trust_radius": 16.0}}
        z = minimize(loss, z, jac=True, hess=curvature, callback=stop_if_settled, **method).x
    return score(z)._replace(gain=first.loss - score(z).loss, left=left_to_gain(z))


def direct_maximum(direct: Likelihood) -> Score:
    """Roughly, of the errors that need no filter. Parameters that those miss stay as given.

    It is quick to find, even where the given values make a filter lose its way.

    A parameter may change both a reading and its noise, as a landmark's place does where the noise
    grows with the range. From a poor guess, the likelihood then rises as that landmark moves ever
    further off, until its noise covers any error. Least squares has no such way out, so it is
    tried first.
    """
    start = origin_of(direct.unknowns.parameters)
    if any(one.shifts and one.spreads for one in direct.unknowns.parameters):
        start = maximise(direct.least_squares(), start, tolerance=0.3).values
    return maximise(direct, start, tolerance=0.3)
