"""Probabilities hold when a plan is driven, and a plan is driven before it is returned."""

import json

import numpy as np
import pytest
from scipy.stats import binomtest, norm
from support import POINT, ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.estimation import filters
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.simulator import readings_at, true_starts
from tlqg_pyomo.execution.tracking import simulate_batch
from tlqg_pyomo.execution.validation import Validation

HURRIED = {
    "dt": 0.5,
    "horizon": 21,
    "robot": {
        "states": ["x", "y"],
        "controls": ["vx", "vy"],
        "noises": ["a", "b"],
        "next": {"x": "x + dt*vx + 0.07*a", "y": "y + dt*vy + 0.07*b"},
    },
    "sensors": [{"noises": ["m", "n"], "measure": {"zx": "x + 0.05*m", "zy": "y + 0.05*n"}}],
    "start": {"mean": [0, 0], "std": 0.05},
    "goal": {"state": [10.2, 0], "radius": 0.4},
    "cost": {"uncertainty": 100, "control": 1},
    "limits": {"controls": {"vx": [-1, 1], "vy": [-1, 1]}},
    "constraints": {"past": {"require": "x >= 9.8", "steps": -1, "probability": 0.95}},
}
LIGHT = {
    "noises": ["a", "b"],
    "let": {"blur": "0.02 + 0.5*((x - 2)**2 + (y + 2)**2)"},
    "measure": {"zx": "x + blur*a", "zy": "y + blur*b"},
}
DARK = POINT | {
    "horizon": 16,
    "robot": {"model": "point", "noise": 0.01},
    "sensors": [LIGHT],
    "start": {"mean": [0, 0], "std": 0.3},
    "goal": {"state": [4, 0], "radius": 0.25},
    "cost": {"uncertainty": 0, "control": 1},
    "execution": {"tracking": {"state": 10}},
    "starts": 1,
}


def hurried_by_hand(plan, runs=20_000):
    """The final x of robots that track a plan for HURRIED, with nothing of the product's."""
    rng = np.random.default_rng(1)
    x, estimate, P = 0.05 * rng.normal(size=runs), np.zeros(runs), 0.05**2
    for planned, u, gain in zip(plan.states[:, 0], plan.controls[:, 0], plan.gains[:, 0, 0]):
        v = np.clip(u - gain * (estimate - planned), -1, 1)
        x, estimate, P = x + v / 2 + 0.07 * rng.normal(size=runs), estimate + v / 2, P + 0.07**2
        K = P / (P + 0.05**2)
        estimate, P = estimate + K * (x + 0.05 * rng.normal(size=runs) - estimate), (1 - K) * P
    return x


def final_states(s, plan, runs=4000):
    rng = np.random.default_rng(1)
    return [*simulate_batch(s, plan, true_starts(s, rng, runs), rng)][-1].states


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_a_margin_counts_that_saturated_controls_cannot_correct(formulation):
    plan = tlqg.plan(scenario(HURRIED, formulation=formulation))
    held, (rate,) = np.mean(hurried_by_hand(plan) >= 9.8), plan.driven
    assert 0.95 <= held < 0.975
    assert rate.name == "past" and rate.interval[0] >= 0.95
    assert rate.driven == pytest.approx(held, abs=0.012)


@pytest.mark.slow
def test_an_edited_model_is_driven_too_and_solves_alike_twice():
    model = tlqg.build_model(scenario(HURRIED))
    first, second = tlqg.solve(model), tlqg.solve(model)
    assert np.mean(hurried_by_hand(first) >= 9.8) >= 0.95
    assert second.cost == pytest.approx(first.cost, rel=1e-4)
    model.past.deactivate()
    assert tlqg.solve(model).driven == ()


def test_what_no_driven_plan_can_meet_exits_3_with_what_can_be_had(cli, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(HURRIED | {"horizon": 20}))
    ran = cli("plan", "s.json")
    assert ran.code == 3 and "past: a probability of 0.95 cannot be met" in ran.err
    had = float(" ".join(ran.err.split()).split("the most found is ")[1][:4])
    assert 0.5 < had < norm.cdf(0.2 / (0.05**2 + 20 * 0.07**2) ** 0.5)  # full speed throughout


@pytest.mark.slow
def test_plans_are_repeatable_and_do_not_know_the_truth():
    plain, windy = (tlqg.plan(scenario(HURRIED, truth=t)) for t in ({}, {"noise_scale": 3}))
    assert np.array_equal(plain.controls, windy.controls) and plain.driven == windy.driven


@pytest.mark.slow
def test_the_driven_rates_are_stored_and_found_again(tmp_path):
    (plan := tlqg.plan(scenario(HURRIED))).save(tmp_path / "plan.json")
    (stored,) = json.loads((tmp_path / "plan.json").read_text())["driven"]
    exact = binomtest(round(stored["driven"] * stored["runs"]), stored["runs"])
    assert stored["interval"] == pytest.approx(tuple(exact.proportion_ci(method="wilson")))
    assert tlqg.load_plan(tmp_path / "plan.json").driven == plan.driven


def test_a_rate_too_small_to_sample_rests_on_the_gaussian_figure():
    lane = {"require": "y <= 0.5", "probability": 0.99999}
    plan = tlqg.plan(scenario(POINT, constraints={"lane": lane}, cost__terms={"up": "-3*y"}))
    assert plan.driven[0].too_small and not plan.driven[0].confirmed
    sigmas = (0.5 - plan.states[4, 1]) / plan.prediction.state[4, 1, 1] ** 0.5
    assert sigmas == pytest.approx(norm.ppf(0.99999), rel=0.01)


