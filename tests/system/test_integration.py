"""Integration that is stable but wrong, and rates that no step can integrate."""

import re

import numpy as np
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg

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


def test_a_stable_but_wrong_step_is_named_with_the_substeps_that_mend_it(caplog):
    wrong = tlqg.plan(scenario(FAST_ACTUATOR))
    found = re.search(r"puts v off by (\S+) on step 1, .* robot.substeps to (\d+)", caplog.text)
    share = 1 - np.exp(-0.1 / LAG)  # of its command, that the actuator reaches in a step
    error = share * wrong.controls[0, 0] - wrong.states[1, 1]
    assert float(found[1]) == pytest.approx(error, 0.01)
    caplog.clear()
    right = tlqg.plan(scenario(FAST_ACTUATOR, robot__substeps=int(found[2])))
    assert right.states[1, 1] == pytest.approx(share * right.controls[0, 0], abs=0.001)
    assert not caplog.text and int(found[2]) < 10


@pytest.mark.parametrize("sensing", [True, False])
def test_small_errors_matter_where_no_reading_keeps_them_from_adding_up(sensing, caplog):
    # One RK4 step is Simpson's rule here, which gives each step 0.0042 too much: a twelfth of the
    # noise of a step, but by step 10 over a quarter of the spread.
    robot = with_rates("vx", "vy - 0.0125*cos(2*pi*time) + 0.05*n") | {"noises": ["n"]}
    tlqg.plan(scenario(POINT, robot=robot, horizon=40, sensors=POINT["sensors"] * sensing))
    assert ("puts y off by 0.0417 on step 10" in caplog.text) != sensing
    assert bool(caplog.text) != sensing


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
