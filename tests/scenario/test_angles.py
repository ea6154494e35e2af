import json
import re
from math import pi

import numpy as np
import pytest
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.features.rules.spec import constraints_of
from tlqg_pyomo.planning.loading import load_update
from tlqg_pyomo.scenario import bundled

BASE = {
    "dt": 0.5,
    "horizon": 8,
    "robot": {"model": "unicycle"},
    "sensors": [{"model": "range-bearing", "landmarks": [[1, 2], [4, 0.5]]}],
    "start": {"mean": [0, 0, 0], "std": [0.1, 0.1, 0.05]},
    "goal": {"state": {"x": 2, "y": 0}, "radius": 0.2},
    "cost": {"uncertainty": 100, "control": 0.3},
}
COMPASS = {"noises": ["n"], "angles": ["c"], "measure": {"c": "theta + 2*n"}}
TURNED = {"noises": ["n"], "angles": ["b"], "measure": {"b": "atan2(2 - y, 1 - x) - mount + 0.1*n"}}


def reading(formula, **more):
    return {"sensors": [{"noises": ["n"], "measure": {"r": f"{formula} + 0.1*n"}, **more}]}


@pytest.mark.parametrize("right", ["90 deg", "90°", "90deg", "90 Degrees", "9e1 deg", "pi/2 rad"])
def test_degrees_are_accepted_wherever_an_angle_is(caplog, right):
    first = scenario(
        BASE,
        parameters={"quarter": right},
        start={"mean": [0, 0, right], "std": {"x": 1, "y": 1, "theta": right}},
        goal={"state": {"theta": right}, "radius": right},
        limits={"states": {"theta": [f"-{right}", right]}, "controls": {"w": [0, f"{right}/s"]}},
        constraints={"a": f"theta <= {right}", "b": "theta <= quarter"},
        sensors__0__field_of_view=right,
        truth={"push": {"step": 1, "by": {"theta": right}}, "parameters": {"quarter": right}},
    )
    for s in (first, tlqg.load_scenario(first.content)):
        found = [s.mean[2], s.covariance[2, 2] ** 0.5, s.goal.state[0], s.goal.radius]
        found += [-s.limits.states[0, 2], s.limits.controls[1, 1], s.truth.pushes[1][2]]
        found += [
            rule.sides(s.mean, np.zeros(2), np.ones(len(rule.entries)))[0][1]
            for rule in constraints_of(s)
        ]
        assert found == pytest.approx([pi / 2] * 9)
        margin = s.system.sensors[0].read(np.zeros(3), np.array([1.0, 1, 0]), np.zeros(2))[1]
        assert margin == pytest.approx([0])
    assert not caplog.messages


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start__mean": ["9 deg", 0, 0]}, r"start.mean\[0\]: this is not an angle"),
        ({"dt": "1 deg"}, "dt: this is not an angle"),
        ({"start__mean": [0, 0, "180/4 deg"]}, "one plain number"),
        ({"sensors__0__field_of_view": "400 deg"}, "more than a full turn"),
    ],
)
def test_degrees_are_refused_where_they_make_no_sense(changes, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        scenario(BASE, **changes)


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"start__mean": [0, 0, 90]}, "start.mean[2]"),
        ({"start__std": [0.1, 0.1, 5]}, "start.std[2]"),
        ({"start": {"mean": [0, 0, 0], "covariance": [1, 1, 25]}}, "start.covariance"),
        ({"goal__state__theta": -45}, "goal.state.theta"),
        ({"limits": {"states": {"theta": [-30, 30]}}}, "limits.states.theta"),
        ({"limits": {"controls": {"w": [-45, 45], "v": [-45, 45]}}}, "limits.controls.w"),
        ({"robot": "car", "limits": {"controls": {"steer": [-30, 30]}}}, "limits.controls.steer"),
        ({"constraints": {"a": "theta <= 45"}}, "constraints.a"),
        ({"constraints": {"a": "5 >= std(theta)"}}, "constraints.a"),
        ({"truth": {"push": {"step": 1, "by": [9, 9, 20]}}}, "truth.push.by[2]"),
        ({"sensors__0__bearing_noise": 2}, "sensors[0].bearing_noise"),
        ({"sensors__0__field_of_view": "fov", "parameters": {"fov": 90}}, "field_of_view"),
        ({"sensors__0__facing": [90, None]}, "sensors[0].facing[0]"),
        ({"sensors": [COMPASS]}, "sensors[0]"),
        ({"start__std": 5}, "start.std"),
        ({"goal": {"state": {"theta": 1}, "radius": 5}}, "goal.radius"),
        ({"stops": [{"state": [1, 0, 90], "radius": 0.2}]}, "stops[0].state[2]"),
        ({"robot": "car", "limits__control_rates__steer": 30}, "control_rates.steer"),
        ({"constraints": {"a": "abs(theta - 1) <= most"}, "parameters__most": 30}, "constraints.a"),
        ({"truth__parameters__turn_noise": 2}, "truth.parameters.turn_noise"),
        ({"sensors": [TURNED], "parameters__mount": 90}, "measure.b"),
        ({"sensors": [TURNED], "parameters__mount": 0, "design__mount": [-45, 45]}, "design.mount"),
        (reading("cos(theta + m)", parameters={"m": 30}), "sensors[0].parameters.m"),
        (reading("x*sin(30)"), "measure.r"),
    ],
)
def test_what_only_makes_sense_in_degrees_is_refused(changes, place):
    with pytest.raises(tlqg.ScenarioError, match=rf"{re.escape(place)}.*degrees\?"):
        scenario(BASE, **changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"start": {"mean": [90, 90, 6.28], "std": [5, 5, 3.14]}},
        {"start__mean": [0, 0, "7 rad"], "goal__state__theta": "4*pi"},
        {"limits": {"states": {"theta": [-1e6, None]}, "controls": {"w": [-10, "900 deg/s"]}}},
        {"robot": "youbot", "limits": {"controls": {"w1": [-50, 50]}}},
        {"constraints": {"a": "x <= 45", "b": "theta*180/pi <= 45"}},
        {"constraints__a": "theta <= most", "parameters": {"turn": "360 deg", "most": "2*turn"}},
        {"sensors": [TURNED], "parameters__mount": "90 deg", "design__mount": [0, "7 rad"]},
        {"sensors": [COMPASS | {"measure": {"c": "theta + 2 rad*n"}}]},
        {"sensors": [COMPASS | {"measure": {"c": "theta + (5 + 9*(x - 1)**2)*n/4"}}]},
        reading("sin(x - 20) + cos(30*time) + sin(theta + 1e-10)"),
    ],
)
def test_radians_are_accepted(caplog, changes):
    tlqg.load_scenario(dict(scenario(BASE, **changes).content))
    assert not caplog.messages


