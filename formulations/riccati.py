"""One step of the Riccati recursion, on arrays of symbols or Pyomo expressions."""

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import cholesky, solve_lower, square_root
from tlqg_pyomo.system.kalman import predicted_covariance
from tlqg_pyomo.system.system import System


def predicted(system: System, P: Array, x: Array, u: Array, floor: Array) -> Array:
    """The covariance P- = A P A' + G G' (nx, nx) after moving from the belief (x, P) by u.

    `floor` (nx,) is a minute variance that is added to each state, so that P- has a Cholesky factor
    even where the start and the noise are singular.
    """
    _, A, _, G = system.robot.linear(x, u)
    return predicted_covariance(A, P, G) + np.diag(floor)


def updated_factor(system: System, prior: Array, x: Array) -> Array:
    """The lower Cholesky factor L+ of the covariance after the readings at x, from P- = `prior`.

    With J = H' R^-1 H and I + L-' J L- = C' C for a lower triangular C, L+ = L- C^-1. In this
    information form only nx by nx matrices are factored, however many landmarks there are.
    """
    L = cholesky(prior)
    inner = np.eye(len(L)) + L.T @ system.information(x) @ L
    flipped = cholesky(inner[::-1, ::-1])  # C' with its rows and columns reversed
    return solve_lower(flipped, L.T[::-1])[::-1].T


def factor(P: Array) -> Array:
    """Lower triangular factors of numeric covariances (steps, nx, nx), also of singular ones."""
    try:
        return np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        L = np.array([np.linalg.qr(square_root(one).T).R.T for one in P])
        return L * np.where(L.diagonal(axis1=1, axis2=2) < 0, -1, 1)[:, None, :]
