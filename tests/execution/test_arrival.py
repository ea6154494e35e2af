import numpy as np
import pytest
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.execution.requirement import last_due
from tlqg_pyomo.features.goal.arrival import Arrival


def test_a_run_must_be_as_sure_as_its_goal_asks_unless_told_otherwise():
    assert scenario(POINT).execution.goal_probability == 0.95
    assert scenario(POINT, goal__probability=0.99).execution.goal_probability == 0.99
    both = scenario(POINT, goal__probability=0.99, execution__goal_probability=0.8)
    assert both.execution.goal_probability == 0.8


@pytest.mark.parametrize(
    ("steps", "plain", "with_probability"),
    [([1, -1], 0, 0), ([1, 5], 0, 5), ([3, 5], 3, 5), ([3, -1], 3, 8), ([-2, -1], 7, 8)],
)
def test_a_run_is_driven_through_the_steps_of_its_constraints(steps, plain, with_probability):
    rule = {"require": "y <= 1", "steps": steps}
    assert last_due(scenario(POINT, constraints={"low": rule}), 8) == plain
    likely = scenario(POINT, constraints={"low": rule | {"probability": 0.9}})
    assert last_due(likely, 8) == with_probability


def test_a_plan_with_a_goal_probability_is_driven_to_its_end():
    s = scenario(POINT, start__mean=[3.9, 0], goal__radius=0.5, goal__probability=0.9)
    controller = tlqg.Controller(s, tlqg.plan(s))
    quiet_steps(s, controller, 99)
    assert (controller.steps, controller.reached) == (8, True)


def test_a_batch_arrives_where_each_of_its_beliefs_would():
    s, rng = scenario(POINT), np.random.default_rng(0)
    means = [4, 0] + 0.1 * rng.normal(size=(200, 2))
    roots = 0.04 * rng.normal(size=(200, 2, 2))
    means[0], roots[1] = [4, 0], 0
    covariances = roots @ roots.mT
    each = [goal_probability(s.goal, *belief) > 0.95 for belief in zip(means, covariances)]
    assert Arrival(s, tlqg.plan(s)).holds(8, means, covariances).tolist() == each
    assert 30 < sum(each) < 170
