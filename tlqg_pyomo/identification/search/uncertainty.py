"""How well a log determines the fitted values, and which of them it cannot tell apart."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.search.scoring import Maximum, Score

CONFIDENCE = 0.95
# Eigenvalues of the information, scaled to a unit diagonal. For a pair, 1 less their correlation.
_EXACT_TIE, _CLOSE_TIE, _LOOSE_TIE = 1e-7, 0.002, 0.1
_VAGUE = 0.5  # a noise whose interval reaches this share of it to either side is poorly known


class Uncertainty(NamedTuple):
    stds: Array  # (parameters,): the standard errors, which are infinite where nothing is known
    intervals: Array  # (parameters, 2)
    correlations: Array  # (parameters, parameters)
    ties: list[list[int]]  # groups of parameters that the log cannot tell apart

    def of_nothing(self) -> "Uncertainty":
        """For as many parameters, of which nothing is known."""
        stds = np.full(len(self.stds), np.inf)
        return Uncertainty(stds, np.c_[-stds, stds], self.correlations * np.nan, [])


def covariance_of(score: Score) -> Array:
    """Of the estimates, in their coordinates. It is huge along a tie.

    Fisher's information is right only if the model is. So each variance is raised to what the
    differences between the log's stretches show, if that is more: the sandwich estimate.
    """
    size = np.sqrt(np.maximum(score.information.diagonal(), 1e-40))
    values, vectors = np.linalg.eigh(score.information / np.outer(size, size))
    covariance = vectors / np.maximum(values, 1e-12) @ vectors.T / np.outer(size, size)
    count = len(score.gradients)
    shifts = (score.gradients - score.gradient / count) @ covariance
    sandwich = (shifts**2).sum(axis=0) * count / max(count - 1, 1)
    growth = np.sqrt(np.maximum(sandwich / covariance.diagonal(), 1))
    return covariance * np.outer(growth, growth)


def quantile_of(score: Score, confidence: float) -> float:
    """How many standard errors an interval reaches to either side. It allows for few stretches."""
    return float(stdtrit(max(len(score.gradients) - 1, 1), (1 + confidence) / 2))


def uncertainty_of(maximum: Maximum, confidence: float = CONFIDENCE) -> Uncertainty:
    score, is_noise, values = maximum.score, maximum.coordinates.is_noise, maximum.values
    covariance = covariance_of(score)
    spreads = np.sqrt(covariance.diagonal())
    quantile = quantile_of(score, confidence)
    vague = is_noise & (quantile * spreads > _VAGUE)
    unknown, ties = _ties(score, vague)
    stds = np.where(unknown, np.inf, spreads * maximum.coordinates.slopes(maximum.z))
    low, high = values - quantile * stds, values + quantile * stds
    # A noise is likelier to be found too small than too large.
    high = np.where(
        is_noise, values + quantile * stds * (1 + np.minimum(quantile * spreads, 1)), high
    )
    intervals = np.c_[np.where(is_noise, np.maximum(low, 0), low), high]
    return Uncertainty(stds, intervals, covariance / np.outer(spreads, spreads), ties)


def _ties(score: Score, vague: Array) -> tuple[Array, list[list[int]]]:
    """A mask of the parameters that are not determined at all, and the groups that are tied."""
    information, unknown, felt = score.information, ~score.felt, np.flatnonzero(score.felt)
    size = np.sqrt(information.diagonal()[felt])
    values, vectors = np.linalg.eigh(information[np.ix_(felt, felt)] / size / size[:, None])
    unknown[felt[np.linalg.norm(vectors[:, values < _EXACT_TIE], axis=1) > 0.01]] = True
    has_vague = (vectors[vague[felt]] ** 2).sum(axis=0) > 0.1
    flat = vectors[:, values < np.where(has_vague, _LOOSE_TIE, _CLOSE_TIE)]
    # Two are tied if they move together along the directions in which the likelihood is flat.
    _, labels = connected_components(np.abs(flat @ flat.T) > 0.1)
    groups = [felt[labels == label].tolist() for label in np.unique(labels)]
    return unknown, [group for group in groups if len(group) > 1]
