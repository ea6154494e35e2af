"""What a replan starts from, and over how many steps it is tried."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.tracking import control_for
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import along
from tlqg_pyomo.system.tape import Array

_SECONDS = 10.0  # for a replan, unless the scenario says


@dataclass(frozen=True, eq=False)
class Request:
    """What a replan starts from."""

    mean: Array
    covariance: Array
    control: Array  # the last one applied
    elapsed: int  # steps driven since the run began
    steps: int  # steps to plan
    plan: Plan  # the plan in force
    progress: int  # steps driven along it
    new_task: bool = False  # whether `plan` was made for another scenario, and so may mislead


@dataclass(frozen=True)
class Replan:
    step: int
    cause: str  # "drift", "aim", "horizon" or "asked"
    failure: str  # empty if it gave a new plan


class Replanner(Protocol):
    def prepare(self) -> None:
        """Do the work that is needed only once, such as building the model."""

    def __call__(self, request: Request) -> Plan:
        """Raises PlanningError if there is no plan of just that many steps."""


def budget(scenario: Scenario) -> float:
    return scenario.execution.replan_seconds or _SECONDS


def final_approach(scenario: Scenario) -> int:
    """Its number of steps."""
    return max(3, -(-scenario.horizon // 6))


def promises_goal(scenario: Scenario, plan: Plan) -> bool:
    """Whether the belief that a plan ends with would end the run."""
    chance = goal_probability(scenario.goal, plan.states[-1], plan.covariances[-1])
    return chance > scenario.execution.goal_probability


def _horizons(scenario: Scenario, request: Request) -> list[int]:
    """The numbers of steps to try, in order."""
    K, short, rules, left = (
        scenario.horizon,
        final_approach(scenario),
        scenario.execution,
        request.steps,
    )
    if rules.replanning == "paper":
        return [K]
    if left > 0:
        return sorted({min(K, steps) for steps in (left, left + short, 2 * left + 3 * short)})
    most = min(K, max(1, rules.max_steps - request.elapsed))
    return sorted({min(most, steps) for steps in (1, short, 2 * short, 4 * short, K)})


def replan(scenario: Scenario, replanner: Replanner, request: Request) -> Plan:
    """Keep to the request's steps, which are those left, if they will do. Raises PlanningError.

    Past the plan's end, take the fewest steps that promise the goal, or else the most.
    """
    replanner.prepare()
    failure, found = "", None
    with deadline.within(seconds := budget(scenario)):
        for steps in _horizons(scenario, request):
            try:
                found = replanner(replace(request, steps=steps))
            except PlanningError as error:
                failure = str(error)
                if deadline.left() < deadline.SPARE * seconds:
                    failure = f"none was found in the {seconds:g} s of execution.replan_seconds"
                    break
                continue
            if request.steps > 0 or promises_goal(scenario, found):
                break
    if found is None:
        raise PlanningError(failure)
    return found


def foreseen(scenario: Scenario, request: Request, steps: int) -> Request:
    """The request as it will stand after some more steps along the plan, without noise."""
    system = scenario.system.starting(request.elapsed * scenario.dt)
    states, controls = [request.mean], [request.control]
    for t, time in enumerate(system.times(steps)[:-1], request.progress):
        controls.append(control_for(scenario, request.plan, t, states[-1], controls[-1]))
        states.append(system.when(time).f(states[-1], controls[-1]))
    path = along(system, np.array(states), np.array(controls[1:]), request.covariance)
    later = request.elapsed + steps, request.steps - steps, request.plan, request.progress + steps
    return Request(states[-1], path.covariances[-1], controls[-1], *later, request.new_task)
