"""When a run may end: being in the goal is no arrival while there is more to do."""

import numpy as np

from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.scenario.types import Goal, Scenario

_RIM = 1.001  # times the radius: a plan ends on the goal's rim only as exactly as its solver did


def promises_goal(scenario: Scenario, plan: Plan) -> bool:
    """Whether the plan's last belief is sure enough of the goal for the run to end there."""
    chance = goal_probability(scenario.goal, plan.states[-1], plan.covariances[-1])
    return chance > scenario.execution.goal_probability


def earliest_end(scenario: Scenario) -> int:
    """The step of the run at which its last constraint begins, or 0 if all begin at once.

    A run may pass through the goal on its way to something that it must do later.
    """
    rules = [rule for rule in scenario.constraints if rule.name not in scenario.disabled]
    return max((rule.first for rule in rules if rule.first > 1), default=0)


def return_step(goal: Goal, plan: Plan) -> int:
    """The step at which a plan that leaves the goal last comes back to it, or 0 if it has none."""
    inside = goal.distance(plan.states) <= _RIM * goal.radius
    entries = np.flatnonzero(inside[1:] & ~inside[:-1]) + 1
    return int(entries[-1]) if len(entries) and inside[: entries[-1]].any() else 0