@pytest.mark.slow
def test_a_small_rate_that_the_runs_refute_is_no_plan():
    with pytest.raises(tlqg.PlanningError, match="past: a probability of 0.9999 cannot be met"):
        tlqg.plan(scenario(HURRIED, constraints__past__probability=0.9999))


@pytest.mark.parametrize(
    ("failures", "runs", "asked", "holds"),
    [(70, 2000, 0.95, True), (95, 2000, 0.95, False), (1, 2000, 0.9999, True)]
    + [(9, 2000, 0.9999, False)],
)
def test_doubt_counts_against_a_plan(failures, runs, asked, holds):
    assert Rate("rule", asked, failures, runs).holds == holds


def test_the_averaged_noise_is_the_mean_of_a_quadratic_variance():
    lamp = {"noises": ["n"], "measure": {"z": "x + sqrt(0.01 + 3*y**2)*n"}}
    system = scenario(POINT, sensors=[lamp]).system
    x, spread = np.array([1.0, 0.4]), np.diag([9, 0.25])
    information = system.when(0.0, 0.0, *system.surrogates(x, spread)).information(x)
    assert 1 / information[0, 0] == pytest.approx(0.01 + 3 * (0.4**2 + 0.25))


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_a_goal_counts_on_the_light_that_the_true_robot_meets(formulation):
    s = scenario(DARK, goal__probability=0.9, formulation=formulation)
    plan = tlqg.plan(s)
    assert 0.9 <= np.mean(s.goal.distance(final_states(s, plan)) <= 0.25) < 0.94
    blur = 0.02 + 0.5 * ((plan.states[1:] - [2, -2]) ** 2).sum(axis=1)
    P = 0.09
    for noise in blur**2:  # the plan's own covariances stay the paper's
        P = 1 / (1 / (P + plan.path.priors[0, 0, 0] - 0.09) + 1 / noise)
    assert plan.covariances[-1, 0, 0] == pytest.approx(P)
    assert plan.prediction.true_spread[-1, 0, 0] > 1.1 * plan.prediction.state[-1, 0, 0]


def test_a_solved_model_is_left_with_the_papers_covariances():
    model = tlqg.build_model(scenario(DARK, goal__probability=0.9))
    plan = tlqg.solve(model)
    assert model.P[16, "x", "x"].value == pytest.approx(plan.covariances[16, 0, 0])
    assert max(abs(row.body()) for row in model.closed_loop.values()) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("avoidance", ["constraints", "barrier"])
def test_the_collision_budget_holds_where_a_hurried_robot_lags(avoidance):
    """The robot passes just ahead of a crossing obstacle, where one that is late is hit."""
    crossing = {"circle": {"center": [8, 0], "radius": 0.5}, "track": [[8.9, 0, 9], [9, 0, 0]]}
    s = scenario(HURRIED, constraints={}, obstacles=[crossing], avoidance=avoidance, starts=1)
    plan = tlqg.plan(s)
    rng = np.random.default_rng(1)
    starts = true_starts(s, rng, 1000)
    runs = np.stack([starts, *(d.states for d in simulate_batch(s, plan, starts, rng))], axis=1)
    near_the_end = (s.world.overlaps(s.robot, run[16:], s.times[16:]).any() for run in runs)
    assert sum(near_the_end) <= 50


def test_a_released_plan_that_falls_short_opens_with_a_warning(caplog):
    plan = tlqg.load_plan(ROOT / "tests/stored/plans-346748a/live-margins.plan.json")
    assert any(rate.refuted for rate in plan.driven)
    assert "was asked, but it simulates at" in caplog.text


def test_the_quick_test_for_collisions_agrees_with_the_exact_one():
    body = [{"at": [0.3, 0], "radius": 0.05}, {"radius": 0.1}]
    moving = {"circle": {"center": [1.5, 0.2], "radius": 0.1}, "track": [[0, 0, 0], [5.2, 0, 1]]}
    still = {"polygon": [[0.5, 1.2], [0.9, 1.2], [0.9, 1.5]]}
    plan = tlqg.plan(scenario())
    s = scenario(robot__body=body, obstacles=[moving, still])
    runs = plan.states + 3 * (Validation(plan, 60).paths.states - plan.states)
    exact = np.array([s.world.overlaps(s.robot, run, s.times) > 0 for run in runs])
    assert 0 < exact.mean() < 0.5
    assert np.array_equal(s.world.touched(s.robot, runs, plan.states, s.times), exact)


@pytest.mark.parametrize("kind", filters.FILTERS)
@pytest.mark.parametrize("gate", [None, 0.8])
def test_a_batch_of_beliefs_is_filtered_as_each_is_alone(kind, gate):
    s, rng = scenario(truth={"dropout": 0.4}), np.random.default_rng(0)
    means, u = true_starts(s, rng, 12), rng.normal(size=(12, 4))
    P, raw = s.covariance * rng.uniform(0.5, 2, (12, 1, 1)), readings_at(s, 1, means[::-1], rng)

    def stepped(*belief, raw):
        prior = filters.FILTERS[kind](s.at_start, *belief, (s.mean, u[0], s.mean))
        estimate = filters.update(s.at_start, prior, raw, gate)
        return estimate._replace(parts=np.nan_to_num(estimate.parts[0].values))

    together = stepped(means, P, u, raw=raw)
    assert together.rejected.any() == bool(gate)
    for i in range(12):
        for ours, alone in zip(together[:6], stepped(means[i], P[i], u[i], raw=raw[i])):
            assert ours[i] == pytest.approx(alone, abs=1e-12)
