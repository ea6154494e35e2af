"""The recursions that everything shares, against SciPy, least squares and finite differences."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import tlqg_pyomo as tlqg
from tlqg_pyomo.expressions.symbols import record, unknowns
from tlqg_pyomo.system.feedback import accumulated, margin
from tlqg_pyomo.system.kalman import riccati
from tlqg_pyomo.system.lqr import improvement, lqr_gains

RNG = np.random.default_rng(0)
A, B, H = 0.6 * RNG.normal(size=(2, 3, 3)), RNG.normal(size=(2, 3, 2)), RNG.normal(size=(2, 2, 3))


def held(matrices, steps=200):
    """The same matrices (..., m, n) at every step."""
    return np.repeat(matrices[..., None, :, :], steps, axis=-3)


def test_a_batch_of_riccati_recursions_settles_where_scipy_says():
    priors, _ = riccati(held(A), held(B), np.eye(3), held(H.mT @ H))
    for a, g, h, prior in zip(A, B, H, priors):
        assert prior[-1] == pytest.approx(solve_discrete_are(a.T, h.T, g @ g.T, np.eye(2)))


def test_a_recursion_that_breaks_down_spares_the_rest_of_its_batch():
    ones, J = held(np.ones((2, 1, 1)), 1), held(np.array([[[-1.0]], [[1.0]]]), 1)
    _, P = riccati(ones, 0 * ones, np.eye(1), J)
    assert np.isnan(P[0, 1]).all() and P[1, 1].item() == 0.5


def test_a_batch_of_lqr_gains_settles_where_scipy_says():
    for a, b, gains in zip(A, B, lqr_gains(held(A), held(B), held(np.eye(3)), held(np.eye(2)))):
        S = solve_discrete_are(a, b, np.eye(3), np.eye(2))
        assert gains[0] == pytest.approx(np.linalg.solve(np.eye(2) + b.T @ S @ b, b.T @ S @ a))


def test_one_improvement_of_a_linear_problem_is_its_least_squares_solution():
    gaps, errors, u = (np.random.default_rng(n).normal(size=(4, n))[:, :3] for n in (3, 4, 2))
    model = held(A[0], 4), held(B[0], 4), gaps, errors, u, np.eye(3), np.eye(2)

    def residuals(change):
        x, found = np.zeros(3), []
        for t in range(4):
            x = A[0] @ x + B[0] @ (du := change(t, x)) + gaps[t]
            found += [*(errors[t] + x), *(u[t] + du)]
        return np.array(found)

    still = residuals(lambda t, x: np.zeros(2))
    M = np.array([residuals(lambda t, x, e=e: e[t]) - still for e in np.eye(8).reshape(8, 4, 2)]).T
    steps, gains = improvement(*model, np.array([[-np.inf] * 2, [np.inf] * 2]))
    assert residuals(lambda t, x: steps[t] - gains[t] @ x) == pytest.approx(
        still - M @ np.linalg.lstsq(M, still)[0]
    )
    pressed = np.where(steps[-1] > 0, [[-np.inf] * 2, u[-1]], [u[-1], [np.inf] * 2])
    assert np.count_nonzero(improvement(*model, pressed)[0][-1]) < 2


def test_the_spread_settles_at_the_solution_of_the_lyapunov_equation():
    added = np.diag([1.0, 2.0, 0.0])
    V = accumulated(held(A / 3), held(added[:2, :2]))
    assert V[1, -1] == pytest.approx(solve_discrete_lyapunov(A[1] / 3, added))


def test_a_margin_is_so_many_standard_deviations_on_numbers_and_on_symbols():
    slope, spread, c = np.array([3.0, 2.0]), np.diag([1.0, 4.0]), unknowns(2)
    assert margin(2, np.array([slope, 0 * slope]), spread).tolist() == [10, 0]
    assert record([c], [margin(2, c, spread)])(slope)[0] == pytest.approx(10)


def test_a_point_of_the_body_turns_with_the_robot_on_numbers_and_on_symbols():
    robot, points = tlqg.load_scenario("youbot-range-1").robot, np.array([[2.0, 1.0], [0, 0]])
    state, x = np.array([10, 20, np.pi / 2]), unknowns(3)
    tape = record([x], [robot.placed(points, x), robot.placed_jacobians(points, x)])
    nudges = 1e-6 * np.eye(3)
    slopes = (robot.placed(points, state + nudges) - robot.placed(points, state - nudges)) / 2e-6
    numeric = robot.placed(points, state), robot.placed_jacobians(points, state)
    for places, jacobians in (numeric, tape(state)):
        assert places == pytest.approx(np.array([[9, 22], [10, 20]]))
        assert jacobians == pytest.approx(np.moveaxis(slopes, 0, -1), abs=1e-6)
