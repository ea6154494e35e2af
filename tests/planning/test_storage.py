"""Saved plans: those of every release still open and drive, and damaged ones are refused."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import POINT, ROOT, quiet_steps, scenario

import tlqg_pyomo as tlqg

STORED = ROOT / "tests" / "stored"
SECOND_RELEASE = STORED / "plans-346748a"


def stored_case(path):
    slow = [pytest.mark.slow] if path.parent.name.startswith("examples") else []
    return pytest.param(path, id=f"{path.parent.name}/{path.name}", marks=slow)


@pytest.mark.parametrize("path", [stored_case(p) for p in sorted(STORED.glob("*/*.plan.json"))])
def test_scenarios_and_plans_of_every_release_open_whole(path):
    stored = json.loads(path.read_text())
    original = tlqg.load_scenario(path.with_name(path.name.replace(".plan.json", ".yaml")))
    start_was_edited = stored["states"][0] != original.mean.tolist()
    for source in [None] if start_was_edited else [None, original]:
        plan = tlqg.load_plan(path, source)
        assert plan.controls.tolist() == stored["controls"]
        assert plan.cost == pytest.approx(stored["cost"])
        assert plan.gains.ravel() == pytest.approx(
            [v for gain in stored["gains"] for row in gain for v in row], abs=1e-6
        )
        assert (plan.formulation, plan.solver) == (stored["formulation"], stored["solver"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda plan: plan | {"format": 99}, "format: 99 is newer"),
        (lambda plan: plan | {"controls": plan["controls"][1:]}, "controls: has shape"),
        (lambda plan: plan | {"controls": [[0, 0]] * 8}, "states: not what the controls give"),
        (lambda plan: plan | {"gains": None}, "gains: missing"),
        (lambda plan: plan | {"gains": [[[0, 0], [0, 0]]] * 8}, "gains: not what"),
        (lambda plan: plan | {"cost": float("nan")}, "cost: missing or not all numbers"),
        (lambda plan: [plan], "not a plan file"),
    ],
)
def test_a_damaged_or_newer_plan_is_refused(tmp_path, change, message):
    tlqg.plan(scenario(POINT)).save(path := tmp_path / "plan.json")
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.load_plan(path)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"goal__state": [5, 0]}, "goal"),
        ({"obstacles": [{"circle": {"center": [2, 0], "radius": 0.1}}]}, "obstacles"),
    ],
)
def test_a_plan_is_verified_for_the_scenario_that_it_is_loaded_into(tmp_path, change, name):
    tlqg.plan(scenario(POINT)).save(tmp_path / "plan.json")
    with pytest.raises(tlqg.ScenarioError, match=rf"not valid for this scenario \({name}"):
        tlqg.load_plan(tmp_path / "plan.json", scenario(POINT, **change))


def test_a_path_in_place_of_a_scenario_is_refused():
    with pytest.raises(tlqg.ScenarioError, match="found str; call load_scenario first"):
        tlqg.load_plan(STORED / "format-1" / "formulas.plan.json", "formulas.yaml")


def test_a_state_without_a_weight_is_tracked_except_by_a_plan_of_the_first_release(tmp_path):
    s = tlqg.load_scenario(STORED / "format-1" / "zero-weight.yaml")
    tlqg.plan(s).save(tmp_path / "new.json")
    gains = tlqg.load_plan(tmp_path / "new.json").gains
    assert gains[:, 1, 1] == pytest.approx(gains[:, 0, 0]) and gains[0, 0, 0] > 0.9
    tlqg.load_plan(STORED / "format-1" / "zero-weight.plan.json").save(tmp_path / "old.json")
    assert not tlqg.load_plan(tmp_path / "old.json").gains[:, 1].any()


def test_a_stored_plan_with_edits_replans_with_them():
    plan = tlqg.load_plan(STORED / "format-1" / "edited.plan.json")
    controller = tlqg.Controller(plan.scenario, plan)
    assert controller.replan()
    assert controller.plan.states[4, 1] == pytest.approx(0.5, abs=1e-4)


def released(name):
    """A stored plan's scenario file, and the plan as it opens by itself."""
    return (
        tlqg.load_scenario(SECOND_RELEASE / f"{name}.yaml"),
        tlqg.load_plan(SECOND_RELEASE / f"{name}.plan.json"),
    )


