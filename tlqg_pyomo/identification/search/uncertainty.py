"""How well a log determines the fitted values, and which of them it cannot tell apart."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.search.scoring import Score

CONFIDENCE = 0.95
# Eigenvalues of the information, scaled to a unit diagonal. For a pair, 1 less their correlation.
_EXACT_TIE, _CLOSE_TIE, _LOOSE_TIE = 1e-7, 0.002, 0.1
_VAGUE = 0.5  # a noise whose interval reaches this share of it to either side is poorly known


class Uncertainty(NamedTuple):
    covariance: Array  # of the estimates, in their coordinates. It is huge along a tie
    quantile: float  # how many standard errors an interval reaches to either side
    stds: Array  # (parameters,): the standard errors, which are infinite where nothing is known
    intervals: Array  # (parameters, 2)
    ties: list[list[int]]  # groups of parameters that the log cannot tell apart
    unsure: Array  # a mask of the noises, outside those, that may be anything from 0 to some bound
    safe: Array  # the values, but those noises at that bound


def uncertainty_of(score: Score, confidence: float = CONFIDENCE) -> Uncertainty:
    """At a maximum of the likelihood.

    Fisher's information is right only if the model is. So each variance is raised to what the
    differences between the log's stretches show, if that is more: the sandwich estimate.
    """
    count, felt = len(score.gradients), np.outer(score.felt, score.felt)
    sizes = np.sqrt(np.maximum(score.information.diagonal(), 1e-40))
    scaled = np.where(felt, score.information / np.outer(sizes, sizes), np.eye(len(sizes)))
    values, vectors = np.linalg.eigh(scaled)
    fisher = vectors / np.maximum(values, 1e-12) @ vectors.T / np.outer(sizes, sizes)
    shifts = (score.gradients - score.gradients.sum(axis=0) / max(count, 1)) @ fisher
    sandwich = (shifts**2).sum(axis=0) * count / max(count - 1, 1)
    spreads = np.sqrt(np.maximum(sandwich, fisher.diagonal()))
    growth = spreads / np.sqrt(fisher.diagonal())
    quantile = float(stdtrit(max(count - 1, 1), (1 + confidence) / 2))

    # Two are tied if they move together along the directions in which the likelihood is flat.
    vague = score.is_noise & (quantile * spreads > _VAGUE)
    has_vague = (vectors[vague] ** 2).sum(axis=0) > 0.1
    flat = vectors[:, values < np.where(has_vague, _LOOSE_TIE, _CLOSE_TIE)]
    _, labels = connected_components(np.abs(flat @ flat.T) > 0.1)
    ties = [np.flatnonzero(labels == i).tolist() for i in np.flatnonzero(np.bincount(labels) > 1)]

    unknown = ~score.felt | (np.linalg.norm(vectors[:, values < _EXACT_TIE], axis=1) > 0.01)
    stds = np.where(unknown, np.inf, spreads * score.slopes)
    low = np.maximum(score.values - quantile * stds, np.where(score.is_noise, 0, -np.inf))
    # A noise is likelier to be found too small than too large.
    high = score.values + quantile * stds * (1 + score.is_noise * np.minimum(quantile * spreads, 1))
    unsure = score.is_noise & (low == 0) & ~unknown & (np.bincount(labels)[labels] == 1)
    # Near 0 the likelihood is normal in the variance, and not in the noise's logarithm.
    safe = score.values * np.where(unsure, np.sqrt(1 + 2 * quantile * spreads), 1)
    covariance = fisher * np.outer(growth, growth)
    return Uncertainty(covariance, quantile, stds, np.c_[low, high], ties, unsure, safe)
