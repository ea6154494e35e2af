"""Outliers, a gate that locks the filter out, and readings that no sensor could give."""

from dataclasses import replace

import numpy as np
import pytest
from support import BERKELEY, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.execution.simulator import readings_at
from tlqg_pyomo.execution.validation import Validation

# After a push the gate rejects every fix, while the compass still passes.
WITH_COMPASS = {
    "dt": 0.5,
    "horizon": 30,
    "robot": {"model": "unicycle"},
    "sensors": [
        {"model": "position", "noise": 0.05},
        {"noises": ["n"], "angles": ["compass"], "measure": {"compass": "theta + 0.02*n"}},
    ],
    "start": {"mean": [0, 0, 0], "std": [0.05, 0.05, 0.02]},
    "goal": {"state": {"x": 8, "y": 0}, "radius": 0.3},
    "cost": {"uncertainty": 100, "control": 1},
    "limits": {"controls": {"v": [-1, 1], "w": [-1.5, 1.5]}},
    "execution": {"gate": 0.999},
}
GATED = POINT | {"horizon": 20, "execution": {"gate": 0.999}}


@pytest.fixture(scope="module")
def compass_plan():
    return tlqg.plan(scenario(WITH_COMPASS))


def driven(s, plan, steps, spoil=lambda step, z: z, pushes=None):
    """The Controller and the true state after so many steps, with the readings `spoil`ed."""
    controller, rng, x = tlqg.Controller(s, plan), np.random.default_rng(0), s.mean
    for step in range(1, steps + 1):
        x = s.robot.move(x, controller.act(), rng.normal(size=s.robot.noises))[0]
        x = x + (pushes or {}).get(step, 0)
        controller.observe(spoil(step, readings_at(s, step, x, rng)))
    return controller, x


def nees(controller, x):
    error = controller.plan.scenario.robot.difference(x, controller.mean)
    return error @ np.linalg.solve(controller.covariance, error) / len(x)


def test_the_gate_rejects_one_landmarks_readings_and_counts_them(youbot_plan):
    s = scenario(execution__gate=0.999)
    gated, spared = (tlqg.Controller(s, youbot_plan) for _ in range(2))
    z = s.system.linear_readings(youbot_plan.states[1])[0]
    gated.act(), spared.act()
    gated.observe(z + [0, 0, 9, 0, 0, 0])
    spared.observe(z + [0, 0, np.nan, np.nan, 0, 0])
    assert (gated.mean == spared.mean).all() and gated.rejected == {"range[1]": 1, "bearing[1]": 1}


