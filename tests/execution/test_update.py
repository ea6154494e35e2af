"""A task that changes during a run, and a plan that was made for another scenario."""

import shutil
import signal
import time

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from support import POINT, ROOT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.safety import safe_steps
from tlqg_pyomo.planning.loading import load_update

SLOW = POINT | {"horizon": 20, "limits": {"control_norm": 0.4}, "starts": 1}
ROCK = {"circle": {"center": [2.5, 0.05], "radius": 0.4}}
ON_THE_GOAL = {"circle": {"center": [4, 0], "radius": 0.6}}
SLEDGE = SLOW | {
    "dt": 0.25,
    "horizon": 40,
    "robot": {
        "states": ["x", "y", "vx", "vy"],
        "controls": ["ax", "ay"],
        "noises": ["a", "b"],
        "rates": {"x": "vx", "y": "vy", "vx": "ax + 0.005*a", "vy": "ay + 0.005*b"},
    },
    "start": {"mean": [0, 0, 1, 0], "std": 0.01},
    "goal": {"state": {"x": 10, "y": 0}, "radius": 0.3},
    "limits": {"control_norm": 0.25},
}


@pytest.fixture(scope="module")
def slow_plan():
    return tlqg.plan(scenario(SLOW))


def under_way(plan, steps=3, **more):
    controller = tlqg.Controller(plan.scenario, plan, **more)
    return controller, quiet_steps(plan.scenario, controller, steps)[-1]


def finished(controller, x):
    return quiet_steps(controller.plan.scenario, controller, 500, x)


def distances(path, shape):
    return np.linalg.norm(path[:, :2] - shape["circle"]["center"], axis=1)


def updated(s, overrides):
    return load_update(s, overrides, s.mean, s.covariance, s.control).scenario


@pytest.mark.parametrize(("goal", "fewest", "most"), [([1, 1], 3, 12), ([-12, 0], 31, 70)])
def test_a_new_goal_gets_as_many_steps_as_it_needs(slow_plan, goal, fewest, most):
    controller, x = under_way(slow_plan)
    assert controller.update({"goal.state": goal})
    assert fewest <= len(controller.plan.controls) <= most
    assert controller.plan.states[0] == pytest.approx(x)
    assert (controller.replans[-1].step, controller.replans[-1].cause) == (3, "update")
    assert np.linalg.norm(finished(controller, x)[-1] - goal) < 0.2 and controller.reached


def test_goals_follow_one_another_after_arrival_and_max_steps_counts_anew():
    s = scenario(POINT, execution__max_steps=12)  # whose controls have no limits
    controller, x = under_way(tlqg.plan(s), 99)
    for goal in ([4, 4], [0, 4], [0, 2]):
        assert controller.update({"goal.state": goal})
        assert (controller.done, controller.reached, controller.reason) == (False, False, "")
        x = finished(controller, x)[-1]
        assert controller.reached and np.linalg.norm(x - goal) < 0.2
    assert controller.steps > 24


def test_updates_add_up_and_an_unchanged_goal_keeps_the_steps_left(slow_plan):
    controller, x = under_way(slow_plan)
    assert controller.update({"obstacles": [ROCK]}) and len(controller.plan.controls) == 17
    assert controller.update({"limits.control_norm": 0.1}) and len(controller.plan.controls) > 33
    path = finished(controller, x)
    assert controller.reached and distances(path, ROCK).min() > 0.4
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() <= 0.1 + 1e-9


@pytest.mark.parametrize("steps", [12, 31])
def test_a_given_horizon_is_the_new_plans(slow_plan, steps):
    controller, _ = under_way(slow_plan)
    assert controller.update({"horizon": steps}) and len(controller.plan.controls) == steps
    assert not controller.update({"horizon": 2})
    assert controller.update({"horizon": "auto"})


def test_the_clock_and_the_steps_of_constraints_carry_on(slow_plan):
    controller, x = under_way(slow_plan, 99)
    now = controller.steps
    visit = {"require": "y >= time/30", "steps": now + 10}
    assert controller.update({"constraints.visit": visit, "horizon": 16})
    assert finished(controller, x)[10, 1] == pytest.approx((now + 10) / 30, abs=1e-3)
    assert controller.reached


