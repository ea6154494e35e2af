"""`goal.within`: states with a tolerance of their own."""

import math

import numpy as np
import pytest
from scipy.special import ndtr
from support import scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.beliefs import goal_probability

DOCK = {
    "dt": 0.5,
    "horizon": 12,
    "robot": {"model": "unicycle"},
    "sensors": [
        {
            "noises": ["a", "b", "c"],
            "angles": ["zt"],
            "measure": {"zx": "x + 0.05*a", "zy": "y + 0.05*b", "zt": "theta + 0.05*c"},
        }
    ],
    "start": {"mean": [0, 0, 0], "std": 0.03},
    "goal": {"state": [2, 1, 1.57], "radius": 0.15, "within": {"theta": 0.4}},
    "cost": {"uncertainty": 1, "control": 1},
}
BOX = {"state": [2, 1, 1.57], "within": {"x": 0.5, "y": 0.1, "theta": "20 deg"}}


def test_the_chance_of_a_box_is_the_product_of_its_sides():
    goal = scenario(DOCK, goal=BOX).goal
    std, widths = np.array([0.3, 0.05, 0.2]), np.array([0.5, 0.1, math.radians(20)])
    found = goal_probability(goal, np.array([2, 1, 1.57 + 2 * math.pi]), np.diag(std**2))
    assert found == pytest.approx(np.prod(2 * ndtr(widths / std) - 1), abs=0.02)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({**BOX, "state": {"x": 2, "y": 1}}, r"goal.within.theta: `state` gives no value"),
        ({**BOX, "within": {"theta": 0.1}}, "'radius' is missing"),
        ({**BOX, "radius": 1, "within": {"theta": 0}}, "goal.within.theta: .* more than 0"),
        ({**BOX, "radius": 1, "within": {"x": "3 deg"}}, "not an angle"),
        ({**BOX, "radius": "3 deg", "within": {"theta": 1}}, "goal.radius: .*not an angle"),
        ({**BOX, "radius": 1, "within": {"thta": 1}}, "theta"),
    ],
)
def test_bad_tolerances_are_refused(goal, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        scenario(DOCK, goal=goal)


def test_an_idle_radius_and_a_tolerance_in_degrees_get_warnings():
    assert "has no effect" in scenario(DOCK, goal={**BOX, "radius": 1}).cautions[0]
    with pytest.raises(tlqg.ScenarioError, match="'10 deg'"):
        scenario(DOCK, goal__within__theta=10)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0, 0.15])
def test_the_cheapest_plan_uses_up_the_radius_and_the_tolerance_apart(radius):
    end = tlqg.plan(scenario(DOCK, goal__radius=radius, goal__within__theta=0.2)).states[-1]
    assert math.dist(end[:2], [2, 1]) == pytest.approx(radius, abs=1e-4)
    assert end[2] == pytest.approx(1.37, abs=1e-4)


@pytest.mark.slow
def test_an_edited_tolerance_is_stored_replanned_and_updated(tmp_path):
    model = tlqg.build_model(scenario(DOCK, goal=BOX))
    model.goal_within["x"] = 0.2
    tlqg.solve(model).save(tmp_path / "plan.json")
    plan = tlqg.load_plan(tmp_path / "plan.json")
    assert plan.states[-1, 0] == pytest.approx(1.8, abs=1e-4)
    controller = tlqg.Controller(plan.scenario, plan)
    controller.replan()
    assert controller.plan.states[-1] == pytest.approx([2, 1, 1.57], abs=0.01)
    controller.update({"goal.within.y": 0.3, "execution.replanning": "paper"})
    assert controller.plan.states[-1, 0] == pytest.approx(1.8, abs=1e-3)
    assert abs(controller.plan.states[-1, 1] - 1) <= 0.3001


@pytest.mark.slow
def test_the_probability_is_that_of_all_tolerances_together():
    plan = tlqg.plan(scenario(DOCK, goal__probability=0.9, goal__within__theta=0.2))
    errors = plan.prediction.true_states(len(plan.controls)) - [2, 1, 1.57]
    inside = (np.hypot(*errors[:, :2].T) <= 0.15) & (np.abs(errors[:, 2]) <= 0.2)
    assert 0.9 <= inside.mean() <= 0.96


@pytest.mark.slow
def test_a_probability_out_of_reach_names_the_state_in_the_way():
    with pytest.raises(tlqg.PlanningError, match="theta is most in the way"):
        tlqg.plan(scenario(DOCK, goal__probability=0.9, goal__within__theta=0.02, starts=1))
