"""Questions about Gaussian beliefs: how far apart two are, and how likely the goal is."""

import functools

import numpy as np
from scipy.special import ndtr

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Place
from tlqg_pyomo.system.algebra import solve_psd, square_root, times, wrap

_SAMPLING = 0.03  # more than `goal_probability` is ever off by


def kl_distance(gap: Array, P: Array, Q: Array) -> float:
    """The symmetric Kullback-Leibler distance: the mean of the divergences in both directions.

    The two Gaussians have the covariances P and Q (n, n), and their means differ by `gap` (n,).
    """
    # Written on P - Q, so that a direction in which both are certain adds nothing.
    apart, change = gap[:, None] * gap, P - Q
    both = solve_psd(Q, apart + change) + solve_psd(P, apart - change)
    return sum(both.diagonal().tolist()) / 4  # quicker than trace(), in the control loop


@functools.cache
def normal_points(size: int) -> Array:
    """(4096, size): fixed points with exactly the standard normal's mean and covariance."""
    half = np.random.default_rng(0).normal(size=(2048, size))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


def goal_probability(goal: Place, mean: Array, covariance: Array) -> float:
    """The chance that a state drawn from this belief lies in the goal, to about 0.005."""
    root = square_root(covariance[np.ix_(goal.index, goal.index)])
    errors = goal.error(mean) + normal_points(len(root)) @ root.T
    errors[:, goal.wraps] = wrap(errors[:, goal.wraps])
    if goal.within:
        return float(np.mean(goal.size(errors) <= goal.radius))
    return float(np.mean(np.einsum("ij,ij->i", errors, errors) <= goal.radius**2))


def best_goal_probability(goal: Place, mean: Array, covariance: Array) -> float:
    """The goal probability that a belief this wide would have at the goal's very centre."""
    return goal_probability(goal, goal.nearest(mean), covariance)


def are_sure_of(place: Place, wanted: float, means: Array, covariances: Array) -> Array:
    """(...,): which beliefs lie in a place with a `goal_probability` above `wanted`.

    They have `means` (..., nx) and `covariances` (..., nx, nx). Bounds rule most of them out.
    """
    errors = place.error(means)
    distances = place.size(errors)
    # A convex place holds at most half of a Gaussian whose mean is outside it.
    sure = distances <= place.radius if wanted >= 0.5 else np.isfinite(distances)
    if not (sure.any() if sure.ndim else sure):  # any() is slow for the control loop
        return sure
    # It lies within the half-space at its nearest point, and within each state's half-width.
    P = covariances[..., place.index[:, None], place.index]
    with np.errstate(all="ignore"):
        if place.within:
            room = ((place.half_widths - np.abs(errors)) / np.sqrt(P.diagonal(0, -2, -1))).min(-1)
        else:
            sigmas = np.sqrt(np.vecdot(errors, times(P, errors))) / distances
            room = (place.radius - distances) / sigmas
        sure = np.array(sure & ~(ndtr(room) < wanted - _SAMPLING) & np.isfinite(P.sum((-2, -1))))
    for run in map(tuple, np.argwhere(sure)):
        sure[run] = goal_probability(place, means[run], covariances[run]) > wanted
    return sure
