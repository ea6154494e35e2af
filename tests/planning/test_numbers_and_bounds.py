"""NumPy's numbers in a model, bounds among a plan's slacks, and a start that is set free."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg

SHORT = POINT | {"horizon": 4}


def edited_with(number):
    model = tlqg.build_model(scenario(SHORT))
    model.effort_weight, model.goal_radius, model.target["y"] = number(2), number(1), number(1)
    model.x[0, "x"].fix(number(1))
    model.u[3, "vy"].fix(number(-1))
    model.x[1, "y"].setlb(number(1))
    model.own = pyo.Var(initialize=number(1), bounds=(number(1), number(2)))
    model.high = pyo.Constraint(
        expr=(number(4), number(2) * model.x[2, "y"] - model.own, number(9))
    )
    model.cost.expr += number(3) * (model.x[3, "x"] - number(2)) ** number(2)
    return tlqg.solve(model)


@pytest.mark.parametrize("number", [np.float64, np.float32, np.int64])
def test_numpy_numbers_give_the_plan_and_the_edits_that_floats_do(number, tmp_path):
    plain, plan = edited_with(float), edited_with(number)
    assert plan.controls == pytest.approx(plain.controls, abs=1e-9)
    assert json.dumps(plan.edits.statements) == json.dumps(plain.edits.statements)
    plan.save(tmp_path / "plan.json")
    controller = tlqg.Controller(plan.scenario, tlqg.load_plan(tmp_path / "plan.json"))
    assert controller.replan() and controller.plan.states[2, 1] == pytest.approx(2.5, abs=1e-4)


def test_a_float32_does_not_round_a_row_in_utm_coordinates():
    north = 5e6  # where a float32 has steps of 0.5
    model = tlqg.build_model(scenario(SHORT, start__mean=[0, north], goal__state=[4, north + 0.2]))
    model.u[0, "vy"].fix(0.2)
    model.row = pyo.Constraint(expr=np.float32(2) * model.x[1, "y"] <= np.float32(2 * north + 2))
    model.x[1, "y"].setub(np.float32(north + 1))
    slacks = {slack.name: slack.slack for slack in tlqg.solve(model).slacks}
    assert [slacks["row"], slacks["x[1,y]"]] == pytest.approx([1.6, 0.8], abs=1e-6)


@pytest.mark.parametrize(
    ("formulation", "solver"),
    [("simultaneous", "ipopt"), ("condensed", "ipopt"), ("simultaneous", "pounce")],
)
def test_a_bound_is_among_the_slacks_with_its_price(formulation, solver, request):
    if solver == "pounce":
        request.getfixturevalue("pounce")
    model = tlqg.build_model(scenario(SHORT, goal__radius=0, formulation=formulation))
    model.x[2, "y"].setub(-1)
    model.u[0, "vx"].setlb(-3)
    slacks = {s.name: s for s in tlqg.solve(model, solver).slacks if s.name != "goal"}
    assert slacks.keys() == {"x[2,y]", "u[0,vx]"}
    held, loose = slacks["x[2,y]"], slacks["u[0,vx]"]
    assert (held.step, held.binding, loose.step, loose.binding) == (2, True, 1, False)
    # Four steps of y / 2 each cost y**2 in all, whose slope at 1 is 2.
    assert [held.multiplier, loose.multiplier, loose.slack] == pytest.approx([2, 0, 4], abs=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"formulation": "condensed"},
        {"obstacles": [{"circle": {"center": [2, -1], "radius": 0.3}}]},
    ],
    ids=["open", "condensed", "obstacle"],
)
def test_a_start_that_is_set_free_reaches_scenario_file_and_controller(changes, tmp_path):
    model = tlqg.build_model(s := scenario(SHORT, starts=2, **changes))
    model.x[0, "x"].unfix()
    model.x[0, "x"].setub(1.5)
    plan = tlqg.solve(model)
    assert plan.cost == pytest.approx(tlqg.plan(scenario(SHORT, start__mean=[1.5, 0])).cost, 1e-4)
    assert "x[0,x]" in {slack.name for slack in plan.slacks if slack.binding}
    plan.save(tmp_path / "plan.json")
    for one in (plan, tlqg.load_plan(tmp_path / "plan.json")):
        controller = tlqg.Controller(s, one)
        assert one.scenario.mean == pytest.approx([1.5, 0], abs=1e-4)
        assert controller.mean.tolist() == one.states[0].tolist() and not controller.replans


def test_a_start_covariance_that_is_set_free_is_refused():
    model = tlqg.build_model(scenario(SHORT))
    model.P[0, "y", "y"].unfix()
    with pytest.raises(tlqg.ScenarioError, match=r"P\[0,y,y\]: .*only the robot's own states"):
        tlqg.solve(model)
