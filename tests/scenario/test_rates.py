"""Separate limits on how fast a control may fall and rise."""

import numpy as np
import pytest
from support import FORMULATIONS, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.planners import enter
from tlqg_pyomo.evaluation.simulation import simulate_run

# With 0.1 both ways, this robot could not stop in time.
BRAKES = {
    "dt": 0.25,
    "horizon": 16,
    "robot": {"model": "unicycle", "speed_noise": 0.01, "turn_noise": 0.005},
    "sensors": [{"model": "position", "noise": 0.03}],
    "start": {"mean": [0, 0, 0], "std": 0.02, "control": [0.5, 0]},
    "goal": {"state": {"x": 2.4, "y": 0.3}, "radius": 0.1},
    "cost": {"uncertainty": 100, "control": 1},
    "limits": {"controls": {"v": [0, 1]}, "control_rates": {"v": [-2.5, 0.1], "w": 3.2}},
    "constraints": {"at_rest": {"require": "v <= 0.001", "steps": [-1, -1]}},
    "starts": 1,
}


def accelerations(controls):
    return np.diff(np.array(controls)[:, 0], prepend=0.5) / 0.25


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_plan_speeds_up_gently_and_brakes_hard(formulation, tmp_path):
    tlqg.plan(scenario(BRAKES, formulation=formulation)).save(tmp_path / "plan.json")
    plan = tlqg.load_plan(tmp_path / "plan.json")
    rates = accelerations(plan.controls)
    assert [rates.min(), rates.max()] == pytest.approx([-2.5, 0.1], abs=1e-4)
    assert plan.controls[-1, 0] <= 0.001 + 1e-6
    for slower in ([-2.4, 0.1], [-2.5, 0.09]):
        with pytest.raises(tlqg.ScenarioError, match="control_rates: broken"):
            tlqg.load_plan(
                tmp_path / "plan.json", scenario(BRAKES, limits__control_rates__v=slower)
            )


def test_the_controller_and_its_replans_keep_both_limits():
    s = scenario(BRAKES, truth={"push": {"step": 3, "by": {"y": 0.25}}})
    run = simulate_run(s, controller := tlqg.Controller(s, tlqg.plan(s)), 0)
    rates = accelerations([*run.controls, controller.act()])  # the last one stops the robot
    assert any(not replan.failure for replan in run.replans)
    assert -2.5 - 1e-9 <= rates.min() < -1 and rates.max() == pytest.approx(0.1)


def test_an_update_changes_one_of_the_two():
    s = scenario(BRAKES)
    controller = tlqg.Controller(s, tlqg.plan(s))
    quiet_steps(s, controller, 2)
    assert controller.update({"limits.control_rates.v.0": -0.5})
    assert np.diff(controller.plan.controls[:, 0]).min() / 0.25 == pytest.approx(-0.5, abs=1e-4)


@pytest.mark.slow
def test_a_rival_keeps_both_limits():
    limits = {"control_rates": {"vx": [-0.4, 0.1]}}
    s = scenario(POINT, limits=limits, start__control=[1.3, 0], goal__state=[2, 0])
    sent = simulate_run(s, enter("particle-rhc", s).loop(np.random.default_rng(0)), 0).controls
    rates = np.diff(np.array(sent)[:, 0], prepend=1.3)
    assert rates.min() == pytest.approx(-0.4) and rates.max() <= 0.1 + 1e-9


def test_one_way_may_be_left_open():
    rates = {"vx": [None, 0.2], "vy": ["-90 deg", np.inf]}
    first = scenario(POINT, limits={"control_rates": rates}, start__control=[3, 0])
    for s in (first, tlqg.load_scenario(first.content)):
        sent = s.limits.saturate(np.array([[9.0, 9], [-9, -9]]), np.zeros(2))
        assert sent == pytest.approx(np.array([[0.2, 9], [-9, -np.pi / 2]]))
    assert tlqg.plan(first).controls[0, 0] < 0.6


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ([2.5, 0.1], "fall below 0"),
        ([0.1, -2.5], "fall below 0"),
        ([-1, 0], "rise above 0"),
        ([1], r"2 values \(fall, rise\)"),
        (-1, r"write \[fall, rise\]"),
    ],
)
def test_rates_that_are_not_a_fall_and_a_rise_are_refused(rates, message):
    with pytest.raises(tlqg.ScenarioError, match=f"limits.control_rates.v: .*{message}"):
        scenario(BRAKES, limits__control_rates__v=rates)


def test_the_first_control_must_be_within_reach_in_its_own_direction():
    assert scenario(BRAKES, start__control=[1.6, 0]).control[0] == 1.6
    with pytest.raises(tlqg.ScenarioError, match="start.control: v starts at -0.1"):
        scenario(BRAKES, start__control=[-0.1, 0])
