"""Stops: places to pass in order, at steps that the planner chooses."""

import json
import shutil
import time

import numpy as np
import pytest
from pyomo.core.expr import identify_variables
from support import POINT, ROOT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation import planners
from tlqg_pyomo.evaluation.batches import batch_records
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.features.stops.passing import count_passed
from tlqg_pyomo.model.problem import load
from tlqg_pyomo.planning.build import build
from tlqg_pyomo.planning.guesses.first import guess_along
from tlqg_pyomo.planning.guesses.ordering import in_order
from tlqg_pyomo.planning.search.rounds import solve_locally
from tlqg_pyomo.solvers.runner import Runner

slow = pytest.mark.slow
BOX = {"polygon": [[1.5, -1], [2.5, -1], [2.5, 1], [1.5, 1]]}


def stop(x, y, radius=0.3, **more):
    return {"state": {"x": x, "y": y}, "radius": radius, **more}


def tour(*stops, **changes):
    return scenario(POINT, **{"horizon": 16, "stops": list(stops), **changes})


def assert_passes(plan):
    assert plan.stop_steps == sorted(plan.stop_steps)
    for place, step in zip(plan.scenario.via, plan.stop_steps, strict=True):
        assert place.distance(plan.states[step]) <= place.radius + 1e-5


def test_steps_are_chosen_in_order_and_apart_where_they_must_be():
    costs = np.array([[5.0, 1, 0], [2, 0, 9]])
    assert in_order(costs) == [1, 1]
    assert in_order(costs, [True]) == [0, 1]


