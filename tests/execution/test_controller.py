import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.stats import multivariate_normal, ncx2
from support import BERKELEY, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.execution.beliefs import goal_probability, kl_distance
from tlqg_pyomo.execution.estimation.filters import FILTERS, update
from tlqg_pyomo.system.lqr import lqr_gains


def test_execution_imports_no_pyomo_and_no_solver():
    code = (
        "import importlib, pkgutil, sys, tlqg_pyomo.execution as e\n"
        "for m in pkgutil.iter_modules(e.__path__):\n"
        "    importlib.import_module(f'{e.__name__}.{m.name}')\n"
        "import tlqg_pyomo.controller.triggers\n"
        "print(*sys.modules)\n"
        "import tlqg_pyomo.controller.controller\n"
        "print(*sys.modules)"
    )
    lines = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    parts, whole = (set(line.split()) for line in lines.stdout.splitlines())
    assert {"tlqg_pyomo.controller.mission", "tlqg_pyomo.controller.brake"} <= parts
    assert not {"pyomo", "casadi"} & parts
    assert "pyomo" not in whole  # `update` reads formulas, which takes CasADi


@pytest.mark.parametrize("seed", range(3))
def test_lqr_gains_settle_at_scipys(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4)) * 0.6
    B = rng.normal(size=(4, 2))
    Q = np.diag([1, 2, 3, 4.0])
    R = np.diag([0.5, 2])
    S = solve_discrete_are(A, B, Q, R)
    gains = lqr_gains(*(np.tile(m, (200, 1, 1)) for m in (A, B, Q, R)))
    assert gains[0] == pytest.approx(np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A))
    assert gains[-1] == pytest.approx(np.linalg.solve(R + B.T @ Q @ B, B.T @ Q @ A))


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("pull", ["0.1*y", "0.1*y + 1e-30*y**2"], ids=["linear", "by points"])
def test_each_filter_settles_at_scipys_kalman_gain(name, pull):
    moves = {"x": f"x + {pull} + u + 0.1*a", "y": "0.9*y + 0.05*a + 0.2*b"}
    robot = {"states": ["x", "y"], "controls": ["u"], "noises": ["a", "b"], "next": moves}
    s = scenario(POINT, robot=robot, sensors=[{"noises": ["v"], "measure": {"z": "x + 0.3*v"}}])
    A = np.array([[1, 0.1], [0, 0.9]])
    G = np.array([[0.1, 0], [0.05, 0.2]])
    H = np.array([[1.0, 0]])
    prior = solve_discrete_are(A.T, H.T, G @ G.T, [[0.09]])
    x, u, P = np.zeros(2), np.zeros(1), s.covariance
    for _ in range(200):
        mean, P, *_ = update(s.system, FILTERS[name](s.system, x, P, u, (x, u, x)), np.ones(1))
    assert mean == pytest.approx(prior[:, 0] / (prior[0, 0] + 0.09))


def test_the_kl_distance_matches_sampling_and_is_zero_for_equal_beliefs():
    P, Q, gap = np.array([[2, 0.5], [0.5, 1]]), np.diag([1, 3.0]), np.array([1, -0.5])
    p, q = multivariate_normal(gap, P, seed=0), multivariate_normal([0, 0], Q, seed=1)
    a, b = p.rvs(200_000), q.rvs(200_000)
    sampled = (np.mean(p.logpdf(a) - q.logpdf(a)) + np.mean(q.logpdf(b) - p.logpdf(b))) / 2
    assert kl_distance(gap, P, Q) == pytest.approx(sampled, rel=0.02)
    assert kl_distance(gap, P, P) == pytest.approx(gap @ np.linalg.solve(P, gap) / 2)
    assert kl_distance(0 * gap, np.diag([1.0, 0]), np.diag([1.0, 0])) == 0


@pytest.mark.parametrize("offset", [0, 0.1, 0.25])
def test_the_goal_probability_is_the_noncentral_chi_square(offset):
    chance = goal_probability(scenario(POINT).goal, np.array([4 + offset, 0]), 0.08**2 * np.eye(2))
    assert chance == pytest.approx(ncx2.cdf((0.2 / 0.08) ** 2, 2, (offset / 0.08) ** 2), abs=0.012)


def test_controls_keep_within_box_and_norm():
    s = scenario(POINT, limits={"control_norm": 1, "controls": {"vx": [0.3, 0.9]}})
    controller = tlqg.Controller(s, tlqg.plan(s))
    for controller.mean in np.random.default_rng(0).normal(size=(200, 2)) * 5:
        u = controller.act()
        assert np.linalg.norm(u) <= 1 + 1e-12 and 0.3 <= u[0] <= 0.9


def test_angles_wrap_in_readings_and_in_tracking(youbot_plan):
    s = youbot_plan.scenario
    plain, turned = tlqg.Controller(s, youbot_plan), tlqg.Controller(s, youbot_plan)
    turned.mean = turned.mean + [0, 0, 2 * np.pi]
    assert turned.act() == pytest.approx(plain.act())
    z = s.system.linear_readings(youbot_plan.states[1])[0]
    plain.observe(z)
    turned.observe(z - [0, 4 * np.pi] * 3)
    assert turned.mean == pytest.approx(plain.mean + [0, 0, 2 * np.pi])
    assert turned.replans == []


