"""When a run may end: being in the goal is no arrival while there is more to do."""

import numpy as np
from scipy.special import ndtr

from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.stops.passing import RIM
from tlqg_pyomo.scenario.types import Goal, Scenario

_SAMPLING = 0.03  # more than `goal_probability` is ever off by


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


def last_due(scenario: Scenario, end: int) -> int:
    """The step up to which a run must be driven, if its plan ends at step `end` of the run."""
    return max((one.due(end) for one in requirements_of(scenario)), default=0)


def has_goal_ball(scenario: Scenario) -> bool:
    """Whether there is a goal that a belief can be in. If not, a run ends with its plan."""
    return scenario.goal.radius > 0 and "goal" not in scenario.disabled


def arrived(scenario: Scenario, plan: Plan, step: int, means: Array, covariances: Array) -> Array:
    """(runs,): which runs that track `plan` without replans have reached their goal at this step.

    Their beliefs are `means` (runs, nx) and `covariances` (runs, nx, nx). This is the Controller's
    rule, but for its doubts about a gate's rejections. A run ends at the first step at which this
    holds and no stop is left, and else with the plan or at `max_steps`.
    """
    goal, wanted, K = scenario.goal, scenario.execution.goal_probability, len(plan.controls)
    if not has_goal_ball(scenario):
        return np.full(len(means), step >= K)
    sure = np.zeros(len(means), bool)
    if step < max(last_due(scenario, K), return_step(goal, plan)):
        return sure
    # The goal lies within the half-space at its nearest point, whose chance is quick to compute.
    errors, spreads = goal.error(means), covariances[:, goal.index][..., goal.index]
    distances = goal.distance(means)
    with np.errstate(all="ignore"):
        sigmas = np.sqrt(np.einsum("ri,rij,rj->r", errors, spreads, errors)) / distances
        room = (goal.radius - distances) / sigmas
        if goal.within:  # it lies within each state's half-width too
            deviations = np.sqrt(spreads.diagonal(axis1=1, axis2=2))
            room = ((goal.half_widths - np.abs(errors)) / deviations).min(axis=1)
        ruled_out = ndtr(room) < wanted - _SAMPLING
    for run in np.flatnonzero(~ruled_out & np.isfinite(distances + spreads.sum(axis=(1, 2)))):
        sure[run] = goal_probability(goal, means[run], covariances[run]) > wanted
    return sure


def return_step(goal: Goal, plan: Plan) -> int:
    """The step at which a plan that leaves the goal last comes back to it, or 0 if it has none."""
    inside = goal.distance(plan.states) <= RIM * goal.radius
    entries = np.flatnonzero(inside[1:] & ~inside[:-1]) + 1
    return int(entries[-1]) if len(entries) and inside[: entries[-1]].any() else 0
