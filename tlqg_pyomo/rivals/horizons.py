"""Going on when a plan has ended, and the robot is not yet sure that it is in the goal."""

from tlqg_pyomo.controller.replanning import final_approach
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.execution.beliefs import best_goal_probability
from tlqg_pyomo.scenario.types import Scenario


def further_steps(scenario: Scenario, belief: Belief) -> int:
    """A few, if the belief is sharp enough to end the run at the goal's centre. Else all K."""
    goal, rules = scenario.goal, scenario.execution
    best = best_goal_probability(goal, belief.mean, belief.covariance)
    steps = final_approach(scenario) if best > rules.goal_probability else scenario.horizon
    return min(steps, scenario.horizon, max(1, rules.max_steps - belief.step))


def rest_of(scenario: Scenario, belief: Belief, steps: int) -> Scenario:
    return scenario.resumed(belief.step, steps, belief.mean, belief.covariance, belief.control)