@pytest.mark.parametrize("name", FILTERS)
def test_a_missing_reading_is_skipped(name):
    s = scenario(POINT, execution__filter=name, execution__replanning="off")
    controller = tlqg.Controller(s, tlqg.plan(s))
    controller.act()
    controller.observe([np.nan, 0.01])
    assert controller.covariance == pytest.approx(np.diag([8e-4, 1 / (1 / 8e-4 + 1 / 0.05**2)]))
    controller.act()
    controller.observe([np.nan, np.nan])
    assert controller.covariance[0, 0] == pytest.approx(12e-4)


@pytest.mark.parametrize("readings", [[1.0], np.zeros((3, 2)), "text", None])
def test_a_wrong_vector_raises_and_leaves_the_belief(youbot_plan, readings):
    controller = tlqg.Controller(youbot_plan.scenario, youbot_plan)
    controller.act()
    with pytest.raises(tlqg.ScenarioError, match="observe: expected"):
        controller.observe(readings)
    assert (controller.mean == 0).all() and (
        controller.covariance == youbot_plan.covariances[0]
    ).all()
    controller.observe(np.full(6, np.nan))
    assert controller.steps == 1


def test_a_failed_replan_keeps_the_last_plan_and_says_so(caplog):
    s = scenario(POINT, limits__control_norm=0.6)
    controller = tlqg.Controller(s, plan := tlqg.plan(s))
    controller.mean = np.array([-100.0, 0])
    assert not controller.replan()
    assert controller.plan is plan and "infeasible" in controller.replans[0].failure
    assert "the last plan stays" in caplog.text


def test_a_push_causes_a_replan_that_saves_the_run():
    def run(**rules):
        push = {"step": 3, "by": {"y": 2.5}}
        s = scenario(POINT, limits__control_norm=0.55, truth__push=push, **rules)
        return simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), seed=0)

    saved = run(execution__gate=None)
    assert (saved.replans[0].step, saved.replans[0].cause, saved.in_goal) == (3, "drift", True)
    gated = run()  # which believes the third reading that agrees
    assert (gated.replans[0].step, gated.replans[0].cause, gated.in_goal) == (5, "drift", True)
    assert not run(execution__replanning="off").in_goal


def test_a_goal_that_is_too_small_ends_soon_after_its_plan_with_the_reason():
    s = scenario(POINT, goal__radius=0.01)
    run = simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), seed=0)
    assert 8 <= len(run.controls) <= 12 and not run.reached
    assert "no further plan would make it surer" in run.reason
    assert "too wide for the goal" in run.reason


def test_a_run_ends_at_max_steps_with_the_reason():
    s = scenario(POINT, goal__radius=0.01, execution__max_steps=8)
    run = simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), seed=0)
    assert (len(run.controls), run.reached) == (8, False)
    assert "max_steps (8)" in run.reason and "too wide for the goal" in run.reason


def test_with_no_radius_a_run_ends_with_its_plan():
    s = scenario(BERKELEY)
    run = simulate_run(s, tlqg.Controller(s, tlqg.plan(s)), seed=0)
    assert (len(run.controls), run.reached) == (14, True)


def test_a_round_trip_does_not_stop_at_the_start():
    s = scenario(
        POINT, goal__state=[0, 0], constraints={"visit": {"require": "x >= 1", "steps": 4}}
    )
    path = quiet_steps(s, tlqg.Controller(s, tlqg.plan(s)), 99)
    assert path[4, 0] == pytest.approx(1, abs=1e-3) and s.goal.distance(path[-1]) < 0.2


ROUND_TRIP = {
    "dt": 0.5,
    "horizon": 30,
    "robot": {"model": "unicycle"},
    "sensors": [{"model": "range-bearing", "landmarks": [[3, 1]]}],
    "start": {"mean": [0, 0, 0], "std": 0.04},
    "goal": {"state": {"x": 0, "y": 0}, "radius": 0.2},
    "cost": {"uncertainty": 1000, "control": 0.3},
    "limits": {"controls": {"v": [-1, 1], "w": [-1.5, 1.5]}},
    "waypoints": [[2.5, 0], [2.5, 2]],
}


@pytest.mark.slow
def test_a_plan_that_leaves_the_goal_for_a_beacon_and_comes_back_is_driven():
    s = scenario(ROUND_TRIP)
    plan = tlqg.plan(s)
    run = simulate_run(s, tlqg.Controller(s, plan), seed=0)
    assert run.reached and run.in_goal and len(run.controls) >= 30
    assert s.goal.distance(run.states).max() > 1.5
    cut = scenario(ROUND_TRIP, execution__max_steps=1, goal__radius=0.4)
    run = simulate_run(cut, tlqg.Controller(cut, plan), seed=0)
    assert not run.reached and "part of the trip still to drive" in run.reason


@pytest.mark.parametrize("start", [0, 4])
def test_an_excursion_from_the_goal_is_driven_even_after_a_replan(start):
    model = tlqg.build_model(s := scenario(POINT, horizon=12, start__mean=[start, 0]))
    model.x[3, "x"].fix(4), model.x[4, "x"].fix(4), model.x[8, "x"].setlb(6)
    controller = tlqg.Controller(s, tlqg.solve(model))
    x = quiet_steps(s, controller, 2)[-1]
    assert controller.replan()
    assert quiet_steps(s, controller, 99, x)[:, 0].max() == pytest.approx(6, abs=1e-3)
    assert controller.reached


def test_the_default_filter_stays_honest_in_the_dark_where_an_ekf_does_not():
    def nees(name):
        s = scenario(BERKELEY, execution__filter=name, execution__replanning="off")
        return tlqg.simulate(s, 150)["planners"]["tlqg"]["nees_per_state"]

    assert 0.8 < nees("sigma-point") < 1.25
    assert nees("ekf") > 5
