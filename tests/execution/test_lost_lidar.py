"""A robot whose lidar no longer agrees with its belief, or falls silent, reports no arrival."""

import numpy as np
import pytest
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import readings_at


def box(x0, y0, x1, y1):
    return {"polygon": [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]}


ROOM = {
    "dt": 0.5,
    "horizon": 16,
    "robot": {"model": "unicycle", "speed_noise": 0.005, "slip": 0.005, "turn_noise": 0.003},
    "sensors": [{"model": "lidar", "beams": 60, "max_range": 8, "noise": 0.02}],
    "obstacles": [
        box(-2, -2, 5, -1.8),
        box(-2, 3, 5, 3.2),
        box(-2, -2, -1.8, 3),
        box(5, -2, 5.2, 3),
    ],
    "start": {"mean": [0, 0, 0], "std": 0.01},
    "goal": {"state": {"x": 3, "y": 0}, "radius": 0.3},
    "cost": {"uncertainty": 1, "control": 1},
    "limits": {"controls": {"v": [-0.6, 0.6], "w": [-1, 1]}},
    "starts": 1,
    "execution": {"max_steps": 24},
}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plan():
    return tlqg.plan(scenario(ROOM))


def driven(s, plan, spoil=lambda step, scan: scan, push=0):
    controller, rng, x = tlqg.Controller(s, plan), np.random.default_rng(0), s.mean
    while not controller.done:
        step = controller.steps + 1
        x = s.system.f(x, controller.act()) + (step == 8) * np.array(push)
        controller.observe(spoil(step, readings_at(s, step, x, rng)))
    return controller, x


def test_a_pushed_robot_finds_itself_again(plan):
    controller, x = driven(plan.scenario, plan, push=[0.5, -0.7, -0.4])
    assert controller.reached and plan.scenario.goal.distance(x) < 0.3


@pytest.mark.parametrize("gate", [0.999, None])
def test_scans_that_match_nothing_lose_the_filter(plan, gate):
    def elsewhere(step, scan):
        return scan if step < 4 else np.random.default_rng(step).uniform(4, 7.9, len(scan))

    controller, _ = driven(scenario(ROOM, execution__gate=gate), plan, elsewhere)
    assert controller.lost and not controller.reached and controller.steps == 13


@pytest.mark.parametrize(("nothing", "until"), [(np.nan, 99), (np.inf, 99), (np.nan, 20)])
def test_a_silent_lidar_bars_arrival_until_it_is_back(plan, nothing, until):
    def silent(step, scan):
        return np.full(len(scan), nothing) if 2 < step < until else scan

    controller, _ = driven(plan.scenario, plan, silent)
    assert controller.steps >= 20 and controller.reached == (until == 20)
    assert controller.reached or "sensors[0] has told nothing" in controller.reason


def test_scans_that_are_not_due_or_not_counted_on_are_not_missed():
    for lidar in ({"every": 12}, {"max_range": 0.5}):
        s = scenario(ROOM, sensors=[ROOM["sensors"][0] | lidar])
        assert driven(s, tlqg.plan(s))[0].reached
