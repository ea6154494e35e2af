"""What is changed in a model takes effect, is verified, and lasts through replans."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import FORMULATIONS, POINT, YOUBOT_COST, quiet_steps, scenario

import tlqg_pyomo as tlqg


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ipopt", "pounce"])
def test_each_kind_of_edit_takes_effect_on_a_solved_model(solver, request):
    if solver == "pounce":
        request.getfixturevalue("pounce")
    model = tlqg.build_model(scenario())

    def solved():
        return tlqg.solve(model, solver)

    assert solved().cost == pytest.approx(YOUBOT_COST)
    model.low = pyo.Constraint(expr=model.x[12, "y"] <= 0.9)
    assert solved().states[12, 1] == pytest.approx(0.9, abs=1e-5)
    model.low.set_value(model.x[12, "y"] <= 0.8)
    assert solved().states[12, 1] == pytest.approx(0.8, abs=1e-5)
    model.low.deactivate()
    model.u[3, "w1"].fix(1.5)
    assert solved().controls[3, 0] == 1.5
    model.u[3, "w1"].unfix()
    model.effort_weight = 10
    assert solved().controls == pytest.approx(
        tlqg.plan(scenario(cost__control=0.02)).controls, abs=1e-2
    )
    model.effort_weight = 1
    model.control_norm.deactivate()
    assert np.linalg.norm(solved().controls, axis=1).max() > 21
    model.cost.expr += 1e4 * (model.x[5, "theta"] + 1) ** 2
    assert solved().states[5, 2] == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_another_start_belief_takes_effect(formulation):
    model = tlqg.build_model(scenario(POINT, formulation=formulation))
    model.x[0, "y"].set_value(1.0)
    model.P[0, "x", "x"].set_value(0.25)
    moved = scenario(POINT, start__mean=[0, 1], start__std=[0.5, 0.02])
    assert tlqg.solve(model).cost == pytest.approx(tlqg.plan(moved).cost)


def test_a_changed_start_and_goal_reach_prediction_file_and_controller(tmp_path):
    model = tlqg.build_model(s := scenario(POINT))
    model.goal_radius, model.target["y"] = 1.0, 0.5
    model.x[0, "x"].fix(1)
    tlqg.solve(model).save(tmp_path / "plan.json")
    stated = tlqg.plan(scenario(POINT, start__mean=[1, 0], goal={"state": [4, 0.5], "radius": 1}))
    for plan in (tlqg.load_plan(tmp_path / "plan.json"), tlqg.solve(model)):
        assert plan.cost == pytest.approx(stated.cost)
        chance = stated.prediction.goal_probability
        assert plan.prediction.goal_probability == pytest.approx(chance, abs=0.001)
    controller = tlqg.Controller(s, plan)
    assert controller.mean.tolist() == [1, 0]
    assert controller.replan() and controller.plan.states[-1] == pytest.approx([4, 0.5], abs=0.02)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_later_edit_does_not_reach_an_earlier_plan(formulation):
    model = tlqg.build_model(s := scenario(POINT, formulation=formulation))
    plan = tlqg.solve(model)
    model.later = pyo.Constraint(expr=model.x[4, "y"] <= -0.5)
    controller = tlqg.Controller(s, plan)
    assert controller.replan() and controller.plan.states[4, 1] == pytest.approx(0, abs=0.01)


def test_a_control_fixed_past_its_limit_is_named():
    model = tlqg.build_model(scenario(POINT, limits__controls={"vx": [-1, 1]}))
    model.u[0, "vx"].fix(5)
    with pytest.raises(tlqg.PlanningError, match="control_limits: missed by 4 on step 1"):
        tlqg.solve(model)


def test_a_model_is_plain_pyomo(pounce):
    model = tlqg.build_model(scenario()).clone()
    assert pyo.check_optimal_termination(
        pyo.SolverFactory("ipopt", executable=str(pounce)).solve(model)
    )
    assert pyo.value(model.cost) == pytest.approx(YOUBOT_COST)
    assert tlqg.solve(model).cost == pytest.approx(YOUBOT_COST)


def test_an_answer_that_the_robot_would_not_follow_is_never_returned():
    model = tlqg.build_model(scenario(POINT))
    model.motion[4, "x"].deactivate()
    with pytest.raises(tlqg.PlanningError, match="fails verification: goal: broken by"):
        tlqg.solve(model)


def test_a_loosely_converged_answer_is_never_returned():
    loose = {"tol": 1e3, "constr_viol_tol": 1e3, "dual_inf_tol": 1e9, "compl_inf_tol": 1e3}
    s = scenario(POINT, constraints={"up": "y + x >= 5"}, solver__options=loose)
    with pytest.raises(tlqg.PlanningError):
        tlqg.plan(s)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("replanning", ["remaining", "paper"])
@pytest.mark.parametrize("stated", ["file", "python"])
def test_a_replan_keeps_a_constraint_at_its_step(formulation, replanning, stated):
    own = {"up": {"require": "y >= 1", "steps": [5, 5]}} if stated == "file" else {}
    s = scenario(POINT, formulation=formulation, execution__replanning=replanning, constraints=own)
    model = tlqg.build_model(s)
    if stated == "python":
        model.up = pyo.Constraint(expr=model.x[5, "y"] >= 1)
    first = tlqg.solve(model)
    controller = tlqg.Controller(s, first)
    quiet_steps(s, controller, 2)
    assert controller.replan()
    assert len(controller.plan.controls) == {"remaining": 6, "paper": 8}[replanning]
    assert controller.plan.states[:, 1].argmax() == 3
    assert controller.plan.states[3, 1] == pytest.approx(1, abs=1e-3)
    assert tlqg.solve(model).controls == pytest.approx(first.controls, abs=1e-5)


def test_a_constraint_to_the_end_holds_past_the_horizon_and_an_expired_one_does_not():
    own = {"early": {"require": "x <= 0.5", "steps": [1, 3]}, "always": "y >= 0.1"}
    s = scenario(
        POINT, constraints=own, execution__replanning="paper", execution__replan_distance=1e9
    )
    controller = tlqg.Controller(s, tlqg.plan(s))
    quiet_steps(s, controller, 8)
    assert [replan.cause for replan in controller.replans] == ["horizon"]
    assert controller.plan.states[1:].min(axis=0) == pytest.approx([3.82, 0.1], abs=0.01)


def test_a_limit_switched_off_in_python_does_not_clip_the_controller():
    s = scenario(POINT, limits__control_norm=0.1)
    model = tlqg.build_model(s)
    model.control_norm.deactivate()
    assert tlqg.Controller(s, tlqg.solve(model)).act()[0] == pytest.approx(3.8 / 8)
