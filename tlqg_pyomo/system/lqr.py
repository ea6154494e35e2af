"""The time-varying LQR that tracks a plan."""

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import solve_psd, symmetric
from tlqg_pyomo.system.feedback import lifted, padded


def lqr_gains(A: Array, B: Array, Wx: Array, Wu: Array) -> Array:
    """The gains L (K, nu, nx), for u_t = planned u_t - L_t (estimate - planned x_t).

    A (K, nx, nx) and B (K, nx, nu) are the Jacobians along the plan. Row t of Wx (K, nx, nx) weighs
    the error of x_(t+1), and row t of Wu (K, nu, nu) that of u_t. The gain at step t uses the
    cost-to-go of step t + 1.
    """
    gains, cost_to_go = np.empty(B.mT.shape), np.zeros(A.shape[1:])
    for t in reversed(range(len(A))):
        S = cost_to_go + Wx[t]
        BS = B[t].T @ S
        curvature = Wu[t] + BS @ B[t]
        if Wu[t].diagonal().all():
            gains[t] = L = solve_psd(curvature, BS @ A[t])
        else:  # free controls may be redundant, like the youBot's fourth wheel
            gains[t] = L = np.linalg.pinv(curvature, rcond=1e-10, hermitian=True) @ BS @ A[t]
        closed = A[t] - B[t] @ L
        cost_to_go = symmetric(closed.T @ S @ closed + L.T @ Wu[t] @ L)
    return gains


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