def test_a_changed_parameter_reaches_the_plan_and_the_filter():
    moves = {"x": "x + vx + 0.02*a", "y": "y + vy + wind + 0.02*b"}
    robot = {"states": ["x", "y"], "controls": ["vx", "vy"], "noises": ["a", "b"], "next": moves}
    controller, x = under_way(tlqg.plan(scenario(POINT, robot=robot, parameters={"wind": 0})))
    assert controller.update({"parameters.wind": 0.3})
    assert (u := controller.act())[1] == pytest.approx(-0.3, abs=0.05)
    controller.observe({})
    assert controller.mean == pytest.approx(x + u + [0, 0.3])


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"goal.radius": -1}, "overrides: goal.radius: must be at least 0"),
        ({"goal.state": [1, 1], "gaol.radius": 1}, "did you mean 'goal'"),
        ({"goal": None}, "goal"),
        ({"parameters": [1]}, "parameters"),
        ({"horizon": 0}, "horizon"),
        ({"map": "nowhere.yaml"}, "nowhere.yaml"),
        ({"solver": "ipop"}, "ipopt"),
        ({"dt": 0.5}, "dt: cannot change during a run"),
        ({"start.mean": [1, 1]}, "start: cannot change during a run"),
        ({"waypoints": [[1, 1]]}, "waypoints: cannot change"),
        ({"robot": "unicycle"}, "the states, the controls"),
        ({"sensors": [{"model": "range", "landmarks": [[1, 1]], "landmark_std": 1}]}, "the states"),
        ("goal.radius=1", "expected a mapping"),
    ],
)
def test_a_bad_change_raises_and_changes_nothing(slow_plan, overrides, words):
    (controller, x), (untouched, _) = under_way(slow_plan), under_way(slow_plan)
    with pytest.raises(tlqg.ScenarioError, match=words):
        controller.update(overrides)
    assert controller.plan is slow_plan and controller.replans == []
    assert (finished(controller, x) == finished(untouched, x)).all()


def test_with_no_new_plan_the_robot_stops_short_of_the_obstacle_and_can_go_on(slow_plan, caplog):
    controller, x = under_way(slow_plan)
    assert not controller.update({"obstacles": [ON_THE_GOAL]})
    assert controller.plan is slow_plan and "no plan was found for the new task" in caplog.text
    path = finished(controller, x)
    assert controller.done and not controller.reached and "has stopped" in controller.reason
    assert path[-1, 0] > 2 and distances(path, ON_THE_GOAL).min() > 0.7
    assert controller.update({"goal.state": [6, 0.1]})
    path = finished(controller, path[-1])
    assert controller.reached and distances(path, ON_THE_GOAL).min() > 0.6


@pytest.mark.slow
def test_the_old_goal_is_no_success_once_the_task_has_changed(slow_plan):
    controller, x = under_way(slow_plan, 15)
    assert not controller.update({"constraints.sure": {"require": "std(x) <= 1e-4", "steps": -1}})
    assert finished(controller, x)[-1] == pytest.approx(slow_plan.states[-1], abs=1e-3)
    assert controller.done and not controller.reached


@pytest.mark.parametrize(
    ("overrides", "fewest", "most"),
    [
        ({"goal.state": [0, 9]}, 20, 20),
        ({"obstacles": [{"circle": {"center": [2, 1], "radius": 0.4}}]}, 20, 20),
        ({"obstacles": [{"circle": {"center": [2, 0.45], "radius": 0.4}}]}, 4, 9),  # grazed
        ({"obstacles": [ROCK]}, 5, 10),
        ({"obstacles": [ROCK | {"track": [[0, 0, 0], [4, 0, 5]]}]}, 20, 20),  # gone by then
        ({"obstacles": [ROCK], "disable": ["obstacles"]}, 20, 20),
        ({"limits.control_norm": 0.1}, 0, 0),
        ({"limits.states": {"x": [None, 2]}}, 5, 10),
        ({"constraints.near": "x <= 2"}, 5, 10),
        ({"constraints.near": {"require": "x <= 2", "steps": [1, 9]}}, 20, 20),
        ({"constraints.lane": "y <= 0.02"}, 20, 20),
        ({"constraints.lane": {"require": "y <= 0.02", "probability": 0.99}}, 0, 0),
    ],
)
def test_the_old_plan_is_tracked_only_as_far_as_it_is_safe(slow_plan, overrides, fewest, most):
    s = slow_plan.scenario
    steps = safe_steps(updated(s, overrides), Mission(s, slow_plan))
    assert fewest <= steps <= most


