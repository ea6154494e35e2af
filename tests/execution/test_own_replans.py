"""The replans that a Controller starts by itself, and when it does without them."""

import time

import numpy as np
import pytest
from scipy.stats import norm
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.controller.outlook import Outlook, staying, tracking
from tlqg_pyomo.execution.request import Request

# The plan has to get ahead early, since it has next to no speed to spare.
HURRY = {
    **POINT,
    "robot": {"model": "point", "noise": 0.05},
    "goal": {"state": [3.5, 0], "radius": 0.6},
    "limits": {"controls": {"vx": [-0.53, 0.53], "vy": [-1, 1]}},
    "constraints": {"past": {"require": "x >= 3.6", "steps": [-1, -1], "probability": 0.95}},
    "execution": {"tracking": {"state": 0.1, "control": 1}, "replan_distance": 5},
}
# The only good readings are 3 from the goal.
LIGHT = {
    **POINT,
    "horizon": 16,
    "robot": {"model": "point", "noise": 0.01},
    "sensors": [
        {
            "noises": ["a", "b"],
            "let": {"blur": "0.02 + 0.5*((x - 2)**2 + (y + 2)**2)"},
            "measure": {"zx": "x + blur*a", "zy": "y + blur*b"},
        }
    ],
    "start": {"mean": [0, 0], "std": 0.3},
    "goal": {"state": [4, 0], "radius": 0.25, "probability": 0.9},
    "cost": {"uncertainty": 0, "control": 1},
    "limits": {"control_norm": 1},
    "execution": {"tracking": {"state": 10, "control": 1}},
}


@pytest.fixture(scope="module")
def hurry():
    return tlqg.plan(scenario(HURRY))


@pytest.fixture(scope="module")
def light():
    return tlqg.plan(scenario(LIGHT))


def pushed(controller, by, steps=2):
    """Drive `steps` without noise, then push the robot and its belief, and drive one more."""
    s = controller.plan.scenario
    x = quiet_steps(s, controller, steps)[-1] + by
    controller.mean = x
    return quiet_steps(s, controller, 1, x)[-1]


def at_the_end(s, plan, std):
    """A Controller whose plan ends at the goal's centre, with a belief this wide."""
    controller = tlqg.Controller(s, plan)
    quiet_steps(s, controller, s.horizon - 1)
    controller.mean, controller.covariance = s.goal.state.copy(), std**2 * np.eye(2)
    controller.observe({}, applied=[0, 0])
    return controller


def test_the_outlook_from_the_start_is_the_plans_own_prediction():
    rule = {"require": "x <= 2", "steps": [5, 5], "probability": 0.9}
    plan = tlqg.plan(s := scenario(POINT, constraints={"wait": rule}))
    start = Request(s.mean, s.covariance, s.control, 0, 8, None, 0)
    expected = norm.sf(2, plan.states[5, 0], plan.prediction.state[5, 0, 0] ** 0.5)
    risks = tracking(s, start, plan, 0, 4096).risks
    assert risks == {("wait", 5): pytest.approx(expected / 0.1, abs=0.15)}


def test_the_outlook_counts_saturation(hurry):
    # So far behind that the control stays at its limit, the robot's errors simply add up.
    stiff, far = {"state": 1000, "control": 1}, {"state": [4.2, 0], "radius": 0.01}
    s = scenario(HURRY, execution__tracking=stiff, goal=far, constraints={})
    behind = Request(np.array([0.3, 0]), 0.03**2 * np.eye(2), s.control, 2, 6, None, 0)
    risk = tracking(hurry.scenario, behind, tlqg.plan(s), 2, 4096).risks["past", 8]
    free = norm.cdf(3.6, 0.3 + 6 * 0.53, np.sqrt(0.03**2 + 6 * 0.05**2))
    assert 0.05 * risk == pytest.approx(free, abs=0.02)


def test_staying_has_the_chance_of_the_belief():
    s = scenario(POINT)
    here = Request(np.array([4.0, 0]), 0.1**2 * np.eye(2), s.control, 8, 0, None, 0)
    assert staying(s, here, 2048).in_goal == pytest.approx(1 - np.exp(-2), abs=0.02)


