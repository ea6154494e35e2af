"""Probabilities on the true state, and the information that they call for."""

import json

import numpy as np
import pytest
from scipy.stats import ncx2, norm
from support import FORMULATIONS, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run

DARK = {
    "noises": ["a", "b"],
    "let": {"blur": "0.02 + 0.5*((x - 2)**2 + (y - 2)**2)"},
    "measure": {"zx": "x + blur*a", "zy": "y + blur*b"},
}
LOST = POINT | {
    "horizon": 10,
    "robot": {"model": "point", "noise": 0.01},
    "sensors": [DARK],
    "start": {"mean": [0, 0], "std": 0.3},
    "cost": {"uncertainty": 0, "control": 1},
    "execution": {"tracking": {"state": 10}, "replanning": "off"},
    "starts": 1,
}
PULLED = POINT | {
    "cost": POINT["cost"] | {"terms": {"up": "-3*y"}},
    "execution": {"replanning": "off"},
}


def runs(s, plan, count=300):
    return [simulate_run(s, tlqg.Controller(s, plan), 0, number) for number in range(count)]


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_linear_constraint_keeps_the_normal_quantile_clear(formulation):
    lane = {"require": "0.5 >= y", "probability": 0.95}
    plan = tlqg.plan(scenario(PULLED, constraints={"lane": lane}, formulation=formulation))
    margin = norm.ppf(0.95) * plan.prediction.state[4, 1, 1] ** 0.5
    (rate,) = plan.driven
    doubt = 2.5 * (0.95 * 0.05 / rate.runs) ** 0.5  # which sampling leaves, and the margin takes in
    widest = margin * norm.ppf(0.95 + 2 * doubt) / norm.ppf(0.95)
    assert margin <= 0.5 - plan.states[4, 1] < widest
    assert 0.95 <= plan.prediction.probabilities["lane"].min() < 0.95 + doubt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("require", "excess"),
    [
        ("y + vy <= 0.5", lambda x, u: x[1] + u[1] - 0.5),
        ("y**2 <= 0.075**2", lambda x, u: abs(x[1]) - 0.075),
    ],
)
def test_controls_and_curved_constraints_are_broken_as_often_as_allowed(require, excess):
    rule = {"require": require, "probability": 0.8, "steps": 4}
    s = scenario(PULLED, constraints={"rule": rule})
    broken = [excess(run.states[4], run.controls[3]) > 0 for run in runs(s, tlqg.plan(s), 400)]
    assert np.mean(broken) == pytest.approx(0.2, abs=0.05)


def test_the_goals_probability_is_the_noncentral_chi_squares():
    plan = tlqg.plan(scenario(POINT, goal__probability=0.9))
    variance, miss = plan.prediction.state[-1, 0, 0], np.linalg.norm(plan.states[-1] - [4, 0])
    assert 0.9 <= ncx2.cdf(0.2**2 / variance, 2, miss**2 / variance) < 0.925


@pytest.mark.slow
def test_the_goal_is_met_as_often_where_controls_saturate():
    s = scenario(goal__probability=0.9, execution__replanning="off", limits__control_norm=12)
    assert np.mean([run.in_goal for run in runs(s, tlqg.plan(s), 200)]) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
@pytest.mark.parametrize(
    "need",
    [
        {"goal__probability": 0.9},
        {"constraints": {"gate": {"require": "abs(y) <= 0.2", "steps": 9, "probability": 0.95}}},
        {"obstacles": [{"circle": {"center": [3.6, y], "radius": 2}} for y in (2.2, -2.2)],
         "sensors__0__let__blur": "0.02 + 0.5*(x**2 + (y - 2)**2)", "horizon": 14},
    ],
)  # fmt: skip
def test_information_is_gathered_because_a_probability_needs_it(formulation, need, tmp_path):
    s = scenario(LOST, formulation=formulation, **need)
    tlqg.plan(s).save(tmp_path / "plan.json")
    plan = tlqg.load_plan(tmp_path / "plan.json")
    assert plan.states[:, 1].max() > 1 and plan.prediction.collision_risk <= 0.05
    controller = tlqg.Controller(s, plan)
    quiet_steps(s, controller, 1)
    assert controller.replan() and controller.plan.states[:, 1].max() > 1


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_what_cannot_be_met_is_named_with_what_can(cli, tmp_path, formulation):
    s = scenario(POINT, sensors=[], start__std=0.15, robot__noise=0, goal__probability=0.9)
    (tmp_path / "s.json").write_text(json.dumps(s.content))
    ran = cli("plan", "s.json", "--formulation", formulation)
    assert ran.code == 3 and "goal_probability: a probability of 0.9 cannot be met" in ran.err
    had = float(ran.err.split("the most found is ")[1][:4])
    assert had == pytest.approx(1 - np.exp(-((0.2 / 0.15) ** 2) / 2), abs=0.02)


@pytest.mark.slow
def test_chances_are_listed_and_can_be_switched_off(cli):
    listed = json.loads(cli("inspect", "car-in-lane", "--json").out)["constraints"]
    assert {"in_the_lane", "goal_probability", "control_rates"} <= {c["name"] for c in listed}
    assert (
        "true_spread"
        in cli("inspect", "car-in-lane", "--show", "in_the_lane", "--latex", "a.tex").out
    )
    plain = tlqg.plan(scenario(POINT)).cost
    off = scenario(POINT, goal__probability=0.99, disable=["goal_probability"])
    model = tlqg.build_model(scenario(POINT, goal__probability=0.99))
    model.goal_probability.deactivate()
    assert [tlqg.plan(off).cost, tlqg.solve(model).cost] == pytest.approx([plain] * 2)


def test_a_stored_plan_that_misses_the_probability_is_refused(tmp_path):
    tlqg.plan(scenario(POINT)).save(tmp_path / "plan.json")
    with pytest.raises(tlqg.ScenarioError, match="goal_probability: broken"):
        tlqg.load_plan(tmp_path / "plan.json", scenario(POINT, goal__probability=0.9))


def test_own_costs_count_beside_a_goal_probability_and_a_users_term():
    s = scenario(PULLED, goal__probability=0.9)
    plan = tlqg.plan(s)
    assert plan.objective == pytest.approx(plan.cost - 3 * plan.states[1:, 1].sum())
    model = tlqg.build_model(s)
    model.own_cost.expr += 2 * model.x[4, "x"]
    edited = tlqg.solve(model)
    own = 2 * edited.states[4, 0] - 3 * edited.states[1:, 1].sum()
    assert edited.objective == pytest.approx(edited.cost + own)
