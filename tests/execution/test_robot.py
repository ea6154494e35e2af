"""The Controller as a robot uses it: names, overrides, outliers and a loop that never waits."""

import signal
import time

import numpy as np
import psutil
import pytest
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import readings_at

CLUTTERED = POINT | {
    "horizon": 30,
    "limits": {"control_norm": 0.3},
    "obstacles": [{"circle": {"center": [2, 0.1], "radius": 0.5}}],
    "starts": 1,
}


def test_readings_by_name_are_the_flat_ones(youbot_plan):
    s = youbot_plan.scenario
    named, flat = (tlqg.Controller(s, youbot_plan) for _ in range(2))
    assert named.readings[2:4] == ["range[1]", "bearing[1]"]
    named.act(), flat.act()
    with pytest.raises(tlqg.ScenarioError, match=r"'rnage\[1\]'; did you mean 'range\[1\]'"):
        named.observe({"bearing[0]": 1.3, "rnage[1]": 2.0})
    assert named.steps == 0 and (named.mean == s.mean).all()
    named.observe({"range[1]": 2.3, "bearing[0]": 1.3})
    flat.observe([np.nan, 1.3, 2.3, np.nan, np.nan, np.nan])
    assert (named.mean == flat.mean).all() and named.innovation[1] == 2


def test_names_carry_a_tables_ids_and_tell_sensors_apart():
    assert scenario("office").system.labels[:3] == ("range[lobby]", "bearing[lobby]", "range[door]")
    twice = scenario(POINT, sensors=["position", "position"])
    assert twice.system.labels == ("zx[0]", "zy[0]", "zx[1]", "zy[1]")


def test_the_applied_control_moves_the_belief_and_starts_the_rate_limit():
    s = scenario(POINT, limits={"control_rates": {"vy": 0.1}}, execution__replanning="off")
    controller = tlqg.Controller(s, tlqg.plan(s))
    with pytest.raises(tlqg.ScenarioError, match="no finite value for vy"):
        controller.observe({}, applied={"vx": 1})
    controller.observe({}, applied=[0, 0.7])
    assert controller.mean == pytest.approx([0, 0.7]) and controller.act()[1] == pytest.approx(0.6)


@pytest.mark.parametrize("rates", [{"vx": 0.4, "vy": 0.4}, {"vx": 0.4}])
def test_the_norm_is_kept_after_an_applied_control_beyond_it(rates):
    limits = {"control_norm": 1, "control_rates": rates}
    s = scenario(POINT, limits=limits, execution__replanning="off")
    plan = tlqg.plan(s)
    for applied in np.random.default_rng(0).normal(size=(40, 2)) * 3:
        controller = tlqg.Controller(s, plan)
        controller.observe({}, applied=applied)
        u, reach = controller.act(), np.array([rates.get(name, np.inf) for name in ("vx", "vy")])
        assert np.linalg.norm(u) <= 1
        slowest = np.clip(0, applied - reach, applied + reach)
        if np.linalg.norm(slowest) <= 1:  # then the rates can be kept too
            assert (np.abs(u - applied) <= reach + 1e-12).all()
        else:
            assert u == pytest.approx(slowest / np.linalg.norm(slowest))


def test_a_replan_gives_up_at_its_budget():
    s = scenario(CLUTTERED, execution={"replan_seconds": 1e-4})
    controller = tlqg.Controller(s, plan := tlqg.plan(s))
    assert not controller.replan() and controller.plan is plan
    assert "0.0001 s of execution.replan_seconds" in controller.replans[0].failure


def workers():
    return [
        p for p in psutil.Process().children() if "tlqg_pyomo.processes" in " ".join(p.cmdline())
    ]


@pytest.mark.parametrize("mishap", ["SIGKILL", "SIGSTOP"])
@pytest.mark.slow
def test_a_worker_that_dies_or_hangs_costs_one_replan(mishap):
    s = scenario(CLUTTERED, execution={"replan_seconds": 1.5, "max_steps": 60})
    rng, x = np.random.default_rng(0), s.mean
    with tlqg.Controller(s, plan := tlqg.plan(s), background=True) as controller:
        (worker,) = workers()
        worker.send_signal(signal.SIGSTOP)  # so that it is surely caught with the request
        assert controller.replan() and controller.replanning and controller.plan is plan
        worker.send_signal(getattr(signal, mishap))
        while not controller.done:
            x = x + controller.act() + (controller.steps == 24) * np.array([0, -1.0])
            controller.observe(readings_at(s, controller.steps + 1, x, rng))
            time.sleep(0.05)
        assert controller.reached and np.linalg.norm(x - [4, 0]) < 0.3
    lost = [replan.failure for replan in controller.replans if "process" in replan.failure]
    assert len(lost) == 1 and ("hung" if mishap == "SIGSTOP" else "died") in lost[0]
    assert controller.plan is not plan and workers() == []


@pytest.mark.slow
def test_a_late_plan_is_joined_at_the_step_reached_or_else_dropped():
    s = scenario(CLUTTERED)

    def late(controller, x, push):
        (worker := workers()[0]).suspend()
        assert controller.replan()
        x = quiet_steps(s, controller, 4, x)[-1]
        worker.resume()
        while not controller._replanner._future.done():
            time.sleep(0.01)
        controller.mean = controller.mean + push
        return quiet_steps(s, controller, 1, x + push)[-1]

    with tlqg.Controller(s, plan := tlqg.plan(s), background=True) as controller:
        x = late(controller, s.mean, 0)
        joined = controller.plan
        assert joined is not plan and joined.path.times[0] == 1
        assert controller.act() == pytest.approx(joined.controls[4], abs=0.03)
        controller._replanner._worker.leads[False] = 1
        late(controller, x, [0, -1.5])
        assert (
            controller.plan is joined and "had left the new plan" in controller.replans[-1].failure
        )
