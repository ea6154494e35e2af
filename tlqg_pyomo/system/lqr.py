"""The time-varying LQR: one backward pass, for tracking a plan and for improving controls.

A step is x' = F z, with z = (x, u) and F = [A B]. Costs are quadratic forms, given by their
matrices, and leading axes are batches.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import solve_psd, symmetric
from tlqg_pyomo.system.feedback import lifted, padded

Solve = Callable[[Array, Array], Array]  # from Quu and Qux to the gain, which is Quu^-1 Qux if free


def eliminated(Q: Array, nx: int, solve: Solve) -> tuple[Array, Array]:
    """The gain L of the u = -L x that makes z' Q z least, and the cost that is left, in x alone."""
    gain = solve(Q[..., nx:, nx:], Q[..., nx:, :nx])
    return gain, symmetric(Q[..., :nx, :nx] - Q[..., :nx, nx:] @ gain)


def backward_pass(
    F: Array, on_next: Array, on_step: Array, solve: Callable[[int, Array, Array], Array]
) -> Array:
    """The gains (..., K, nu, nx) of the Bellman equation, from the last step back to the first.

    Row t of `on_next` (..., K, nx, nx) weighs the state after step t, and that of `on_step` weighs
    the step's z. `solve` is a `Solve` that is first given t.
    """
    *batch, steps, nx, nz = F.shape
    gains, cost_to_go = np.empty((*batch, steps, nz - nx, nx)), np.zeros((nx, nx))
    for t in reversed(range(steps)):
        step, ahead = F[..., t, :, :], cost_to_go + on_next[..., t, :, :]
        Q = on_step[..., t, :, :] + step.mT @ ahead @ step
        gains[..., t, :, :], cost_to_go = eliminated(Q, nx, partial(solve, t))
    return gains


def lqr_gains(A: Array, B: Array, Wx: Array, Wu: Array) -> Array:
    """The gains L (..., K, nu, nx), for u_t = planned u_t - L_t (estimate - planned x_t).

    A (..., K, nx, nx) and B (..., K, nx, nu) are the Jacobians along the plan. Row t of Wx
    (K, nx, nx) weighs the error of x_(t+1), and row t of Wu (K, nu, nu) that of u_t.
    """
    priced = [all(diagonal) for diagonal in Wu.diagonal(axis1=1, axis2=2).tolist()]

    def solve(t: int, Quu: Array, Qux: Array) -> Array:
        if priced[t]:
            return solve_psd(Quu, Qux)
        # Controls that cost nothing may be redundant, like the youBot's fourth wheel.
        return np.linalg.pinv(Quu, rcond=1e-10, hermitian=True) @ Qux

    controls = np.eye(sum(B.shape[-2:]))[A.shape[-1] :]  # picks u out of z
    return backward_pass(np.concatenate([A, B], axis=-1), Wx, controls.T @ Wu @ controls, solve)


def improvement(
    A: Array, B: Array, gaps: Array, errors: Array, u: Array, Wx: Array, Wu: Array, limits: Array
) -> tuple[Array, Array]:
    """Iterated LQR's Gauss-Newton step (K, nu) for the controls `u`, and its gains (K, nu, nx).

    The cost is that of the `errors` (K, nx) of states 1 to K, and of the controls themselves, with
    the weights of `lqr_gains`. Each step ends `gaps` (K, nx) beyond the next state. A control that
    presses on one of its `limits` (2, nu) is held there. Where the cost overflows, all is 0.

    The terms that are linear ride on a first state that is always 1.
    """
    steps, nx, nu = B.shape
    F = np.concatenate([gaps[..., None], A, B], axis=-1)
    F = np.concatenate([np.tile(np.eye(1, 1 + nx + nu), (steps, 1, 1)), F], axis=1)
    error = np.concatenate([errors[..., None], np.tile(np.eye(nx), (steps, 1, 1))], axis=-1)
    effort = np.concatenate([u[..., None], np.tile(np.eye(nu, nx + nu, nx), (steps, 1, 1))], -1)
    at_low, at_high = u <= limits[0], u >= limits[1]
    at_limit = (at_low | at_high).any(axis=1).tolist()

    def solve(t: int, Quu: Array, Qux: Array) -> Array:
        if not math.isfinite(Quu.sum()):
            return np.zeros(Qux.shape)
        if at_limit[t]:
            free = ~((at_low[t] & (Qux[:, 0] > 0)) | (at_high[t] & (Qux[:, 0] < 0)))
            Quu, Qux = np.where(np.outer(free, free), Quu, np.eye(nu)), free[:, None] * Qux
        return solve_psd(Quu, Qux)

    with np.errstate(all="ignore"):
        gains = backward_pass(F, error.mT @ Wx @ error, effort.mT @ Wu @ effort, solve)
    return -gains[..., 0], gains[..., 1:]


def rate_limited_gains(
    A: Array, B: Array, Wx: Array, Wu: Array, rated: list[int], on_change: Array
) -> tuple[Array, Array]:
    """LQR gains on the state's error (K, nu, nx) and on the last control's error (K, nu, nu).

    A plain LQR whose output is cut at a rate limit lags, and goes unstable. So the controls with
    the indices `rated` become further states, their changes become the inputs, and `on_change`
    (len(rated),) weighs those changes. The other arguments are those of `lqr_gains`.
    """
    nx, nu = B.shape[1:]
    size, among_rated = nx + len(rated), np.ix_(range(len(A)), rated, rated)
    inputs = lifted(B, rated)
    held = np.zeros((nu, size))  # the control that results if no rated one changes
    held[rated, nx:] = np.eye(len(rated))
    on_state, on_input = padded(Wx, size), Wu.copy()
    on_state[:, nx:, nx:] = Wu[among_rated]
    on_input[:, rated] = on_input[:, :, rated] = 0
    on_input[among_rated] = np.diag(on_change)
    gains = lqr_gains(padded(A, size) + inputs @ held, inputs, on_state, on_input) - held
    return gains[..., :nx], gains[..., nx:] @ np.eye(nu)[rated]