def test_only_a_large_gain_excuses_a_loss():
    def outlook(lane, collision):
        return Outlook({("lane", 3): lane, ("collision_risk", 0): collision}, 1.0, 0.0, False)

    assert not outlook(0.25, 0.5).worse_than(outlook(0.2, 0.5))
    assert outlook(1, 0.5).worse_than(outlook(0.2, 1)) == "lane"
    assert not outlook(1, 0.5).worse_than(outlook(0.2, 20))
    assert outlook(10, 0.5).worse_than(outlook(0.2, 1000)) == "lane"


def test_a_robot_that_is_ahead_keeps_its_plan_quietly_and_asks_ever_less_often(hurry, caplog):
    controller = tlqg.Controller(hurry.scenario, hurry)
    quiet_steps(hurry.scenario, controller, 4, pushed(controller, [0.6, 0], steps=0))
    assert controller.plan is hurry and not caplog.text
    assert [(r.step, r.cause, r.failure) for r in controller.replans][0] == (1, "drift", "")
    assert all("past" in r.declined for r in controller.replans) and len(controller.replans) <= 2
    assert controller.replan() and controller.plan is not hurry


def test_a_robot_that_is_behind_takes_a_replan(hurry):
    controller = tlqg.Controller(hurry.scenario, hurry)
    pushed(controller, [-0.25, 0], steps=1)
    assert controller.plan is not hurry and not controller.replans[0].declined


def test_a_push_behind_an_obstacle_is_replanned():
    s = scenario(POINT, obstacles=[{"circle": {"center": [2.4, 1.2], "radius": 0.5}}])
    s = scenario(s.content, execution__tracking={"state": 0.01, "control": 1})
    controller = tlqg.Controller(s, plan := tlqg.plan(s))
    pushed(controller, [0, 1.3])
    assert controller.plan is not plan and not controller.replans[0].declined


@pytest.mark.slow
def test_a_replan_is_declined_in_the_background_too_but_not_one_that_was_asked_for(hurry):
    def answered():
        while not controller._replanner._future.done():
            time.sleep(0.01)
        return quiet_steps(hurry.scenario, controller, 1, x)[-1]

    with tlqg.Controller(hurry.scenario, hurry, background=True) as controller:
        x = pushed(controller, [0.6, 0], steps=0)
        assert controller.replanning and controller.replan()
        x = answered()
        assert controller.plan is hurry and "past" in controller.replans[0].declined
        x = answered()
        quiet_steps(hurry.scenario, controller, 1, x)
        assert controller.plan is not hurry and controller.replans[1].cause == "asked"


def test_a_robot_that_ends_unsure_goes_back_to_the_light(light):
    controller = at_the_end(light.scenario, light, 0.2)
    assert not controller.done and controller.plan.states[:, 1].min() < -1
    assert controller.plan.prediction.goal_probability >= 0.89


def test_it_stops_and_says_how_sure_it_is_if_the_light_is_out_of_reach(light, caplog):
    controller = at_the_end(scenario(LIGHT, execution__max_steps=19), light, 0.2)
    assert controller.done and not controller.reached and controller.steps == 16
    assert "goal probability of 0.5" in controller.reason and not caplog.text  # 1 - exp(-0.78)


def test_a_replan_gives_up_the_goals_centre_before_a_margin():
    lane = {"require": "y <= 0", "probability": 0.95}
    s = scenario(POINT, start__mean=[0, -0.5], goal__radius=0.3, constraints={"lane": lane})
    controller = tlqg.Controller(s, tlqg.plan(s))
    quiet_steps(s, controller, 3)
    assert controller.replan() and controller.plan.prediction.probabilities["lane"].min() > 0.94


def test_a_replan_that_cannot_keep_the_goals_probability_falls_short_and_does_not_fail():
    s = scenario(POINT, goal__probability=0.9, sensors=[], robot__noise=0.01)
    controller = tlqg.Controller(s, tlqg.plan(s))
    controller.covariance = 0.3**2 * np.eye(2)
    assert controller.replan() and controller.plan.prediction.goal_probability < 0.3
