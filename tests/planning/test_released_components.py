"""Each model component that a release's docs name exists, and does what they say."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import FORMULATIONS, POINT, scenario

import tlqg_pyomo as tlqg

STRAIGHT = np.tile([3.8 / 8, 0], (8, 1))  # POINT's controls, when nothing is in the way
POST = {"obstacles": [{"circle": {"center": [2, 0.1], "radius": 0.4}}], "starts": 1}
SURE = {"goal__probability": 0.9, "limits__controls": {"vx": [-0.6, 0.6]}}
EQUATIONS = {
    "simultaneous": ["motion", "riccati", "covariance"],
    "textbook": ["motion", "prediction", "innovation", "kalman_gain", "update"],
    "condensed": ["motion", "riccati"],
    "single-shooting": [],
}


def point_model(**overrides):
    return tlqg.build_model(scenario(POINT, **overrides))


def binding(plan):
    return {row.name for row in plan.slacks if row.binding}


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_variables_and_the_costs_parts_hold_the_plan(formulation):
    model = point_model(formulation=formulation, cost__terms={"lift": {"formula": "(y - 1)**2"}})
    plan, value = tlqg.solve(model), pyo.value
    assert list(model.steps) == list(model.all_steps)[1:] == list(range(1, 9))
    assert list(model.states) == ["x", "y"]
    for t in model.steps:
        P, u = plan.covariances[t], plan.controls[t - 1]
        assert [value(model.x[t, name]) for name in "xy"] == pytest.approx(plan.states[t], abs=1e-6)
        assert [value(model.u[t - 1, name]) for name in ("vx", "vy")] == pytest.approx(u, abs=1e-6)
        entries = [value(model.P[t, a, b]) for a in "xy" for b in "xy"]
        assert entries == pytest.approx(P.ravel(), abs=1e-7)
        assert value(model.uncertainty[t]) == pytest.approx(100 * np.trace(P), 1e-4)
        assert value(model.effort[t]) == pytest.approx(u @ u, 1e-4)
    lift = ((plan.states[1:, 1] - 1) ** 2).sum()
    assert value(model.own_cost) == pytest.approx(lift, 1e-4) and value(model.obstacle_cost) == 0
    assert value(model.cost) == pytest.approx(plan.cost + lift, 1e-4)
    assert all(model.component(name).active for name in EQUATIONS[formulation])


def test_the_formulations_own_variables_are_what_they_are_called():
    model = point_model()
    P = tlqg.solve(model).covariances[4]
    assert model.L[4, "x", "x"].value ** 2 == pytest.approx(P[0, 0], 1e-4)
    assert model.component("floor").ctype is model.component("step_context").ctype is pyo.Param

    model = point_model(formulation="textbook")
    prior = tlqg.solve(model).covariances[3, 0, 0] + 0.02**2
    innovation = prior + 0.05**2
    for family, expected in (
        (model.prior, prior),
        (model.S, innovation),
        (model.K, prior / innovation),
    ):
        first_entry = next(entry for index, entry in family.items() if index[0] == 4)
        assert first_entry.value == pytest.approx(expected, 1e-4)


def test_the_weights_and_the_goal_are_mutable():
    model = point_model()
    model.uncertainty_weight, model.effort_weight = 3, 2
    model.goal_radius, model.target["x"] = 0.5, 3
    plan = tlqg.solve(model)
    effort = 8 * (2.5 / 8) ** 2
    assert plan.states[-1] == pytest.approx([2.5, 0], abs=1e-4)
    assert plan.objective == pytest.approx(3 * (plan.cost - effort) + 2 * effort, 1e-4)


def test_the_suffixes_hold_multipliers_and_scales():
    model = point_model()
    model.lift = pyo.Constraint(expr=model.x[4, "y"] >= 0.5)
    model.scaling_factor[model.lift] = 10
    before, multiplier = tlqg.solve(model).cost, model.dual[model.lift]
    model.lift.set_value(model.x[4, "y"] >= 0.501)
    assert multiplier == pytest.approx((tlqg.solve(model).cost - before) / 0.001, 0.01)
    assert model.scaling_factor[model.x[4, "y"]] > 0


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("control_norm", {"limits__control_norm": 0.3}),
        ("control_limits", {"limits__controls": {"vx": [-0.3, 0.3]}}),
        ("control_rates", {"limits__control_rates": {"vx": 0.2}}),
        ("state_limits", {"limits__states": {"y": [0.1, 1]}}),
        ("mine", {"constraints": {"mine": "y >= 0.1"}}),
        ("mine", {"constraints": {"mine": {"require": "y >= 0", "probability": 0.9}}}),
        ("goal_probability", {"goal__probability": 0.9}),
        ("obstacles", POST),
    ],
)
def test_a_requirement_that_is_deactivated_no_longer_bends_the_plan(name, overrides):
    model = point_model(**overrides)
    assert model.component(name).ctype is pyo.Constraint and len(model.component(name))
    model.component(name).deactivate()
    assert tlqg.solve(model).controls == pytest.approx(STRAIGHT, abs=1e-3)


def test_without_the_goal_the_robot_stays():
    model = point_model()
    model.goal.deactivate()
    assert tlqg.solve(model).controls == pytest.approx(0, abs=1e-4)


def test_without_the_risk_budget_the_path_grazes_the_obstacle():
    model = point_model(**POST)
    careful = tlqg.solve(model)
    assert {"obstacles", "collision_risk"} <= binding(careful)
    model.collision_risk.deactivate()
    grazing = tlqg.solve(model)
    assert careful.prediction.collision_risk <= 0.05 < 0.3 < grazing.prediction.collision_risk
    assert np.linalg.norm(grazing.states - [2, 0.1], axis=1).min() >= 0.4


@pytest.mark.parametrize("name", ["obstacle_side", "nearby"])
def test_the_helpers_of_the_obstacle_rows_can_be_inspected_and_deactivated(name):
    model = point_model(**POST)
    assert model.component(name).ctype is pyo.Constraint and model.component(name).doc
    model.component(name).deactivate()
    assert np.linalg.norm(tlqg.solve(model).states - [2, 0.1], axis=1).min() >= 0.4


def test_nearby_stays_deactivated():
    model = point_model(**POST)
    model.nearby.deactivate()
    tlqg.solve(model)
    assert not model.nearby.active


def test_the_barrier_is_the_obstacle_cost():
    model = point_model(**POST, avoidance="barrier")
    plan = tlqg.solve(model)
    assert pyo.value(model.obstacle_cost) > 0
    assert pyo.value(model.cost - model.obstacle_cost) == pytest.approx(plan.cost, 1e-4)


@pytest.mark.parametrize("formulation", ["simultaneous", "single-shooting", "condensed"])
def test_the_true_spread_is_the_predicted_one_and_can_be_constrained(formulation):
    model = point_model(**SURE, formulation=formulation)
    model.tight = pyo.Constraint(
        expr=model.x[5, "y"] >= 10 * pyo.sqrt(model.true_spread[5, "y", "y"])
    )
    plan = tlqg.solve(model)
    spread = plan.prediction.state[5, 1, 1]
    assert pyo.value(model.true_spread[5, "y", "y"]) == pytest.approx(spread, 1e-3)
    assert plan.states[5, 1] == pytest.approx(10 * spread**0.5, 1e-3)
    if formulation == "simultaneous":
        assert model.closed_loop.ctype is pyo.Constraint and model.closed_loop.active


def test_the_control_reserve_slows_the_last_steps_until_it_is_deactivated():
    model = point_model(goal__probability=0.9, limits__controls={"vx": [-0.51, 0.51]})
    reserved = tlqg.solve(model)
    assert "control_reserve" in binding(reserved)
    assert reserved.controls[-1, 0] < reserved.controls[0, 0] - 0.005
    model.control_reserve.deactivate()
    assert np.ptp(tlqg.solve(model).controls[:, 0]) < 1e-3
