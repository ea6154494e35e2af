import re
from math import pi

import numpy as np
import pytest
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.features.rules.spec import constraints_of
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
        {"constraints": {"a": "x <= 45"}},
    ],
)
def test_radians_are_not_warned_of(caplog, changes):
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


@pytest.mark.parametrize("name", bundled.files("scenarios"))
def test_no_example_is_warned_of(name):
    assert not tlqg.load_scenario(name).cautions
