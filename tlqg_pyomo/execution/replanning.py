"""What a replan starts from, and over how many steps it is tried."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.arrival import promises_goal
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.tape import Array

_REPLAN_SECONDS = 10.0
_NEW_TASK_SECONDS = 60.0  # its plan may need a new route, a longer model and several horizons


@dataclass(frozen=True, eq=False)
class Request:
    """What a replan starts from, and how long its plan is to be."""

    mean: Array  # (nx,)
    covariance: Array  # (nx, nx)
    control: Array  # (nu,): the last one applied
    elapsed: int  # steps driven since the run began
    steps: int  # steps to plan. For `replan`, those to try first, or at most 0 if it is to choose
    plan: Plan  # the plan in force
    progress: int  # steps driven along it
    new_task: bool = False  # whether `plan` was made for another scenario, and so may mislead
    horizon: int | None = None  # for a new task: the number of steps that the user insists on
    uncounted: int = 0  # how many of the elapsed steps do not count towards `max_steps`


@dataclass(frozen=True)
class Replan:
    """One entry of a Controller's `replans`."""

    step: int
    cause: str  # "drift", "aim", "horizon", "asked", "update" or "scenario"
    failure: str  # empty if it gave a new plan


class Replanner(Protocol):
    """Solves the planning problem again, from the belief in a request."""

    def prepare(self) -> None:
        """Do the work that is needed only once, such as building the model."""

    def __call__(self, request: Request) -> Plan:
        """A plan of exactly `request.steps` steps. Raises PlanningError if there is none."""


def budget(scenario: Scenario, new_task: bool = False) -> float:
    """The seconds that one replan may take, over all the horizons that it tries."""
    return scenario.execution.replan_seconds or (_NEW_TASK_SECONDS if new_task else _REPLAN_SECONDS)


def final_approach(scenario: Scenario) -> int:
    """The number of steps before a plan's end at which the executor aims at the goal's centre."""
    return max(3, math.ceil(scenario.horizon / 6))


def lengthened(scenario: Scenario, steps: int) -> Scenario:
    """`scenario` with a horizon of at least `steps`. A default `max_steps` grows with it."""
    if steps <= scenario.horizon:
        return scenario
    longer = scenario.lasting(steps)
    given = scenario.source["execution"].mapping().items()
    most = longer.execution.max_steps
    if not any(key.strip().lower() == "max_steps" and e.value is not None for key, e in given):
        most = most * steps // scenario.horizon
    execution = replace(longer.execution, max_steps=most)
    return replace(longer, execution=execution, content={**scenario.content, "horizon": steps})


def _horizons(scenario: Scenario, request: Request) -> list[int]:
    """The numbers of steps to try, in order, when the task is unchanged."""
    K, short, left = scenario.horizon, final_approach(scenario), request.steps
    if scenario.execution.replanning == "paper":
        return [K]
    if left > 0:
        return sorted({min(K, steps) for steps in (left, left + short, 2 * left + 3 * short)})
    allowed = scenario.execution.max_steps - (request.elapsed - request.uncounted)
    most = min(K, max(1, allowed))
    return sorted({min(most, steps) for steps in (1, short, 2 * short, 4 * short, K)})


def replan(
    scenario: Scenario,
    replanner: Replanner,
    request: Request,
    horizons: Iterable[int] | None = None,
) -> Plan:
    """Try one horizon after another, within the time budget. Raises PlanningError.

    By default the first is `request.steps`, the steps left of the plan in force, and the first plan
    found is returned. When none are left, a plan must also end sure enough of the goal; if no plan
    does, the longest is returned.
    """
    replanner.prepare()
    failure, found = "", None
    with deadline.within(seconds := budget(scenario, request.new_task)):
        for steps in _horizons(scenario, request) if horizons is None else horizons:
            try:
                found = replanner(replace(request, steps=steps))
            except PlanningError as error:
                failure = str(error)
                if deadline.left() < deadline.SPARE * seconds:
                    failure = f"none was found in the {seconds:g} s of execution.replan_seconds"
                    break
                continue
            if request.steps > 0 or request.new_task or promises_goal(scenario, found):
                break
    if found is None:
        raise PlanningError(failure)
    return found
