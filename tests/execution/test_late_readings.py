"""Readings that are handed in some steps after they were taken."""

import numpy as np
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import readings_at


def recorded(s, plan, steps, push=0):
    """A Controller that got every reading on time, with the controls and readings of its run."""
    controller, rng, x, log = tlqg.Controller(s, plan), np.random.default_rng(0), s.mean, []
    for step in range(1, steps + 1):
        u, robot = controller.act(), s.system.when((step - 1) * s.dt).robot
        x = robot.move(x, u, rng.normal(size=robot.noises))[0] + (step == 5) * np.array(push)
        controller.observe(z := readings_at(s, step, x, rng))
        log.append((u, dict(zip(controller.readings, z))))
    return controller, log


def with_delays(s, plan, log, delays):
    """A Controller that gets each reading `delays[name]` steps late, and all by the last step."""
    controller = tlqg.Controller(s, plan)
    for now, (u, _) in enumerate(log):
        late = {}
        for taken, (_, readings) in enumerate(log[: now + 1]):
            for name, value in readings.items():
                if min(taken + delays[name], len(log) - 1) == now:
                    late.setdefault(now - taken, {})[name] = value
        controller.observe(late.pop(0, {}), applied=u, late=late)
    return controller


@pytest.mark.parametrize("gate", [None, 0.999])
@pytest.mark.parametrize("kind", ["sigma-point", "ekf", "linearised"])
def test_the_belief_is_the_same_as_if_they_had_come_on_time(youbot_plan, kind, gate):
    s = scenario(execution={"filter": kind, "gate": gate, "replanning": "off"})
    on_time, log = recorded(s, youbot_plan, 14)
    late = with_delays(s, youbot_plan, log, dict(zip(on_time.readings, [0, 1, 3, 3, 7, 2])))
    assert (late.mean == on_time.mean).all() and (late.covariance == on_time.covariance).all()


def test_late_readings_are_gated_and_recovered_from_at_their_own_time():
    drifting = {"noises": ["a", "b"], "measure": {"zx": "x + time + 0.05*a", "zy": "y + 0.05*b"}}
    s = scenario(POINT, horizon=20, sensors=[drifting], execution={"gate": 0.999})
    on_time, log = recorded(s, plan := tlqg.plan(s), 12, push=[0, 2])
    late = with_delays(s, plan, log, {"zx": 3, "zy": 3})
    assert late.rejected == on_time.rejected == {"zx": 2, "zy": 2}
    assert (late.mean == on_time.mean).all() and (late.covariance == on_time.covariance).all()


@pytest.fixture(scope="module")
def point_plan():
    return tlqg.plan(scenario(POINT, execution__replanning="off"))


@pytest.mark.parametrize(
    ("late", "words"),
    [
        ({3: [0, 0]}, r"late\[3\]: a key is .* from 0 to 2; .* before the run"),
        ({-1: [0, 0]}, "whole number of steps"),
        ({0.5: [0, 0]}, "whole number of steps"),
        ({"zx": 1}, "whole number of steps"),
        ({1: {"zz": 0}}, r"late\[1\]: unknown reading 'zz'"),
        ({1: [0]}, r"late\[1\]: expected 2 readings"),
        ({1: {"zy": 0}, 2: {"zx": 9}}, r"late\[2\]: that step already has another value of zx"),
        ([[0, 0]], "late: expected steps ago"),
    ],
)
def test_a_bad_late_reading_raises_and_changes_nothing(point_plan, late, words):
    tried, untouched = (tlqg.Controller(point_plan.scenario, point_plan) for _ in range(2))
    for controller in (tried, untouched):
        controller.observe({"zx": 0.5}, applied=[0.5, 0])
        controller.observe({}, applied=[0.5, 0])
    with pytest.raises(tlqg.ScenarioError, match=words):
        tried.observe({}, applied=[0.5, 0], late=late)
    for controller in (tried, untouched):
        controller.observe({}, applied=[0.5, 0], late={np.int64(2): {"zy": 0.1}})
    assert tried.steps == 3 and (tried.mean == untouched.mean).all() and tried.mean[1] > 0


def test_a_long_run_keeps_the_last_hundred_steps(point_plan):
    late, on_time = (tlqg.Controller(point_plan.scenario, point_plan) for _ in range(2))
    for step in range(1, 300):
        late.observe({}, applied=[0, 0])
        on_time.observe({"zx": 0.3} if step == 200 else {}, applied=[0, 0])
    with pytest.raises(tlqg.ScenarioError, match="more than 100 steps old"):
        late.observe({}, applied=[0, 0], late={101: {"zx": 0.3}})
    late.observe({}, applied=[0, 0], late={100: {"zx": 0.3}})
    on_time.observe({}, applied=[0, 0])
    assert (late.mean == on_time.mean).all() and late.mean[0] > 0.2