def test_the_gate_keeps_the_filter_honest_among_outliers(youbot_plan):
    def nees(**changes):
        s = scenario(truth={"outliers": 0.05}, execution={"replanning": "off", **changes})
        return tlqg.simulate(s, 30, plan=youbot_plan)["planners"]["tlqg"]

    gated = nees(gate=0.999)
    assert gated["nees_per_state"] < 1.5 and nees(gate=None)["nees_per_state"] > 10
    assert gated["rejected"] == pytest.approx(25 * 6 * (1 - 0.95**2), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("step", [5, 28, 30])
def test_a_pushed_robot_recovers_and_ends_in_the_goal(compass_plan, step):
    s = scenario(WITH_COMPASS, truth={"push": {"step": step, "by": {"y": 1}}})
    for number in range(3):
        run = simulate_run(s, tlqg.Controller(s, compass_plan), 0, number)
        assert run.reached and run.in_goal and run.rejected >= 4


@pytest.mark.parametrize("radius", [0.3, 0])
def test_a_run_that_must_end_during_a_streak_has_not_reached_the_goal(radius):
    late = {"in": {"require": "x >= 3.99", "steps": 20}}  # so that no run ends early
    s = scenario(GATED, goal__radius=radius, constraints=late, execution__replanning="off")
    plan = tlqg.plan(s)
    assert driven(s, plan, 20)[0].reached
    controller, _ = driven(s, plan, 20, pushes={20: [0, 1]})
    assert controller.done and not controller.reached
    assert "in doubt: execution.gate has rejected sensors[0] (zx, zy)" in controller.reason


@pytest.mark.parametrize("kind", ["sigma-point", "ekf"])
@pytest.mark.parametrize("push", [[0.8, -0.6, 0], [0, 0, 0.8], [-1, 0.5, -0.5]])
def test_a_recovered_belief_is_honest_with_nonlinear_sensors(youbot_plan, kind, push, caplog):
    s = scenario(execution={"gate": 0.999, "replanning": "off", "filter": kind})
    controller, x = driven(s, youbot_plan, 16, pushes={10: push})
    assert caplog.text.count("was widened") == 1 and not controller.lost
    assert nees(controller, x) < 4


def test_a_kick_to_a_velocity_that_no_sensor_reads_is_recovered_from():
    rates = {"x": "vx", "y": "vy", "vx": "ax + 0.005*a", "vy": "ay + 0.005*b"}
    robot = {"states": list(rates), "controls": ["ax", "ay"], "noises": ["a", "b"], "rates": rates}
    start, goal = {"mean": [0] * 4, "std": 0.01}, {"state": {"x": 4, "y": 0}, "radius": 0.2}
    s = scenario(GATED, robot=robot, start=start, goal=goal, execution__replanning="off")
    controller, x = driven(s, tlqg.plan(s), 16, pushes={4: [0, 0, 0, 0.6]})
    assert not controller.lost and nees(controller, x) < 4


def test_a_sensor_that_reads_seldom_keeps_its_streak_between_readings():
    s = scenario(GATED, sensors=[{"model": "position", "noise": 0.05, "every": 4}])
    controller, x = driven(s, tlqg.plan(s), 16, pushes={5: [0, 2]})
    assert controller.rejected["zy"] == 2 and nees(controller, x) < 4


FAULTS = {
    "scattered": lambda step, z: z + [0, 3 * (-1) ** step, 0],
    "frozen": lambda step, z: np.r_[-5, -5, z[2]],
    "absurd": lambda step, z: z + [1e160, 0, 0],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_sensor_that_agrees_with_no_belief_loses_the_filter_and_stops_the_robot(
    compass_plan, fault
):
    def spoil(step, z):
        return FAULTS[fault](step, z) if step > 3 else z

    s = compass_plan.scenario
    assert not driven(s, compass_plan, 12, spoil)[0].lost
    controller, x = driven(s, compass_plan, 13, spoil)
    assert controller.lost and not controller.reached and nees(controller, x) < 4
    assert controller.reason.startswith("the filter is lost") and "sensors[0]" in controller.reason
    assert controller.act() == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("cure", ["readings", "gate"])
def test_a_lost_robot_takes_up_a_new_task_only_once_it_is_no_longer_lost(cure):
    s = scenario(GATED)
    controller, x = driven(s, tlqg.plan(s), 10, lambda step, z: z + 3 * (-1) ** step)
    assert not controller.update({"goal.state": [0, 3]}) and not controller.replan()
    assert controller.lost and controller.done and controller.act() == pytest.approx([0, 0])
    if cure == "gate":
        assert controller.update({"execution.gate": None})
    else:
        controller.observe(x)
        assert controller.replan()
    end = quiet_steps(s, controller, 99, x)[-1]
    assert controller.reached and not controller.lost and np.linalg.norm(end - [0, 3]) < 0.2


def test_a_shifted_sensor_is_not_believed_against_a_sound_one():
    s = scenario(GATED, sensors=GATED["sensors"] * 2)
    controller, x = driven(s, tlqg.plan(s), 10, lambda step, z: z + [0, 0, 0, 1])
    assert controller.lost and "sensors[1]" in controller.reason and nees(controller, x) < 4


@pytest.mark.parametrize("landmarks", [[[1, 2], [3, -2]], [[1, 2], [3, -2], [5, 2]]])
def test_one_misplaced_landmark_neither_moves_the_belief_nor_ends_the_run(landmarks):
    seen = {"landmarks": landmarks, "noises": ["a", "b"]}
    s = scenario(
        GATED, sensors=[seen | {"measure": {"dx": "lx - x + 0.05*a", "dy": "ly - y + 0.05*b"}}]
    )
    controller, x = driven(s, tlqg.plan(s), 26, lambda step, z: z + np.eye(len(z))[0])
    assert controller.reached and not controller.lost and controller.rejected["dx[0]"] == 26
    assert nees(controller, x) < 4


def test_one_outlier_from_a_sensor_that_then_falls_silent_does_not_bar_the_goal():
    def spoil(step, z):
        return np.r_[z[:2], z[2:] + {1: 0, 2: 5}.get(step, np.nan)]

    s = scenario(GATED, sensors=GATED["sensors"] * 2)
    controller, _ = driven(s, tlqg.plan(s), 26, spoil)
    assert controller.reached and controller.rejected["zx[1]"] == 1


@pytest.mark.parametrize("value", [1e160, -3.4e38])
def test_an_impossible_reading_is_named_and_spoils_no_belief(youbot_plan, value):
    s = scenario(execution__gate=None)
    hit, spared = (tlqg.Controller(s, youbot_plan) for _ in range(2))
    z = s.system.linear_readings(youbot_plan.states[1])[0]
    hit.act(), spared.act()
    hit.observe(np.r_[z[:2], value, z[3:]])
    spared.observe(np.r_[z[:2], np.nan, np.nan, z[4:]])
    assert f"range[1] is {value:g}" in hit.reason and "execution.gate" in hit.reason
    assert not hit.reached and hit.steps == 1 and (hit.mean == spared.mean).all()


def test_an_applied_control_that_overflows_is_named(youbot_plan):
    controller = tlqg.Controller(youbot_plan.scenario, youbot_plan)
    controller.observe({}, applied=[1e200, 0, 0, 0])
    assert "w1 = 1e+200" in controller.reason and controller.steps == 0


@pytest.mark.parametrize("step", [1, 4, 7])
def test_by_default_one_bad_fix_is_left_out(step):
    def spoil(now, z):
        return z + [4.0 * (now == step), 0]

    plan = tlqg.plan(s := scenario(POINT))
    controller, x = driven(s, plan, 12, spoil)
    assert controller.reached and s.goal.distance(x) < 0.2 and controller.rejected["zx"] == 1
    assert not driven(scenario(POINT, execution__gate=None), plan, 12, spoil)[0].rejected


def test_the_default_gate_locks_no_run_out_of_a_validation():
    # An EKF in the dark is far too sure, so the Controller would reject readings and recover.
    gated, ungated = (
        scenario(BERKELEY, execution={"filter": "ekf", **gate}) for gate in ({}, {"gate": None})
    )
    plan = tlqg.plan(ungated)
    runs = [Validation(replace(plan, scenario=s), 200) for s in (gated, ungated)]
    assert (runs[0].paths.states == runs[1].paths.states).all()