def test_a_heavy_robot_leaves_the_old_plan_in_time_to_brake():
    wall = {"circle": {"center": [10, 0], "radius": 4}}  # it needs 2 to stop from a speed of 1
    controller, x = under_way(tlqg.plan(scenario(SLEDGE)))
    assert not controller.update({"obstacles": [wall], "execution.replan_seconds": 0.1})
    path = finished(controller, x)
    assert 4 < path[-1, 0] < 6 and abs(path[-1, 2]) < 0.05 and not controller.reached


def test_an_update_reads_again_only_what_it_changes(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    s = scenario("data/scenarios/office.yaml", parameters={"spare": 1})
    monkeypatch.chdir(ROOT / "tests")
    assert updated(s, {"map": s.source["map"].value}).world is s.world
    shutil.rmtree(tmp_path / "data")
    moved = updated(s, {"goal.radius": 0.7, "cost.control": 3, "parameters.spare": 2})
    assert moved.world is s.world and moved.system is s.system and moved.goal.radius == 0.7
    added = updated(moved, {"obstacles": [ROCK]})
    assert added.world.shapes[1:] == s.world.shapes and added.system is s.system
    assert updated(added, {"obstacles": []}).world.shapes == s.world.shapes


def test_a_new_obstacle_casts_its_shadow():
    seen = [{"model": "range", "landmarks": [[5, 0]], "occluded": True}]
    s = scenario(POINT, sensors=seen)
    assert s.system.information(s.mean).trace() > 1
    assert updated(s, {"obstacles": [ROCK]}).system.information(s.mean).trace() < 1e-3


def edited(tmp_path=None):
    model = tlqg.build_model(s := scenario(SLOW))
    model.up = pyo.Constraint(expr=model.x[8, "y"] >= 1)
    model.target["y"], model.goal_radius = 0.5, 0.3
    plan = tlqg.solve(model)
    if tmp_path:
        plan.save(tmp_path / "plan.json")
        plan = tlqg.load_plan(tmp_path / "plan.json")
    controller = tlqg.Controller(s, plan)
    assert controller.replans == []
    return controller, quiet_steps(s, controller, 2)[-1]


@pytest.mark.parametrize("stored", [True, False])
def test_edits_stay_in_force_unless_the_update_changes_them(tmp_path, stored):
    controller, _ = edited(tmp_path if stored else None)
    assert controller.update({"goal.state.0": 3})
    assert controller.plan.states[6, 1] == pytest.approx(1, abs=1e-3)
    assert np.linalg.norm(controller.plan.states[-1] - [3, 0.5]) <= 0.3 + 1e-6


def test_edits_outlast_two_updates(tmp_path):
    controller, _ = edited(tmp_path)
    assert controller.update({"cost.control": 2}) and controller.update({"cost.control": 3})
    assert controller.plan.states[6, 1] == pytest.approx(1, abs=1e-3)


def test_a_limit_that_was_switched_off_in_the_model_is_back_once_it_is_restated():
    model = tlqg.build_model(s := scenario(POINT, limits__control_norm=0.1))
    model.control_norm.deactivate()
    s = tlqg.solve(model).scenario
    assert updated(s, {"goal.radius": 1}).limits.control_norm == np.inf
    assert updated(s, {"limits.control_norm": 0.2}).limits.control_norm == 0.2


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"obstacles": [ROCK]}, "obstacle"),
        ({"goal__state": [3, 2]}, "goal"),
        ({"start__mean": [0, 2]}, "start"),
        ({"obstacles": [{"circle": {"center": [2, 0.45], "radius": 0.4}}]}, "collision_risk"),
        ({"horizon": 14}, "horizon"),
        ({"limits__controls": {"vy": [0.001, 1]}}, "control_limits"),
        ({"constraints": {"up": {"require": "y >= 1", "steps": 9}}}, "up"),
    ],
)
def test_a_plan_that_breaks_the_scenario_is_replaced_first(slow_plan, caplog, changes, named):
    s = scenario(SLOW, **changes)
    controller = tlqg.Controller(s, slow_plan)
    assert "breaks this one" in caplog.text and named in caplog.text
    assert [(r.step, r.cause, r.failure) for r in controller.replans] == [(0, "scenario", "")]
    assert len(controller.plan.controls) == s.horizon
    path = quiet_steps(s, controller, 99)
    assert controller.reached and s.goal.distance(path[-1]) < 0.2
    assert not (s.world and s.world.overlaps(s.robot, path).any())


