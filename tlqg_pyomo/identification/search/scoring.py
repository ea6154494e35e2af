"""Fisher scoring: the likelihood's slope and expected curvature, and its maximum from those."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.likelihood import LeastSquares, Likelihood
from tlqg_pyomo.identification.parameters import MOTION, Parameter, Unknowns
from tlqg_pyomo.identification.search.coordinates import Coordinates, coordinates_of
from tlqg_pyomo.identification.tracking import Track

_DIFFERENCE = 1e-5  # the step of a finite difference, in `Coordinates`
_FACTORS = (0.01, 0.1, 0.3, 3, 10, 100)  # that are tried on each group of noises
_CLEARLY_LIKELIER = 5.0  # in log likelihood
_NO_INFORMATION = 1e-12  # on one coordinate
# A faint pull towards the given values, as the std of a prior in `Coordinates`. It holds those that
# the log says nothing of, and brings back a noise that has shrunk until it has no slope.
_NOISE_PRIOR, _OTHER_PRIOR = 5.0, 100.0


class Effort(NamedTuple):
    """When a search ends."""

    scans: int = 4  # of `_scanned`, at most
    passes: int = 40  # at most
    left_to_gain: float = 0.005  # of log likelihood. This much is a tenth of a standard error


class Score(NamedTuple):
    """The negative log likelihood at one point, with its derivatives in `Coordinates`."""

    loss: float
    gradients: Array  # (stretches, parameters): the share of each stretch that counts
    information: Array  # (parameters, parameters): Fisher's
    errors: float  # their number, weighted

    @property
    def gradient(self) -> Array:
        return self.gradients.sum(axis=0)

    @property
    def felt(self) -> Array:
        """A mask of the parameters on which the likelihood depends at all."""
        return self.information.diagonal() > _NO_INFORMATION


def _rescaled(coordinates: Coordinates, score: Score) -> tuple[Coordinates, Score]:
    """Both in smaller units where need be, that move the errors by a standard deviation."""
    per_error = score.information.diagonal() / max(score.errors, 1)
    shrunk = np.where(coordinates.is_noise, 1, np.maximum(per_error, 1) ** -0.5)
    gradients, information = score.gradients * shrunk, score.information * np.outer(shrunk, shrunk)
    score = score._replace(gradients=gradients, information=information)
    return coordinates._replace(units=coordinates.units * shrunk), score


def score_at(likelihoods: Sequence[Likelihood], coordinates: Coordinates, z: Array) -> Score:
    """One pass over each drive, with a run for the point and one for each finite difference."""
    values = coordinates.values(z + _DIFFERENCE * np.eye(len(z) + 1, len(z), -1))
    loss, count, gradients, information = 0.0, 0.0, [], np.zeros((len(z), len(z)))
    for likelihood in likelihoods:
        errors = likelihood(values)
        if not np.isfinite(errors.loss).all():
            return Score(np.inf, np.zeros((1, len(z))), np.eye(len(z)), 0.0)
        normal, weights = errors.whitened[0], errors.weights
        by_normal, by_log_std = ((a[1:] - a[0]) / _DIFFERENCE for a in errors[:2])
        by_mean = by_normal + normal * by_log_std  # of the error's mean, over its std
        information += by_mean * weights @ by_mean.T
        # Fisher has 2 for 1 + normal**2, which is its mean. This gets a wrong noise right sooner.
        information += by_log_std * (weights * (1 + normal**2)) @ by_log_std.T
        slopes = (normal * by_normal + by_log_std) * weights
        stretches = likelihood.stretches[errors.steps]
        gradients += [slopes[:, stretches == one].sum(axis=1) for one in np.unique(stretches)]
        loss, count = loss + errors.loss[0], count + weights.sum()
    return Score(loss, np.reshape(gradients, (-1, len(z))), information, count)


def _scanned(
    likelihoods: Sequence[Likelihood], parameters: Sequence[Parameter], values: Array, scans: int
) -> Array:
    """`values`, with whole groups of noises made much smaller or larger while that is likelier.

    Scoring finds only the nearest maximum. With a noise that is far too small, it may take nearly
    all readings for outliers; with one that is too large, it may take the outliers for noise.
    """
    spreads = [one.spreads if one.is_noise else () for one in parameters]
    groups = [[own == kind for own in spreads] for kind in set(spreads) if kind]
    groups += [[bool(own) and MOTION not in own for own in spreads], list(map(bool, spreads))]
    factors = [np.where(group, factor, 1.0) for group in groups for factor in _FACTORS]
    others = np.unique([one for one in factors if (one != 1).any()], axis=0)
    for _ in range(scans if len(others) else 0):
        candidates = np.vstack([values, values * others])
        losses = sum(likelihood(candidates).loss for likelihood in likelihoods)
        if not np.min(losses) < np.ravel(losses)[0] - _CLEARLY_LIKELIER:
            break
        values = candidates[np.argmin(losses)]
    return values


class Maximum(NamedTuple):
    coordinates: Coordinates
    z: Array
    score: Score
    gain: float  # of log likelihood, by scoring
    converged: bool

    @property
    def values(self) -> Array:
        return self.coordinates.values(self.z)


def maximise(
    likelihoods: Sequence[Likelihood],
    parameters: Sequence[Parameter],
    start: Array,
    effort: Effort,
    after_pass: Callable[[Array], None] = lambda values: None,
) -> Maximum:
    """A maximum from the values `start`: by scans over the noises, then a trust region method.

    `after_pass` is given each set of values that has been tried.
    """
    rough = coordinates_of(parameters)
    start = _scanned(likelihoods, parameters, start, effort.scans)
    coordinates, first = _rescaled(rough, score_at(likelihoods, rough, rough.of(start)))
    z = coordinates.of(start)
    prior = np.where(coordinates.is_noise, _NOISE_PRIOR, _OTHER_PRIOR) ** -2
    scores = {z.tobytes(): first}

    def score(z: Array) -> Score:
        if z.tobytes() not in scores:
            scores[z.tobytes()] = score_at(likelihoods, coordinates, z)
            after_pass(coordinates.values(z))
        return scores[z.tobytes()]

    def loss(z: Array) -> tuple[float, Array]:
        return score(z).loss + prior @ z**2 / 2, score(z).gradient + prior * z

    def curvature(z: Array) -> Array:
        return score(z).information + np.diag(prior)

    def left_to_gain(z: Array) -> float:
        return float(loss(z)[1] @ np.linalg.solve(curvature(z), loss(z)[1]) / 2)

    def stop_if_settled(intermediate_result: OptimizeResult) -> None:
        if left_to_gain(intermediate_result.x) < effort.left_to_gain:
            raise StopIteration

    after_pass(start)
    if np.isfinite(first.loss) and left_to_gain(z) >= effort.left_to_gain:
        options = {"maxiter": effort.passes, "max_trust_radius": 16.0}
        z = minimize(
            loss,
            z,
            jac=True,
            hess=curvature,
            method="trust-exact",
            callback=stop_if_settled,
            options=options,
        ).x
    gain = first.loss - score(z).loss
    return Maximum(coordinates, z, score(z), gain, left_to_gain(z) < 0.5)


def direct_maximum(
    unknowns: Unknowns, tracks: Sequence[Track], counted: Sequence[Array]
) -> Maximum:
    """Of the errors that can be seen without a filter. Parameters that those miss stay as given.

    It is quick to find, even where the given values make a filter lose its way.

    A parameter may change both a reading and its noise, as a landmark's place does where the noise
    grows with the range. From a poor guess, the likelihood then rises as that landmark moves ever
    further off, until its noise covers any error. Least squares has no such way out, so it is
    tried first.
    """
    parameters, rough = unknowns.parameters, Effort(scans=0, left_to_gain=0.3)
    start = coordinates_of(parameters).origin
    if any(one.shifts and one.spreads for one in parameters):
        squares = [LeastSquares(unknowns, *pair) for pair in zip(tracks, counted)]
        start = maximise(squares, parameters, start, rough).values
    direct = [Likelihood(unknowns, *pair, filtered=0) for pair in zip(tracks, counted)]
    return maximise(direct, parameters, start, rough)