def test_a_stop_counts_only_after_those_before_it():
    stops = tour(stop(1, 0), stop(2, 0)).via
    paths = np.array([[[1, 0], [2, 0]], [[2, 0], [1, 0]], [[0, 0], [2, 0]]], float)
    assert count_passed(stops, paths).tolist() == [2, 1, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stops": [{"state": {"q": 1}, "radius": 1}]}, r"stops\[0\].state"),
        ({"stops": [stop(1, 1, 0, probability=0.9)]}, r"widen stops\[0\].radius"),
        ({"stops": [stop(1, 1)], "constraints": {"stop_1": "y <= 3"}}, "is not free"),
        (
            {"stops": [stop(1, 1), stop(2, 0)], "obstacles": [BOX]},
            r"stops\[1\].*inside an obstacle",
        ),
    ],
)
def test_a_bad_stop_is_refused_with_its_place(changes, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.plan(scenario(POINT, **changes))


@pytest.mark.parametrize(
    "name", [name for name in planners.names() if name not in ("tlqg", "blind")]
)
def test_a_rival_says_why_it_takes_no_stops(name):
    with pytest.raises(tlqg.PlanningError, match="does not apply with stop_1"):
        planners.enter(name, tour(stop(1, 1)))


@slow
def test_the_steps_go_to_the_legs_that_need_them():
    """Effort is the sum of length^2 / steps, and moving in y costs 9 times as much as in x."""
    s = tour(stop(4, 0, 0), goal={"state": [4, 4], "radius": 0}, cost__control=[1, 9])
    assert tlqg.plan(s).stop_steps == [4]


@slow
@pytest.mark.parametrize(
    "formulation", ["simultaneous", "textbook", "single-shooting", "condensed"]
)
def test_every_formulation_passes_repeated_stops_with_their_probabilities(formulation):
    there = stop(2, 2, probability=0.9)
    plan = tlqg.plan(tour(there, stop(0, 2), there, horizon=12, formulation=formulation))
    assert_passes(plan)
    assert {rate.name: rate.confirmed for rate in plan.driven} == {
        "stop_1_probability": True,
        "stop_3_probability": True,
    }


@slow
def test_stops_at_the_start_and_at_the_goal_cost_nothing():
    plan = tlqg.plan(tour(stop(0, 0, probability=0.9), stop(4, 0)))
    assert plan.stop_steps == [0, 16]
    assert plan.cost == pytest.approx(tlqg.plan(tour()).cost, rel=1e-4)


@slow
def test_a_stop_may_have_a_heading_and_the_horizon_may_be_auto():
    facing = {"state": [2, 2, 3], "radius": 0.3, "within": {"theta": 0.2}}
    s = tour(
        facing,
        robot={"model": "unicycle"},
        start={"mean": [0, 0, 0], "std": 0.02},
        goal=stop(0, 0),
        limits={"control_norm": 1},
        horizon="auto",
    )
    assert_passes(tlqg.plan(s))


@slow
def test_a_stop_out_of_reach_is_named():
    with pytest.raises(tlqg.PlanningError, match="stop_1: missed by"):
        tlqg.plan(tour(stop(2, 3), limits={"states": {"y": [-1, 1]}}))


@slow
def test_a_saved_plan_has_the_same_steps_and_is_refused_for_other_stops(tmp_path):
    plan = tlqg.plan(tour(stop(2, 2, probability=0.9), stop(2, -2), obstacles=[BOX]))
    plan.save(path := tmp_path / "plan.json")
    assert tlqg.load_plan(path).stop_steps == json.loads(path.read_text())["stop_steps"]
    with pytest.raises(tlqg.ScenarioError, match="stop_2: broken"):
        tlqg.load_plan(path, tour(stop(2, -2), stop(0, 3), obstacles=[BOX]))


@slow
def test_a_stop_that_is_switched_off_in_the_model_is_not_waited_for():
    s = tour(stop(2, 2, probability=0.9), stop(3, -3))
    model = tlqg.build_model(s)
    model.stop_2.deactivate()
    controller = tlqg.Controller(s, tlqg.solve(model))
    assert quiet_steps(s, controller, 60)[:, 1].min() > -0.5
    assert (controller.reached, controller.stops_passed) == (True, 1)


@slow
def test_a_round_trip_aims_inside_its_stops_and_does_not_arrive_before_them():
    s = tour(stop(2, 2), stop(4, 0), goal=stop(0, 0))
    controller = tlqg.Controller(s, tlqg.plan(s))
    path = quiet_steps(s, controller, 60)
    assert (controller.reached, controller.stops_passed) == (True, 2)
    assert count_passed(s.via, path, rim=0.6) == 2


@slow
def test_replans_keep_the_stops_that_are_left_and_an_update_may_give_others():
    s = tour(stop(0, 2, probability=0.9), stop(4, 2, probability=0.9))
    controller = tlqg.Controller(s, plan := tlqg.plan(s))
    here = quiet_steps(s, controller, plan.stop_steps[0] + 1)[-1]
    assert controller.replan() and len(controller.plan.stop_steps) == controller.stops_passed == 1
    assert controller.update({"stops.1.state.y": 3}) and controller.stops_passed == 1
    assert controller.update({"stops": [stop(1, -2)]}) and controller.stops_passed == 0
    path = quiet_steps(s, controller, 100, here)
    assert controller.reached and np.linalg.norm(path - [1, -2], axis=1).min() < 0.3


@slow
def test_a_stop_that_the_robot_cannot_be_sure_of_is_given_up_and_the_run_fails():
    s = tour(stop(2, 2, 0.01))
    controller = tlqg.Controller(s, tlqg.plan(s))
    path = quiet_steps(s, controller, 100)
    assert not controller.reached and "not passed: stop_1" in controller.reason
    assert s.goal.distance(path[-1]) < s.goal.radius


@slow
def test_replans_in_the_background_keep_the_stops_that_are_left():
    s = tour(stop(0, 2, probability=0.9), stop(4, 2, probability=0.9), horizon=60)
    with tlqg.Controller(s, plan := tlqg.plan(s), background=True) as controller:
        here = quiet_steps(s, controller, plan.stop_steps[0] + 1)[-1]
        controller.replan()
        while not controller.done:
            time.sleep(0.2 * controller.replanning)
            here = quiet_steps(s, controller, 1, here)[-1]
    assert controller.plan.passed >= 1
    assert (controller.reached, controller.stops_passed) == (True, 2)


@slow
def test_a_study_counts_the_stops_that_were_truly_passed_in_batches_as_one_by_one():
    s = tour(stop(2, 2), stop(4, 2, probability=0.99), execution={"replanning": "off"})
    plan = tlqg.plan(s)
    records = batch_records(s, plan, 0, range(30))
    for number, record in records.items():
        run = simulate_run(s, tlqg.Controller(s, plan), 0, number)
        assert record.figures["stops_passed"] == run.stops_passed
        assert record.figures["reached"] == run.reached
    share = tlqg.simulate(s, runs=200)["planners"]["tlqg"]["stops_passed"]
    assert share == pytest.approx((0.5 + 1) / 2, abs=0.07)  # the first is touched on its rim


@slow
def test_a_stored_round_opens_without_its_map_and_replans(tmp_path):
    stored = ROOT / "tests" / "stored" / "plans-with-stops" / "round.plan.json"
    plan = tlqg.load_plan(shutil.copy(stored, tmp_path))
    assert plan.stop_steps == json.loads(stored.read_text())["stop_steps"]
    controller = tlqg.Controller(plan.scenario, plan)
    quiet_steps(plan.scenario, controller, plan.stop_steps[0] + 1)
    assert controller.replan() and len(controller.plan.stop_steps) == 1


def test_a_stop_outside_the_map_is_refused():
    path = ROOT / "tests" / "stored" / "plans-with-stops" / "round.yaml"
    with pytest.raises(tlqg.ScenarioError, match=r"stops\[0\].*outside the map"):
        tlqg.plan(tlqg.load_scenario(path, {"stops.0.state": [30, 1]}))


@slow
def test_a_round_waits_for_a_moving_obstacle():
    crossing = {"circle": {"center": [1, 1], "radius": 0.4}, "track": [[0, -1, 1], [8, 1, -1]]}
    assert_passes(tlqg.plan(tour(stop(2, 2), obstacles=[crossing], limits={"control_norm": 1})))


def zigzag(count, **more):
    stops = [stop(i, i % 2, **more) for i in range(1, count + 1)]
    return tour(*stops, horizon=3 * count + 3, goal={"state": [count + 1, 0], "radius": 0.3})


def test_the_equations_that_choose_the_steps_grow_with_the_horizon_alone():
    def longest(count):
        model = tlqg.build_model(zigzag(count))
        rows = (model.component(f"stop_{i + 1}_choice")["x"] for i in range(count))
        return max(len(list(identify_variables(row.body))) for row in rows)

    assert longest(24) <= longest(8)


@slow
@pytest.mark.parametrize("more", [{}, {"probability": 0.9}])
def test_a_stop_may_move_to_a_step_far_from_its_first(more):
    """The model is built about a guess that dawdles at first, and solved from an even pace."""
    s = zigzag(8, **more)
    even = tlqg.plan(s)
    late = np.interp(np.arange(s.horizon + 1), [0, 17, s.horizon], [0, 0, s.horizon])
    states = np.column_stack([np.interp(late, range(s.horizon + 1), x) for x in even.states.T])
    problem = build(s, "simultaneous", guess_along(s, states))
    assert even.stop_steps[0] not in problem.part("stop_1").offered
    load(problem, even.path)
    found = solve_locally(problem, Runner.of(s), even.path)
    assert s.cost(found.best.path.covariances, found.best.path.controls) == pytest.approx(
        even.cost, 0.01
    )
