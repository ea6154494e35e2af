"""What is changed in Python lasts through `plan.json`, or else the loaded plan does not replan."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from support import FORMULATIONS, POINT, ROOT, quiet_steps, scenario

import tlqg_pyomo as tlqg


def through_a_file(plan, tmp_path):
    plan.save(tmp_path / "plan.json")
    return tlqg.load_plan(tmp_path / "plan.json")


def replanned(s, plan):
    controller = tlqg.Controller(s, plan)
    quiet_steps(s, controller, 2, x=controller.mean + 0.02)
    assert controller.replan(), controller.replans
    return controller.plan


@pytest.mark.slow
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_an_added_constraint_is_saved_loaded_and_replanned(formulation, tmp_path):
    model = tlqg.build_model(s := scenario(formulation=formulation, horizon=14, dt=1))
    model.low = pyo.Constraint(range(1, 8), rule=lambda m, t: m.x[t, "y"] <= 1.2)
    loaded = through_a_file(tlqg.solve(model), tmp_path)
    assert replanned(s, loaded).states[:6, 1].max() == pytest.approx(1.2, abs=1e-4)
    assert replanned(s, through_a_file(loaded, tmp_path)).states[:6, 1].max() < 1.2001


def in_a_block(m):
    m.block = pyo.Block()
    m.block.height = pyo.Param(initialize=0.4, mutable=True)
    m.block.rise = pyo.Expression(expr=m.x[6, "y"] - m.x[4, "y"])
    m.block.mine = pyo.Constraint(expr=(m.block.height, pyo.sin(m.block.rise), 0.9))


EDITS = {
    "block": in_a_block,
    "covariance": lambda m: m.add_component(
        "mine", pyo.Constraint(expr=m.x[5, "y"] == 10 * pyo.sqrt(m.P[5, "y", "y"]))
    ),
    "fixed": lambda m: m.u[4, "vy"].fix(0.3),
    "bound": lambda m: m.x[5, "y"].setlb(0.5),
    "weight": lambda m: (m.effort_weight.set_value(3), m.own_cost.set_value(-m.x[5, "y"])),
    "term": lambda m: m.cost.set_value(m.cost.expr + 5 * (m.x[5, "y"] + 1) ** 2),
    "objective": lambda m: (
        m.cost.deactivate(),
        m.add_component(
            "mine", pyo.Objective(expr=m.x[5, "y"] - sum(m.effort.values()), sense=pyo.maximize)
        ),
    ),
    "row changed": lambda m: m.control_norm[5].set_value(m.u[4, "vx"] <= 0.1),
    "row off": lambda m: (m.control_norm[5].deactivate(), m.u[4, "vx"].fix(1.5)),
    "row deleted": lambda m: (m.control_norm.__delitem__(5), m.u[4, "vx"].fix(1.5)),
    "deleted": lambda m: (m.del_component(m.control_norm), m.u[4, "vx"].fix(1.5)),
    "goal": lambda m: m.target["y"].set_value(1),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_loaded_plan_replans_as_the_solved_one_does(edit, tmp_path):
    model = tlqg.build_model(s := scenario(POINT, limits__control_norm=1))
    EDITS[edit](model)
    plan = tlqg.solve(model)
    loaded, unedited = through_a_file(plan, tmp_path), tlqg.plan(s)
    assert loaded.objective == plan.objective
    assert replanned(s, loaded).states == pytest.approx(replanned(s, plan).states, abs=1e-3)
    assert np.abs(replanned(s, loaded).states - replanned(s, unedited).states).max() > 0.05


def test_an_added_variable_is_kept_in_the_file_and_in_its_replans(tmp_path):
    model = tlqg.build_model(s := scenario(POINT))
    model.lane = pyo.Var(bounds=(0.5, 1))
    model.in_lane = pyo.Constraint(expr=model.x[5, "y"] == model.lane)
    plan = tlqg.solve(model)
    for one in (plan, through_a_file(plan, tmp_path)):
        assert replanned(s, one).states[3, 1] == pytest.approx(0.5, abs=1e-4)


def test_what_no_single_formula_can_say_is_kept_too(tmp_path):
    model = tlqg.build_model(s := scenario(POINT))
    x, y = model.x[5, "x"], model.x[5, "y"]
    model.branch = pyo.Constraint(expr=y >= pyo.Expr_if(x >= 1, 0.5, 0.4))
    deep = model.x[6, "y"]
    for _ in range(150):
        deep = pyo.sin(deep)
    model.deep = pyo.Constraint(expr=deep <= -0.1)
    plan = tlqg.solve(model)
    again = replanned(s, through_a_file(plan, tmp_path))
    assert again.states[3:5, 1] == pytest.approx(plan.states[5:7, 1], abs=1e-3)
    assert again.states[3, 1] == pytest.approx(0.5, abs=1e-4) and again.states[4, 1] < -0.1


def test_an_edit_that_an_older_file_could_not_hold_leaves_a_plan_that_only_tracks(tmp_path, caplog):
    model = tlqg.build_model(s := scenario(POINT))
    model.in_lane = pyo.Constraint(expr=model.x[5, "y"] == 0.5)
    tlqg.solve(model).save(path := tmp_path / "plan.json")
    stored = json.loads(path.read_text())
    stored["edits"] |= {"statements": [], "unstored": ["in_lane: it reads an added variable"]}
    path.write_text(json.dumps(stored))
    controller = tlqg.Controller(s, tlqg.load_plan(path))
    assert "in_lane: it reads an added variable" in caplog.text
    assert not controller.replan() and "does not replan" in controller.replans[0].failure
    assert quiet_steps(s, controller, 20)[5, 1] == pytest.approx(0.5, abs=1e-3)
    assert len(controller.replans) == 1 and controller.steps == 8


def test_a_changed_objective_is_reported_beside_the_cost(tmp_path):
    model = tlqg.build_model(scenario(POINT))
    model.effort_weight = 3
    (plan := tlqg.solve(model)).save(tmp_path / "plan.json")
    stored = json.loads((tmp_path / "plan.json").read_text())
    assert stored["objective"] == pytest.approx(plan.cost + 2 * (plan.controls**2).sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"body": "x_5_y + 1"}, "not valid for this scenario .mine"),
        ({"body": "__import__('os')"}, "statements.0..body"),
        ({"names": {"x_5_y": ["x", 99, "y"]}}, "x has no entry"),
        ({"names": {"x_5_y": ["clone"]}}, "has no 'clone'"),
    ],
)
def test_stored_edits_are_verified(change, message, tmp_path):
    model = tlqg.build_model(scenario(POINT))
    model.mine = pyo.Constraint(expr=model.x[5, "y"] <= -0.2)
    tlqg.solve(model).save(path := tmp_path / "plan.json")
    stored = json.loads(path.read_text())
    stored["edits"]["statements"][0] |= change
    path.write_text(json.dumps(stored))
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.load_plan(path)


def test_an_older_file_whose_added_constraint_binds_does_not_replan(tmp_path):
    stored = json.loads((ROOT / "tests/stored/format-1/zero-weight.plan.json").read_text())
    stored |= {"edited": True, "binding": [*stored["binding"], {"name": "low"}]}
    (tmp_path / "plan.json").write_text(json.dumps(stored))
    plan = tlqg.load_plan(tmp_path / "plan.json")
    assert not tlqg.Controller(plan.scenario, plan).replan()


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_an_untouched_clone_has_no_edits(formulation):
    own = {"sure": {"require": "std(y) <= 1", "soft": 1}, "low": "y <= 2"}
    post = [{"circle": {"center": [2, 0.1], "radius": 0.2}}]
    s = scenario(POINT, formulation=formulation, constraints=own, obstacles=post, starts=1)
    edits = tlqg.solve(tlqg.build_model(s).clone()).edits
    assert not edits.statements and not edits.unstored