@pytest.mark.parametrize("turns", [2, -2, 30])
def test_a_plans_last_state_is_no_slip_however_far_its_heading_has_run(caplog, turns):
    last = tlqg.plan(scenario(BASE, start__mean=[0, 0, f"{2 * turns}*pi + 0.5"])).states[-1]
    assert abs(last[2]) > 2 * pi + 0.1
    for state in (last, last.astype(np.float32), last.round(4)):
        scenario(BASE, start__mean=state, goal__state=state)
    assert not caplog.messages


@pytest.mark.parametrize("heading", [10, 22.5, np.degrees(pi / 6)])
def test_a_heading_with_few_digits_is_still_refused(heading):
    assert scenario(BASE, start__mean=[0, 0, 7.3]).mean[2] == 7.3
    with pytest.raises(tlqg.ScenarioError, match="degrees"):
        scenario(BASE, start__mean=[0, 0, heading])


@pytest.mark.parametrize(
    "changes", [{"start.mean": [45, 30]}, {"goal.radius": 5}, {"limits.controls.w1": [-90, 90]}]
)
def test_a_joint_is_an_angle_because_a_sensor_is_periodic_in_it(changes):
    with pytest.raises(tlqg.ScenarioError, match="degrees"):
        tlqg.load_scenario("arm", changes)


def test_a_position_is_no_angle_however_it_is_read():
    s = scenario(BASE, start__mean=[20, 0, 0], **reading("sin(x)"))
    assert s.mean[0] == 20


def test_an_update_is_refused_too_but_not_for_the_belief():
    s, P = scenario(BASE), 16 * np.eye(3)
    belief = np.array([0, 0, 10.0]), P, s.control
    assert load_update(s, {"goal.radius": 0.3}, *belief).scenario.mean[2] == 10
    with pytest.raises(tlqg.ScenarioError, match="overrides: goal.state.theta.*degrees"):
        load_update(s, {"goal.state.theta": 90}, *belief)


def test_a_maps_yaw_needs_its_unit(tmp_path):
    (tmp_path / "m.pgm").write_text("P2 2 2 255 255 255 255 0")
    header = "image: m.pgm\nresolution: 10\noccupied_thresh: 0.65\nfree_thresh: 0.196\nnegate: 0\n"
    (tmp_path / "m.yaml").write_text(header + "origin: [5, -5, 90]")
    with pytest.raises(tlqg.ScenarioError, match=r"origin\[2\].*degrees"):
        scenario(BASE, map=str(tmp_path / "m.yaml"))
    (tmp_path / "m.yaml").write_text(header + "origin: [5, -5, 450 deg]")
    assert scenario(BASE, map=str(tmp_path / "m.yaml")).map.grid.origin[2] == 2.5 * pi


def test_an_empty_footprint_asks_for_the_radius():
    for empty in ("[]", []):
        with pytest.raises(tlqg.ScenarioError, match=r"robot.footprint: .*body: \[\{radius"):
            scenario(BASE, robot__footprint=empty)
    s = scenario(BASE, robot__footprint="[]", robot__body=[{"radius": 0.3}])
    assert s.robot.body.tolist() == [[0, 0, 0.3]]


@pytest.mark.slow
def test_a_stored_plan_opens_and_runs_with_what_is_refused_now(cli, tmp_path):
    tlqg.plan(scenario(BASE, start__mean=[0, 0, "7 rad"], starts=1)).save("old.json")
    stored = json.loads((tmp_path / "old.json").read_text()) | {"format": 1}
    stored["scenario"]["start"]["mean"][2], stored["scenario"]["robot"]["footprint"] = 7, "[]"
    (tmp_path / "old.json").write_text(json.dumps(stored))
    tlqg.load_plan("old.json").save("again.json")
    assert tlqg.load_plan("again.json").states[0, 2] == 7
    assert cli("run", "--plan", "old.json", "--no-plots").code == 0


@pytest.mark.parametrize("name", bundled.files("scenarios"))
def test_no_example_is_warned_of(name):
    assert not tlqg.load_scenario(name).cautions
