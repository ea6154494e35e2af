"""On a linear system with constant noise, the answers are known in closed form."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import jacobian, scenario

from tlqg_pyomo.evaluation.planners import Belief, enter
from tlqg_pyomo.model.scales import scales_of
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.rivals.gaussian.dynamics import BeliefDynamics
from tlqg_pyomo.rivals.gaussian.limits import held, least
from tlqg_pyomo.rivals.particles.filter import ParticleFilter
from tlqg_pyomo.rivals.requirements import goal_weight
from tlqg_pyomo.scenario.types import Limits

K, WU, START, GOAL = 8, np.diag([1.0, 3.0]), np.array([0, 0.5, 0]), np.array([4.0, 0, 1])
A = np.array([[1, 0.5, 0], [0, 0.9, 0.1], [0, 0, 0.8]])
B = np.array([[0.1, 0], [0.5, 0], [0.2, 1]])
Q, H = np.diag([0.05, 0.1, 0.02]) ** 2, np.array([[1.0, 0, 0], [0, 1, 1]])
R = np.array([[0.2, 0], [0.1, 0.3]]) @ np.array([[0.2, 0], [0.1, 0.3]]).T
LINEAR = {
    "dt": 1,
    "horizon": K,
    "robot": {
        "states": ["p", "v", "c"],
        "controls": ["a", "b"],
        "noises": ["n1", "n2", "n3"],
        "next": {
            "p": "p + 0.5*v + 0.1*a + 0.05*n1",
            "v": "0.9*v + 0.1*c + 0.5*a + 0.1*n2",
            "c": "0.8*c + 0.2*a + b + 0.02*n3",
        },
    },
    "sensors": [
        {"noises": ["m1", "m2"], "measure": {"z1": "p + 0.2*m1", "z2": "v + c + 0.1*m1 + 0.3*m2"}}
    ],
    "start": {"mean": START, "std": 0.5},
    "goal": {"state": GOAL, "radius": 0},
    "cost": {"uncertainty": 2, "control": [1, 3]},
    "starts": 1,
}


def least_effort():
    reach = np.hstack([np.linalg.matrix_power(A, K - 1 - t) @ B for t in range(K)])
    cheap = np.kron(np.eye(K), np.linalg.inv(WU)) @ reach.T
    gap = GOAL - np.linalg.matrix_power(A, K) @ START
    return (cheap @ np.linalg.solve(reach @ cheap, gap)).reshape(K, 2)


def riccati_gains(running, final):
    S, gains = running + final, []
    for _ in range(K):
        gains.insert(0, np.linalg.solve(WU + B.T @ S @ B, B.T @ S @ A))
        S = running + A.T @ S @ (A - B @ gains[0])
    return gains


@pytest.mark.parametrize("name", ["ilqg", "selqr", "mlo"])
def test_a_gaussian_rival_gives_the_lqg_controls(name):
    entrant = enter(name, s := scenario(LINEAR))
    plan, expected = entrant.plan, least_effort()
    assert entrant.faults == []
    assert plan.controls == pytest.approx(expected, abs=1e-5)

    sized_by = plan.path if name == "mlo" else next(first_guesses(s))
    final = goal_weight(s, scales_of(s, sized_by)) * np.eye(3)
    gains = riccati_gains(2 * np.eye(3) * (name == "mlo"), final)
    policy, rng = entrant.planner.policy(None), np.random.default_rng(0)
    for t in range(K):  # the covariance is off the plan too, which must change nothing
        off = 0.03 * rng.normal(size=3)
        belief = Belief(t, plan.states[t] + off, 1.5 * plan.covariances[t], np.zeros(2), None)
        assert policy(belief) == pytest.approx(expected[t] - gains[t] @ off, abs=1e-5)
    assert policy.replans == []


@pytest.mark.parametrize("name", ["particle-rhc", "observation-covariance"])
def test_a_particle_rival_plans_the_least_effort(name):
    assert enter(name, scenario(LINEAR)).plan.controls == pytest.approx(least_effort(), abs=1e-3)


def kalman_step(x, P, u, z):
    x, P, seen = A @ x + B @ u, A @ P @ A.T + Q, np.isfinite(z)
    gain = P @ H[seen].T @ np.linalg.inv((H @ P @ H.T + R)[np.ix_(seen, seen)])
    return x + gain @ (z - H @ x)[seen], P - gain @ H[seen] @ P


@pytest.mark.slow
@pytest.mark.parametrize("std", [0.5, 30])  # the wider is far too wide for one plain reweighting
def test_the_particle_filter_agrees_with_the_kalman_filter(std):
    s, rng = scenario(LINEAR, start__std=std), np.random.default_rng(1)
    x, P, true = s.mean, s.covariance, s.mean + std * rng.normal(size=3)
    particles = ParticleFilter(x, P, rng, 80_000)
    for t, u in enumerate(least_effort()):
        true = rng.multivariate_normal(A @ true + B @ u, Q)
        z = rng.multivariate_normal(H @ true, R) + np.where([t % 3 == 1, t == 4], np.nan, 0)
        x, P = kalman_step(x, P, u, z)
        particles.step(s.system, u, z)
        whiten = np.linalg.inv(np.linalg.cholesky(P))
        assert whiten @ (particles.mean - x) == pytest.approx(np.zeros(3), abs=0.1)
        assert whiten @ particles.covariance @ whiten.T == pytest.approx(np.eye(3), abs=0.1)


def test_the_belief_dynamics_are_the_kalman_filter():
    s, u = scenario(LINEAR), np.array([0.3, -0.2])
    dynamics = BeliefDynamics(s, scales_of(s, next(first_guesses(s))))
    step = dynamics.linearise(np.r_[dynamics.belief(s.mean, s.covariance), u], np.zeros(1))
    x, P = kalman_step(s.mean, s.covariance, u, H @ (A @ s.mean + B @ u))
    for found, expected in zip(dynamics.moments(step.g), (x, P)):
        assert found == pytest.approx(expected, abs=1e-9)
    assert step.W @ step.W.T == pytest.approx(A @ s.covariance @ A.T + Q - P, abs=1e-9)


def test_their_slopes_agree_with_finite_differences():
    s, now = scenario(), np.zeros(1)
    dynamics = BeliefDynamics(s, scales_of(s, next(first_guesses(s))))
    step = dynamics.linearise(z := np.r_[dynamics.belief(s.mean, s.covariance), 1, 5, -2, 3], now)
    assert step.F == pytest.approx(jacobian(lambda z: dynamics.linearise(z, now).g, z), abs=1e-7)
    slopes = jacobian(lambda z: dynamics.linearise(z, now).W.ravel(), z)
    assert step.dW.reshape(len(z), -1).T == pytest.approx(slopes, abs=1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_the_best_control_within_a_box_and_a_ball(seed):
    rng = np.random.default_rng(seed)
    root, slope, u = rng.normal(size=(3, 3)), 3 * rng.normal(size=3), 0.1 * rng.normal(size=3)
    curvature, norm = root @ root.T + 0.1 * np.eye(3), [0.8, 1.2, np.inf][seed % 3]
    box = np.array([[-1, -np.inf, [-0.5, 0.2, 0.6, 0.6][seed % 4]], [0.7, np.inf, 0.6]])
    limits = Limits(norm, box, np.zeros((2, 0)), np.outer([-1, 1], [np.inf] * 3))
    expected = minimize(
        lambda v: (v - u) @ (curvature @ (v - u) / 2 + slope),
        np.clip(0, *box),
        method="SLSQP",
        bounds=box.T,
        constraints={"type": "ineq", "fun": lambda v: min(norm, 1e3) ** 2 - v @ v},
        tol=1e-13,
    ).x
    found = least(curvature, slope, u, limits).control
    assert found == pytest.approx(expected, abs=1e-5)
    borne = held(3 * rng.normal(size=3), found, limits)
    assert least(curvature, borne, found, limits).control == pytest.approx(found, abs=1e-7)


@pytest.mark.parametrize(("norm", "most"), [(1, np.inf), (np.inf, 1)])
def test_a_control_just_short_of_its_limit_is_held_by_it(norm, most):
    limits = Limits(
        norm, np.outer([-1, 1], [most] * 2), np.zeros((2, 0)), np.outer([-1, 1], [np.inf] * 2)
    )
    slope = np.array([-5.0, 0])
    assert held(slope, np.array([0.9999, 0]), limits) == pytest.approx(slope)
    assert held(slope, np.array([0.9, 0]), limits) == pytest.approx([0, 0])
