"""The choice of substeps, numbers that are too few, and rates that no step can integrate."""

import json
import re

import numpy as np
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.planning.loading import load_update

LAG = 0.036
FAST_ACTUATOR = {
    "dt": 0.1,
    "horizon": 10,
    "robot": {
        "states": ["x", "v"],
        "controls": ["cmd"],
        "noises": ["n"],
        "position": [],
        "rates": {"x": "v", "v": f"(cmd - v)/{LAG} + 0.1*n"},
    },
    "sensors": [{"noises": ["n"], "measure": {"z": "x + 0.01*n"}}],
    "start": {"mean": [0, 0], "std": 0.01},
    "goal": {"state": {"x": 0.8}, "radius": 0.02},
    "cost": {"uncertainty": 1, "control": 1},
}
TYRES = POINT | {
    "dt": 0.1,
    "robot": {
        "states": ["x", "y", "psi", "vx", "vy", "r"],
        "controls": ["acc", "steer"],
        "let": {
            "sideways": "vy + 0.16*r",
            "front": "20*(steer - atan2(sideways, vx))",
            "rear": "-20*atan2(vy - 0.16*r, vx)",
        },
        "rates": {
            "x": "vx*cos(psi) - vy*sin(psi)",
            "y": "vx*sin(psi) + vy*cos(psi)",
            "psi": "r",
            "vx": "acc + vy*r",
            "vy": "(front*cos(steer) + rear)/3.5 - vx*r",
            "r": "0.16*(front*cos(steer) - rear)/0.05",
        },
        "substeps": 2,
    },
    "start": {"mean": [0] * 6, "std": 0.02},
    "goal": {"state": {"x": 4, "y": 1}, "radius": 0.3},
}


def with_rates(x, y="vy"):
    return {"states": ["x", "y"], "controls": ["vx", "vy"], "rates": {"x": x, "y": y}}


SHARE = 1 - np.exp(-0.1 / LAG)  # of its command, that the actuator reaches in a step
# One RK4 step is Simpson's rule here, which gives each step 0.0042 too much: a twelfth of the noise
# of a step, but by step 10 over a quarter of the spread. No mode shows that.
TIDE = with_rates("vx", "vy - 0.0125*cos(2*pi*time) + 0.05*n") | {"noises": ["n"]}


def test_enough_substeps_are_chosen_and_saved(tmp_path):
    plan = tlqg.plan(scenario(FAST_ACTUATOR))
    assert plan.states[1, 1] == pytest.approx(SHARE * plan.controls[0, 0], abs=0.001)
    plan.save(path := tmp_path / "plan.json")
    assert 1 < json.loads(path.read_text())["substeps"] == plan.scenario.robot.substeps < 10
    assert tlqg.load_plan(path).states == pytest.approx(plan.states)


def test_a_filter_without_a_plan_gets_enough_substeps_too():
    content = {key: FAST_ACTUATOR[key] for key in ("dt", "robot", "sensors", "start")}
    moved = scenario(content).system.f(np.zeros(2), np.ones(1))
    assert moved[1] == pytest.approx(SHARE, abs=0.002)


def test_an_update_to_a_faster_robot_gets_more_substeps():
    slow = scenario(FAST_ACTUATOR, robot__rates__v="cmd - v + 0.1*n")
    belief = slow.mean, slow.covariance, slow.control
    for change in (
        {"robot": FAST_ACTUATOR["robot"]},
        {"robot.rates": FAST_ACTUATOR["robot"]["rates"]},
    ):
        system = load_update(slow, change, *belief).scenario.system
        assert system.f(np.zeros(2), np.ones(1))[1] == pytest.approx(SHARE, abs=0.002)


def test_a_given_number_is_kept_or_refused_with_one_that_will_do():
    with pytest.raises(tlqg.ScenarioError, match="robot: .*inaccurate .*1 substep;") as error:
        tlqg.plan(scenario(FAST_ACTUATOR, robot__substeps=1))
    enough = int(re.search(r"robot.substeps to (\d+)", str(error.value))[1])
    plan = tlqg.plan(scenario(FAST_ACTUATOR, robot__substeps=enough))
    assert plan.scenario.robot.substeps == enough < 10
    assert plan.states[1, 1] == pytest.approx(SHARE * plan.controls[0, 0], abs=0.001)


@pytest.mark.parametrize("sensing", [True, False])
def test_small_errors_matter_where_no_reading_keeps_them_from_adding_up(sensing):
    s = scenario(POINT, robot=TIDE, horizon=40, sensors=POINT["sensors"] * sensing)
    assert s.robot.substeps == 1 and (tlqg.plan(s).scenario.robot.substeps == 1) == sensing


@pytest.mark.slow
def test_substeps_that_a_plan_has_raised_hold_for_its_file_and_its_controller(tmp_path):
    s = scenario(POINT, robot=TIDE, horizon=40, sensors=[])
    (plan := tlqg.plan(s)).save(tmp_path / "plan.json")
    controller = tlqg.Controller(s, tlqg.load_plan(tmp_path / "plan.json", s))
    controller.observe({}, applied=[0, 0])
    assert controller.mean[1] == pytest.approx(0, abs=0.001)  # the tide has come and gone
    assert controller.replan()
    assert controller.plan.scenario.robot.substeps == plan.scenario.robot.substeps > 1


@pytest.mark.parametrize("speed", [0, 1e-3])
def test_tyres_at_rest_are_named_as_singular(speed):
    with pytest.raises(
        tlqg.ScenarioError, match=f"let.front: .*singular at vx = {speed:g}"
    ) as error:
        scenario(TYRES, start__mean=[0, 0, 0, speed, 0, 0])
    assert "shorten dt" not in str(error.value)
    assert scenario(TYRES, start__mean=[0, 0, 0, 0.5, 0, 0]).mean[3] == 0.5


def test_a_singular_rate_is_named_and_a_stiff_one_is_not_called_singular():
    with pytest.raises(tlqg.ScenarioError, match=r"rates.y: .*singular at y = 0"):
        scenario(POINT, robot=with_rates("vx", "vy - sqrt(y)"))
    with pytest.raises(tlqg.ScenarioError, match="too few, so shorten dt"):
        scenario(POINT, robot=with_rates("1000*(vx - x)"))
