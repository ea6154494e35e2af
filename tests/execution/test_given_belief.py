"""`observe(belief=...)`: the belief comes from the user's own estimator."""

import numpy as np
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg

P = np.array([[4e-4, 1e-4], [1e-4, 9e-4]])


@pytest.fixture(scope="module")
def plan():
    return tlqg.plan(scenario(POINT, execution={"gate": 0.99}))


@pytest.fixture
def controller(plan):
    return tlqg.Controller(plan.scenario, plan)


def test_it_replaces_the_filters_and_is_copied(controller):
    mean, covariance = np.array([0.5, 0.01]), P.copy()
    controller.act()
    controller.observe(belief=(mean, covariance))
    mean[:], covariance[:] = 9, 9
    assert controller.mean.tolist() == [0.5, 0.01] and (controller.covariance == P).all()
    assert controller.steps == 1 and controller.innovation == (0, 0)


@pytest.mark.parametrize("covariance", [P, 0 * P])
def test_a_robot_is_steered_to_its_goal_on_it_after_a_push(controller, covariance):
    x = np.zeros(2)
    while not controller.done:
        x = x + controller.act() + [0, 1.0 * (controller.steps == 2)]
        controller.observe(belief=({"y": x[1], "x": x[0]}, covariance))
    assert controller.reached and np.hypot(*(x - [4, 0])) <= 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give the readings"),
        ({"belief": ([0, 0], P), "readings": [0, 0]}, "expected either readings"),
        ({"belief": ([0, 0], P), "late": {0: [0, 0]}}, "expected either readings"),
        ({"belief": P}, "expected a pair"),
        ({"belief": ([0, 0, 0], P)}, r"expected 2 states \(x, y\)"),
        ({"belief": ([0, np.nan], P)}, "no finite value for y"),
        ({"belief": ([0, 1e200], P)}, "huge"),
        ({"belief": ([0, 0], [1, 1])}, r"shape \(2, 2\) over x, y, found shape \(2,\)"),
        ({"belief": ([0, 0], np.eye(6).ravel())}, "from a ROS pose"),
        ({"belief": ([0, 0], "wide")}, "not a matrix of numbers"),
        ({"belief": ([0, 0], P * np.nan)}, "NaN"),
        ({"belief": ([0, 0], [[1, 0], [0, -1]])}, "the diagonal holds variances"),
        ({"belief": ([0, 0], [[1, 0.5], [0, 1]])}, "not symmetric"),
        ({"belief": ([0, 0], [[1e-12, 2e-6], [2e-6, 1]])}, "and positive semidefinite"),
        ({"belief": ([0, 0], [[0, 1e-3], [1e-3, 1]])}, "and positive semidefinite"),
    ],
)
def test_bad_input_changes_nothing(controller, arguments, message):
    controller.observe({"zx": 0.5}, applied=[0.5, 0])
    mean = controller.mean.copy()
    controller.act()
    with pytest.raises(tlqg.ScenarioError, match=message):
        controller.observe(**arguments)
    assert controller.steps == 1 and (controller.mean == mean).all()
    controller.observe({}, late={1: {"zy": 0}})


def test_the_filter_goes_on_from_it_and_late_readings_cannot_undo_it(controller):
    controller.observe([0.5, 30], applied=[0.5, 0])
    controller.observe(belief=([1, 0], P), applied=[0.5, 0])
    assert controller.rejected == {"zx": 1, "zy": 1}
    with pytest.raises(tlqg.ScenarioError, match="from 0 to 0; .* the last `belief`"):
        controller.observe({}, applied=[0.5, 0], late={1: [1, 0]})
    controller.observe({}, applied=[0.5, 0])
    assert controller.mean == pytest.approx([1.5, 0])
    controller.observe({}, applied=[0.5, 0], late={1: [1.5, 0.03]})
    assert 0 < controller.mean[1] < 0.03 and controller.rejected.total() == 2


def test_a_resting_robot_that_is_relocalised_is_held_where_it_is(controller):
    x = np.zeros(2)
    while not controller.done or controller.steps < 12:
        x = x + controller.act()
        controller.observe(belief=(x, P))
    controller.observe(belief=(x + [0, 5], P), applied=[0, 0])
    assert controller.act() == pytest.approx([0, 0], abs=1e-6)


def test_a_heading_keeps_its_turns_and_uncertain_landmarks_keep_their_belief():
    sensor = {"model": "range-bearing", "landmarks": [[2, 2]], "landmark_std": 0.3}
    start = {"mean": [0, 0, 2 * np.pi], "std": 0.02}
    goal = {"state": {"x": 4, "y": 0}, "radius": 0.2}
    s = scenario(POINT, robot={"model": "unicycle"}, sensors=[sensor], start=start, goal=goal)
    controller = tlqg.Controller(s, plan := tlqg.plan(s))
    controller.act()
    controller.observe(belief=(plan.states[1, :3] - [0, 0, 2 * np.pi], 4e-4 * np.eye(3)))
    assert controller.mean == pytest.approx(plan.states[1])
    assert controller.covariance == pytest.approx(np.diag([4e-4] * 3 + [0.09] * 2))
    controller.act()
    controller.observe(belief=(plan.states[2], plan.covariances[2]))
    assert controller.covariance == pytest.approx(plan.covariances[2])
