"""An update is held to a first plan's standard, and no replan takes a risk that stopping spares."""

import numpy as np
import pytest
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg

NOISY = POINT | {
    "robot": {"model": "point", "noise": 0.1},
    "sensors": [{"model": "position", "noise": 0.2}],
    "start": {"mean": [0, 0], "std": 0.1},
    "goal": {"state": [4, 0], "radius": 0.9, "probability": 0.9},
    "starts": 1,
}
SLOW = POINT | {"horizon": 12, "limits": {"control_norm": 0.4}, "starts": 1}


def under_way(s, steps):
    controller = tlqg.Controller(s, tlqg.plan(s))
    return controller, quiet_steps(s, controller, steps)[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ({"goal.radius": 0.2}, "goal_probability: a probability of 0.9 cannot be met"),
        ({"robot.noise": 1}, "goal_probability"),
        ({"stops": [{"state": [3, 1], "radius": 0.1, "probability": 0.9}]}, "stop_1_probability"),
        ({"constraints.lane": {"require": "y**2 <= 0.01", "probability": 0.95}}, "lane"),
    ],
)
def test_an_update_fails_for_a_probability_that_cannot_be_met(overrides, named):
    controller, _ = under_way(scenario(NOISY), 2)
    assert not controller.update(overrides | {"horizon": 6})
    assert named in controller.replans[-1].failure


def test_a_new_state_limit_is_not_waived_and_the_robot_drives_no_further():
    controller, x = under_way(s := scenario(SLOW), 9)
    assert not controller.update({"limits.states": {"x": [None, 1]}, "horizon": 4})
    assert "state_limits" in controller.replans[-1].failure
    assert quiet_steps(s, controller, 20, x)[:, 0].max() <= x[0] + 1e-9 and not controller.reached


@pytest.mark.slow
@pytest.mark.parametrize(
    "keep",
    [
        {"limits__states": {"y": [None, 0.1]}},
        {"constraints": {"lane": {"require": "y <= 0.55", "probability": 0.999999}}},
    ],
)
def test_an_update_may_take_its_first_steps_to_meet_what_noise_has_broken(keep):
    controller, x = under_way(scenario(SLOW, **keep), 2)
    controller.mean = x + [0, 0.9 if "limits__states" in keep else 0.85]
    assert controller.update({"goal.state": [3, -0.5]})


def test_a_stop_that_was_switched_off_is_still_to_be_passed_when_it_is_on_again():
    stops = [{"state": [1, 1], "radius": 0.3}, {"state": [2, -1], "radius": 0.3}]
    controller, x = under_way(s := scenario(POINT, horizon=12, stops=stops, starts=1), 0)
    assert controller.update({"disable": ["stop_1"]})
    x = quiet_steps(s, controller, 99, x)[-1]
    assert controller.reached and controller.update({"disable": []})
    assert controller.stops_passed == 0
    path = quiet_steps(s, controller, 99, x)
    assert controller.reached and s.via[0].distance(path).min() < 0.3
    assert controller.update({"disable": ["stops"]}) and controller.update({"disable": []})
    assert controller.stops_passed == 2


@pytest.mark.parametrize("key", ["constraints.visit", "cost.terms.visit"])
def test_an_old_controllers_model_is_no_longer_than_its_trip(key):
    controller, x = under_way(s := scenario(POINT), 99)
    controller.mission.estimator.steps = 50_000
    rule = {"require": "y >= 1"} if "constraints" in key else {"formula": "1e4*(y - 1)**2"}
    assert controller.update({key: rule | {"steps": 50_003}, "horizon": 6})
    assert controller.plan.scenario.horizon == 6
    assert controller.plan.states[3, 1] == pytest.approx(1, abs=1e-2)
    assert controller.update({"goal.state": [5, 0]}) and controller.plan.scenario.horizon < 20
    assert len(quiet_steps(s, controller, 99, x)) < 20 and controller.reached


def doorway(half_width):
    walls = [[[2, y], [2.4, y], [2.4, 9 * np.sign(y)], [2, 9 * np.sign(y)]] for y in half_width]
    return scenario(
        SLOW,
        obstacles=[{"polygon": wall} for wall in walls],
        sensors=[],
        robot__noise=0.002,
        goal__radius=1,
    )


@pytest.mark.slow
def test_a_robot_that_has_become_too_unsure_for_a_door_stops_before_it(caplog):
    controller, x = under_way(s := doorway([0.2, -0.2]), 2)
    assert controller.replan()
    controller.covariance = 0.2**2 * np.eye(2)  # so that it misses the door a third of the time
    assert not controller.replan() and controller.done and not controller.reached
    assert "over the budget" in controller.reason and "over the budget" in caplog.text
    controller.observe({}, applied=controller.act())
    assert controller.mean == pytest.approx(x)


@pytest.mark.slow
def test_a_replan_keeps_within_the_budget_where_it_can():
    rock = {"circle": {"center": [2.2, 0.7], "radius": 0.5}}
    s = scenario(SLOW, obstacles=[rock], sensors=[], robot__noise=0.002, goal__radius=1)
    controller, _ = under_way(s, 2)
    controller.covariance = 0.25**2 * np.eye(2)
    assert controller.replan() and controller.plan.prediction.collision_risk <= 0.05