def test_the_plan_of_a_model_is_replaced_too():
    plan = tlqg.solve(tlqg.build_model(scenario(SLOW)))
    controller = tlqg.Controller(s := scenario(SLOW, obstacles=[ROCK]), plan)
    assert distances(quiet_steps(s, controller, 99), ROCK).min() > 0.4 and controller.reached


@pytest.mark.parametrize("radius", [0, 0.2])
def test_a_plan_that_breaks_the_scenario_is_not_driven_for_want_of_a_better(slow_plan, radius):
    controller = tlqg.Controller(
        scenario(SLOW, obstacles=[ON_THE_GOAL], goal__radius=radius), slow_plan
    )
    for _ in range(25):
        assert controller.act() == pytest.approx([0, 0])
        controller.observe([0, 0])
    assert controller.done and not controller.reached and "has no plan" in controller.reason


@pytest.mark.parametrize(
    "changes",
    [
        {"obstacles": [{"circle": {"center": [2, 3], "radius": 0.4}}]},
        {"limits__control_norm": 0.3},
        {"goal__radius": 0.5},
        {"start__mean": [0.01, 0.01]},
    ],
)
def test_a_harmless_difference_keeps_the_plan(slow_plan, caplog, changes):
    controller = tlqg.Controller(scenario(SLOW, **changes), slow_plan)
    assert controller.plan is slow_plan and controller.replans == [] and not caplog.text


def test_an_equal_scenario_is_not_checked_at_all(slow_plan, tmp_path, monkeypatch):
    slow_plan.save(tmp_path / "plan.json")
    stored = tlqg.load_plan(tmp_path / "plan.json")
    monkeypatch.delattr("tlqg_pyomo.planning.storage.faults_of")
    for plan in (slow_plan, stored):
        assert tlqg.Controller(scenario(SLOW, execution__gate=0.99), plan).plan is plan


def worker():
    children = psutil.Process().children()
    return next(p for p in children if "tlqg_pyomo.processes" in " ".join(p.cmdline()))


def until_planned(controller, x):
    path = [x]
    while controller.replanning:
        path.append(quiet_steps(controller.plan.scenario, controller, 1, path[-1])[-1])
        time.sleep(0.02)
    return np.array(path)


@pytest.mark.slow
def test_in_the_background_only_the_last_of_two_updates_is_tracked(slow_plan):
    controller, x = under_way(slow_plan, background=True)
    with controller:
        worker().suspend()
        assert controller.update({"goal.state": [0, 3]})
        assert controller.update({"goal.state": [14, 0.1], "obstacles": [ROCK]})
        waiting = quiet_steps(slow_plan.scenario, controller, 100, x)
        assert controller.plan is slow_plan and not controller.done
        assert 1 < waiting[-1, 0] < 2 and waiting[-1] == pytest.approx(waiting[-50])
        worker().resume()
        x = until_planned(controller, waiting[-1])[-1]
        assert [(r.cause, r.failure) for r in controller.replans] == [("update", "")]
        assert controller.plan.scenario.horizon > 30 and controller.plan.states[-1, 0] > 13.7
        assert controller.replan()  # of the longer task
        path = until_planned(controller, x)
        assert all("left the new plan" in r.failure for r in controller.replans if r.failure)
    path = np.vstack([waiting, path, finished(controller, path[-1])])
    assert controller.reached and distances(path, ROCK).min() > 0.4


@pytest.mark.slow
def test_a_worker_that_dies_after_an_update_comes_back_with_the_new_task(slow_plan):
    controller, x = under_way(slow_plan, 0, background=True)
    with controller:
        worker().suspend()
        assert controller.update({"goal.state": [0, 3]})
        worker().send_signal(signal.SIGKILL)
        until_planned(controller, x)
        assert "died" in controller.replans[0].failure and not controller.replans[-1].failure
        assert np.linalg.norm(controller.plan.states[-1] - [0, 3]) <= 0.2 + 1e-6


@pytest.mark.slow
def test_in_the_background_the_robot_stands_until_a_broken_plan_is_replaced(slow_plan):
    with tlqg.Controller(scenario(SLOW, obstacles=[ROCK]), slow_plan, True) as controller:
        assert controller.replanning
        assert until_planned(controller, np.zeros(2)) == pytest.approx(0)
    assert distances(finished(controller, np.zeros(2)), ROCK).min() > 0.4 and controller.reached
