"""A belief that comes from the user's own estimator, through `observe(belief=...)`."""

from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.estimation.filters import Prior, gate_threshold
from tlqg_pyomo.execution.estimation.readings import Report, complete_vector
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import solve_psd, symmetric
from tlqg_pyomo.system.system import Robot

GivenBelief = tuple[Report, ArrayLike]

_ROUNDING = 1e-5  # in a correlation: what a covariance may be off by, as after single precision
_LARGEST = 1e50  # of an entry, so that products of a few of them stay finite
_JUMP = 0.9999  # the chi-square probability beyond which a change of belief is no ordinary step


def _fail(message: str) -> NoReturn:
    raise ScenarioError(f"observe: belief: {message}")


def _covariance_from(given: ArrayLike, robot: Robot) -> Array:
    """A symmetric, positive semidefinite matrix over the robot's own states, or over all states."""
    try:
        P = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        _fail("the covariance is not a matrix of numbers; give one row for each state")
    own, every = len(robot.own_states), len(robot.states)
    if P.shape not in ((own, own), (every, every)):
        _fail(
            f"expected a covariance of shape {(own, own)} over {', '.join(robot.own_states[:12])}, "
            f"found shape {P.shape}; give the whole matrix, with or without uncertain landmarks, "
            "or from a ROS pose the rows and columns 0, 1 and 5 of its 6 by 6"
        )
    if not (np.abs(P) < _LARGEST).all():
        _fail("the covariance holds NaN, infinity or a huge number; check the estimator")
    spread = np.sqrt(np.abs(P.diagonal()))
    sizes = np.outer(spread, spread)
    values, vectors = np.linalg.eigh(symmetric(P) / np.maximum(sizes, 1e-100))
    if values[0] < -_ROUNDING or (np.abs(P - P.T) > _ROUNDING * sizes).any():
        _fail(
            "the covariance is not symmetric and positive semidefinite; check the estimator, the "
            "order of the entries, and that the diagonal holds variances"
        )
    return symmetric(P if values[0] >= 0 else sizes * ((vectors * values.clip(0)) @ vectors.T))


def belief_from(given: GivenBelief, robot: Robot, mean: Array, P: Array) -> tuple[Array, Array]:
    """The checked belief that is to follow the one with this `mean` and covariance P.

    Angles move by whole turns to lie nearest the last ones. If only the robot's own states are
    given, uncertain landmarks keep their belief, and lose their correlation with the robot.
    """
    if not (isinstance(given, tuple | list) and len(given) == 2):
        _fail("expected a pair; write belief=(mean, covariance)")
    block = _covariance_from(given[1], robot)
    n, new_P = len(block), np.zeros(P.shape)
    new_mean = np.r_[complete_vector(given[0], robot.states[:n], "state", "belief"), mean[n:]]
    if not (np.abs(new_mean) < _LARGEST).all():
        _fail("the mean holds a huge number; check the estimator")
    new_P[:n, :n], new_P[n:, n:] = block, P[n:, n:]
    turns = np.rint((mean - new_mean)[robot.angles] / (2 * np.pi))
    new_mean[robot.angles] += 2 * np.pi * turns
    return new_mean, new_P


def has_jumped(robot: Robot, prior: Prior, mean: Array, covariance: Array) -> bool:
    """Whether a belief is further from the predicted one than their covariances can explain."""
    gap, both = robot.difference(mean, prior.mean), prior.covariance + covariance
    if not np.isfinite(gap.sum() + both.sum()):
        return True
    return bool(gap @ solve_psd(both, gap[:, None])[:, 0] > gate_threshold(len(gap), _JUMP))
