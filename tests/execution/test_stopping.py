"""With no plan to track, the robot brakes to an equilibrium and stays there."""

import time

import numpy as np
import psutil
import pytest
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.request import Situation
from tlqg_pyomo.execution.simulator import readings_at
from tlqg_pyomo.execution.stopping.braking import plan_braking
from tlqg_pyomo.execution.tracking import rehearse


def vehicle(rates, controls, limits, **more):
    """A robot in continuous time, with a little noise on each state and a reading of each."""
    names, angles = list(rates), [name for name in rates if name == "theta"]
    noises = [f"n_{name}" for name in names]
    noisy = {name: f"{rate} + 0.01*n_{name}" for name, rate in rates.items()}
    robot = {"states": names, "controls": controls, "noises": noises, "rates": noisy}
    return POINT | {
        "dt": 0.2,
        "horizon": 40,
        "robot": robot | {"angles": angles},
        "sensors": [{"noises": noises, "measure": {f"z{n}": f"{n} + 0.02*n_{n}" for n in names}}],
        "start": {"mean": [0] * len(names), "std": 0.02},
        "goal": {"state": {"x": 4, "y": 0}, "radius": 0.2},
        "limits": limits,
        **more,
    }


ROLLING = {"x": "v*cos(theta)", "y": "v*sin(theta)", "theta": "w"}
FORWARDS = {"controls": {"v": [0, 1], "w": [-1, 1]}}
UNICYCLE = vehicle(ROLLING, ["v", "w"], FORWARDS | {"control_rates": {"v": 0.5}})
BOAT = vehicle(ROLLING | {"x": "v*cos(theta) + 0.3"}, ["v", "w"], FORWARDS)
CAR = vehicle(
    ROLLING | {"theta": "v*tan(steer)/0.5", "v": "a"},
    ["a", "steer"],
    {"controls": {"a": [-1, 1], "steer": [-0.5, 0.5]}, "states": {"v": [0, 3]}},
)
SLEDGE = vehicle(
    {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay - 0.5"},
    ["ax", "ay"],
    {"control_norm": 1.5, "control_rates": {"ax": 1, "ay": 1}},
)
FLYING = [0, 0, 1, 3, -2, 1, 0.4, 0.3, 0.3, 0.5, 0, 0.2]
# The scenario, the state and the last control when the stop begins, and how far it may then wander.
CASES = {
    "point": (POINT | {"limits": {"control_norm": 1}}, [1, 2], [1, 0], 0.15),
    "unicycle": (UNICYCLE, [0, 0, 0.5], [1, 0.5], 0.25),
    "car": (CAR, [0, 0, 0.5, 2], [1, 0.3], 0.3),
    "car-in-lane": ("car-in-lane", [0.3, 1.5, 0, 0], [0.5, 0.5], 1.0),
    "sledge": (SLEDGE, [0, 0, 2, -1], [1, 0], 0.15),
    "boat": (BOAT, [0, 0, 0], [1, 0], 0.15),
    "ferry": ("ferry", [1, 0], [1, 0], 0.25),
    "youbot": ("youbot-range-bearing-3", [1, 1, 1], [5, 5, 5, 5], 0.1),
    "quadrotor": ("quadrotor", FLYING, [2, 3, -3, 0], 0.2),
}


def stopped(s, x, last, steps=0, come_back=False):
    """The stop, and its path without noise until `steps` after the end of braking."""
    x, last, P = np.array(x, float), np.array(last, float), 0.02**2 * np.eye(len(x))
    stop = plan_braking(s, now := Situation(x, P, last, 0), come_back)
    return stop, rehearse(s, stop.law(s, 0), now, stop.rest_step + steps)


@pytest.mark.parametrize("name", CASES)
def test_a_moving_robot_comes_to_rest_within_its_limits_and_stays(name):
    source, x, last, wander = CASES[name]
    s, rng = scenario(source, horizon=40), np.random.default_rng(0)
    limits, robot = s.limits, s.robot
    stop, path = stopped(s, x, last, 20)
    controls = np.vstack([last, path.controls])
    assert stop.hold.target.exists and stop.rest_step < 50
    assert path.states[-1] == pytest.approx(path.states[-2], abs=2e-3)
    assert limits.saturate(controls[1:], controls[:-1]) == pytest.approx(controls[1:])
    assert np.clip(path.states, *limits.states) == pytest.approx(path.states, abs=5e-3)

    x, u, places = path.states[-1], controls[-1], []
    for t in range(len(path.controls), 200):
        u = stop.control(s, t, x, u)[0]
        x = s.system.when(t * s.dt).robot.move(x, u, rng.normal(size=robot.noises))[0]
        places.append(x[robot.plane])
    assert np.abs(places - stop.hold.target.state[robot.plane]).max() < wander


@pytest.mark.parametrize("name", ["sledge", "quadrotor", "car"])
def test_a_robot_that_overshoots_comes_back_if_it_can_and_otherwise_just_brakes(name):
    source, x, last, _ = CASES[name]
    s = scenario(source, horizon=40)
    stop, path = stopped(s, x, last, 20, come_back=True)
    away = np.linalg.norm(path.states[:, :2] - x[:2], axis=1)
    assert away.max() > 1 and path.states[-1] == pytest.approx(path.states[-2], abs=2e-3)
    if name == "car":  # which may not reverse
        assert stop.hold.target.state == pytest.approx(stopped(s, x, last)[0].hold.target.state)
    else:
        assert away[-1] <= 0.1 * away.max()


def test_a_car_brakes_in_about_the_distance_that_its_limit_allows():
    _, path = stopped(scenario(CAR), [0, 0, 0, 2], [0, 0], 5)
    assert path.states[-1, 0] == pytest.approx(2**2 / 2, rel=0.05)  # v^2 / 2a


def test_a_boat_turns_into_the_current_and_matches_its_speed():
    stop, _ = stopped(scenario(BOAT), [0, 0, 0], [1, 0])
    assert np.cos(stop.hold.target.state[2]) == pytest.approx(-1)
    assert stop.hold.target.control == pytest.approx([0.3, 0], abs=1e-3)


def test_a_quadrotor_that_is_blown_far_away_comes_back_upright():
    s = scenario("quadrotor")
    stop, _ = stopped(s, s.mean, np.zeros(4), 1)
    x, u = s.mean + np.r_[20, -20, 5, np.zeros(9)], np.zeros(4)
    for t in range(600):
        u = stop.control(s, t, x, u)[0]
        x = s.system.f(x, u)
        assert np.abs(x[7:9]).max() < 0.6
    assert x == pytest.approx(s.mean, abs=0.05)


@pytest.mark.parametrize("name", ["sigma-point", "linearised"])
def test_after_the_run_the_robot_is_held_against_a_current_and_the_verdict_stays(name):
    robot = {"states": ["x", "y"], "controls": ["vx", "vy"], "noises": ["a", "b"]}
    moves = {"x": "x + vx + 0.02*a", "y": "y + vy + 0.3 + 0.02*b"}
    s = scenario(POINT, robot=robot | {"next": moves}, execution={"filter": name, "gate": None})
    controller = tlqg.Controller(s, tlqg.plan(s))
    x = end = quiet_steps(s, controller, 99)[-1]
    reason, replans = controller.reason, len(controller.replans)
    for step in range(60):
        x = x + controller.act() + [0, 0.3] + (step == 10) * np.array([1, 0])
        controller.observe(x)
    assert x == pytest.approx(end, abs=1e-3)
    assert (controller.reached, controller.reason) == (True, reason)
    assert len(controller.replans) == replans


def test_a_robot_that_cannot_stand_still_says_so_once(caplog):
    s = scenario(POINT, limits__controls={"vx": [0.3, 1]})
    controller = tlqg.Controller(s, tlqg.plan(s))
    x = quiet_steps(s, controller, 99)[-1]
    for _ in range(3):
        assert (u := controller.act()) == pytest.approx([0.3, 0], abs=1e-6)
        controller.observe(x := x + u)
    assert caplog.text.count("no equilibrium") == 1


def worker():
    children = psutil.Process().children()
    return next(p for p in children if "tlqg_pyomo.processes" in " ".join(p.cmdline()))


@pytest.mark.slow
def test_a_quadrotor_hovers_near_its_goal_while_its_next_plan_does_not_come():
    s = scenario("quadrotor", execution__goal_probability=0.999999, starts=1)
    rng, x = np.random.default_rng(0), s.mean
    with tlqg.Controller(s, plan := tlqg.plan(s), background=True) as controller:
        worker().suspend()
        for step in range(1, len(plan.controls) + 61):
            x = s.robot.move(x, controller.act(), rng.normal(size=s.robot.noises))[0]
            controller.observe(readings_at(s, step, x, rng))
            if step >= len(plan.controls) + 30:
                assert np.linalg.norm(x[:3] - [6, 1, 2]) < 1
        assert controller.plan is plan and np.linalg.norm(x[3:6]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("arrives", [False, True])
def test_the_next_plan_is_asked_for_before_this_one_ends(arrives):
    changes = {"start__std": 0.001, "execution__replan_distance": 1e9}
    s = scenario(POINT, goal__radius=0.5, **changes)
    with tlqg.Controller(s, plan := tlqg.plan(s), background=True) as controller:
        x = quiet_steps(s, controller, 7)[-1]
        assert controller.replanning and not controller.done
        while not controller._replanner._future.done():
            time.sleep(0.01)
        u = controller.act() + [0.4 * arrives, 0]  # the plan itself ends on the goal's rim
        controller.observe(x + u, applied=u)
        assert (controller.reached, controller.plan is plan) == (arrives, arrives)
        assert [(r.step, r.cause) for r in controller.replans] == [(8, "horizon")] * (not arrives)
        assert not (arrives and controller.replanning)