@pytest.mark.parametrize(
    "name",
    [
        "barrier",
        "condensed",
        "live-margins",
        "long-body",
        "map-risk",
        "map-risk-frozen",
        "moving",
        "probabilities",
        "rate-limits",
    ],
)
def test_a_released_plan_keeps_its_promises_and_drives_and_replans(name):
    s, plan = released(name)
    promised = json.loads((SECOND_RELEASE / f"{name}.plan.json").read_text())["prediction"]
    # That release counted on the noise at the planned poses, which overstates a narrow light.
    as_then = replace(plan.scenario, search=replace(plan.scenario.search, averaged_noise=False))
    prediction = replace(plan, scenario=as_then).prediction
    risk, goal = prediction.collision_risk, prediction.goal_probability
    assert goal == pytest.approx(promised["goal_probability"], 0.01, 1e-6)
    if name == "moving":  # that release grew a turning obstacle all round, and so overstated it
        assert 0.95 * promised["collision_risk"] < risk < promised["collision_risk"]
    else:
        assert risk == pytest.approx(promised["collision_risk"], 0.01, 1e-6)

    controller = tlqg.Controller(s, plan)
    first = quiet_steps(s, controller, 2)
    assert first == pytest.approx(plan.states[:3], abs=1e-3) and controller.replans == []
    assert controller.replan(), controller.replans
    path = np.vstack([first, quiet_steps(s, controller, 4 * s.horizon, x=first[-1])[1:]])
    assert controller.reached, controller.reason
    assert s.goal.distance(path[-1]) <= s.goal.radius
    if s.world:
        assert not s.world.overlaps(s.robot, path, s.dt * np.arange(len(path))).any()


def test_a_released_plan_replans_with_each_of_its_edits():
    s, plan = released("edits")
    controller = tlqg.Controller(s, plan)
    assert controller.mean.tolist() == [0, 0.3] and controller.covariance[0, 0] == 0.0016
    here = quiet_steps(s, controller, 2, x=controller.mean)[-1]
    assert controller.replan(), controller.replans
    new = controller.plan
    assert new.states[2, 1] == pytest.approx(-0.5, abs=1e-4)  # the added row, at step 4
    assert new.controls[3, 0] == pytest.approx(1.2)  # fixed, beyond the limit that is off
    path = quiet_steps(s, controller, 30, x=here)
    assert np.diff(path[:, 0]).max() == pytest.approx(1.2, abs=1e-3)
    assert controller.reached and np.linalg.norm(path[-1] - [4, 1]) <= 0.3


def test_a_released_plan_replans_with_its_edited_weights(tmp_path):
    stored = json.loads((SECOND_RELEASE / "edits.plan.json").read_text())
    edits = stored["edits"]
    edits["statements"] = [edit for edit in edits["statements"] if "value" not in edit]
    (tmp_path / "unweighted.json").write_text(json.dumps(stored))
    efforts = []
    for path in (SECOND_RELEASE / "edits.plan.json", tmp_path / "unweighted.json"):
        plan = tlqg.load_plan(path)
        controller = tlqg.Controller(plan.scenario, plan)
        assert controller.replan(), controller.replans
        efforts.append((controller.plan.controls**2).sum())
    assert efforts[0] < 0.98 * efforts[1]  # the edits make effort four times as dear


def test_a_released_plan_with_an_edit_that_its_file_could_not_hold_only_tracks():
    s, plan = released("unstored-edit")
    controller = tlqg.Controller(s, plan)
    assert not controller.replan() and "in_lane" in controller.replans[0].failure
    assert quiet_steps(s, controller, 20) == pytest.approx(plan.states, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("given", [False, True])
def test_a_plan_keeps_the_defaults_of_its_format_also_when_it_is_saved_again(tmp_path, given):
    old = STORED / "plans-with-a-lidar" / "pit.plan.json"
    today = tlqg.load_scenario(old.with_name("pit.yaml"))
    tlqg.load_plan(old, today if given else None).save(tmp_path / "again.json")
    again = tlqg.load_plan(tmp_path / "again.json").scenario
    assert today.execution.gate and again.execution.gate is None
    assert "clearance" not in today.content and again.content["clearance"] == 0
    assert tlqg.load_plan(STORED / "format-2" / "lidar.plan.json").scenario.execution.gate
