"""When a run may end: being in the goal is no arrival while there is more to do."""

import numpy as np

from tlqg_pyomo.execution.beliefs import are_sure_of, best_goal_probability, goal_probability
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.requirement import last_due
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import RIM, Place, Scenario


class Arrival:
    """The test for arrival, for runs that track `plan` from their step `begins` on.

    With `excursions`, a plan that leaves the goal and comes back must be tracked until it does.
    """

    def __init__(
        self, scenario: Scenario, plan: Plan, begins: int = 0, excursions: bool = True
    ) -> None:
        self._goal, self._wanted = scenario.goal, scenario.execution.goal_probability
        self.is_ball = has_goal_ball(scenario)
        self.end = begins + len(plan.controls)  # a step of the run, as are the next two
        self.returns = begins + (return_step(scenario.goal, plan) if excursions else 0)
        self.earliest = max(last_due(scenario, self.end), self.returns)

    def holds(self, step: int, means: Array, covariances: Array) -> Array:
        """(...,): which of the beliefs (..., nx) and (..., nx, nx) have arrived at this step."""
        if self.is_ball and step >= self.earliest:
            return are_sure_of(self._goal, self._wanted, means, covariances)
        return np.full(means.shape[:-1], not self.is_ball and step >= self.end)

    def verdict(
        self, step: int, mean: Array, covariance: Array, doubt: str, unpassed: str, where: str
    ) -> tuple[bool, str]:
        """Whether one run has reached its goal, and why it ends; no reason if it goes on.

        `doubt` is any about its belief, and `unpassed` names the stops that it has not passed. If
        `where` names a place, such as "the plan's end", the run ends there in any case.
        """
        there = bool(self.holds(step, mean, covariance))
        if not where and (not there or (doubt and self.is_ball)):
            return False, ""
        where = where or ("the goal" if self.is_ball else "the plan's end")
        if unpassed or doubt:
            why = f"stops not passed: {unpassed}" if unpassed else f"the belief in doubt: {doubt}"
            return False, f"stopped at {where} with {why}"
        if not self.is_ball:
            return there, "the plan has ended" if there else "stopped at max_steps, within the plan"
        chance = goal_probability(self._goal, mean, covariance)
        if there:
            return True, f"in the goal with probability {chance:.3f}"
        return False, f"stopped at {where} {self._objection(chance, mean, covariance)}"

    def _objection(self, chance: float, mean: Array, covariance: Array) -> str:
        """Why a belief with this `chance` of being in the goal is no arrival."""
        goal, wanted = self._goal, self._wanted
        if chance > wanted:
            return "in the goal, but with a part of the trip still to drive"
        objection = f"with a goal probability of {chance:.2f}, short of goal_probability {wanted:g}"
        if (best := best_goal_probability(goal, mean, covariance)) > wanted:
            return objection
        keys = "goal.radius or goal.within" if goal.within else "goal.radius"
        return (
            f"{objection}; the belief is too wide for the goal, and would give {best:.2f} at its "
            f"very centre. Widen {keys}, lower goal_probability, or sense better"
        )


def promises_goal(scenario: Scenario, plan: Plan) -> bool:
    """Whether the plan's last belief is sure enough of the goal for the run to end there."""
    wanted = scenario.execution.goal_probability
    return bool(are_sure_of(scenario.goal, wanted, plan.states[-1], plan.covariances[-1]))


def has_goal_ball(scenario: Scenario) -> bool:
    """Whether there is a goal that a belief can be in. If not, a run ends with its plan."""
    return scenario.goal.radius > 0 and "goal" not in scenario.disabled


def return_step(goal: Place, plan: Plan) -> int:
    """The step at which a plan that leaves the goal last comes back to it, or 0 if it has none."""
    inside = goal.distance(plan.states) <= RIM * goal.radius
    entries = np.flatnonzero(inside[1:] & ~inside[:-1]) + 1
    return int(entries[-1]) if len(entries) and inside[: entries[-1]].any() else 0
