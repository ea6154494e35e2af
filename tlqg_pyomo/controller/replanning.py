"""What a replan starts from, over how many steps it is tried, and whether it is taken up."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from tlqg_pyomo.controller.outlook import allowed_failures, staying, tracking
from tlqg_pyomo.display import shortened
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.arrival import promises_goal
from tlqg_pyomo.features.goal.check import asked_of_goal
from tlqg_pyomo.scenario.types import Scenario

_REPLAN_SECONDS = 10.0
_NEW_TASK_SECONDS = 60.0  # its plan may need a new route, a longer model and several horizons
_FEWEST_SAMPLES = 256  # for comparing two plans
_FAILED_SAMPLES = 50  # that a requirement is to have, if it fails just as often as it may
_GOAL_SAMPLES = 2048
_GOAL_ERROR = 0.01  # to which so many samples tell the goal's chance


class Declined(PlanningError):
    """A plan was found, but the robot does better without it."""


class Reply(NamedTuple):
    """What came of a request: a plan, or else why it has failed or is declined."""

    cause: str  # as in `Replan`
    asked: int  # the step of the run at which it was made
    begins: int  # the step that the plan starts from
    plan: Plan | None = None
    failure: str = ""
    declined: str = ""
    stops: bool = False  # whether the robot must stop, as no plan keeps within a risk budget
    room: Array = np.empty(0)  # (K + 1,): how far the robot may be off each step, and still join it
    lost: bool = False  # whether the background's worker has failed, and not the replan


@dataclass(frozen=True)
class Replan:
    """One entry of a Controller's `replans`."""

    step: int
    cause: str  # "drift", "aim", "stop", "horizon", "asked", "update" or "scenario"
    failure: str  # empty if a plan was found
    declined: str = ""  # why that plan was not taken up; empty if it was

    @property
    def outcome(self) -> str:
        """One of "taken", "declined" and "failed"."""
        return "failed" if self.failure else "declined" if self.declined else "taken"

    def __repr__(self) -> str:
        result = ": ".join(filter(None, (self.outcome, shortened(self.failure or self.declined))))
        return f"<Replan at step {self.step} for {self.cause}, {result}>"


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
    """The number of steps before a plan's end at which the Controller aims at the goal's centre."""
    return max(3, math.ceil(scenario.horizon / 6))


def lengthened(scenario: Scenario, steps: int) -> Scenario:
    """`scenario` with a horizon of at least `steps`. A default `max_steps` grows with it."""
    if steps <= scenario.horizon:
        return scenario
    longer = scenario.lasting(steps)
    most = longer.execution.max_steps
    if not scenario.source["execution"].get("max_steps").given:
        most = most * steps // scenario.horizon
    return longer.restated({"horizon": steps}, execution=replace(longer.execution, max_steps=most))


def chosen(scenario: Scenario, request: Request, plans: Iterator[Plan]) -> Plan:
    """The plan to take up, of those that were found for one horizon after another.

    That is the first. When no steps are left of the current plan, it must also end sure enough of
    the goal; if none does, it is the longest. An `optional` request may raise Declined.
    """
    if request.steps > 0 or request.new_task:
        found = next(plans)
        if request.optional:
            _check_no_worse(scenario, request, found)
    elif request.optional:
        found = _worth_going_on(scenario, request, plans)
    else:
        for found in plans:
            if promises_goal(scenario, found):
                break
    return found


def _check_no_worse(scenario: Scenario, request: Request, found: Plan) -> None:
    """Raises Declined if `found` keeps a probability less well than the current plan would."""
    if not (allowed := allowed_failures(scenario)):
        return
    rarest = min((share for one, share in allowed.items() if not one.is_risk), default=1)
    samples = max(_FEWEST_SAMPLES, int(_FAILED_SAMPLES / rarest))
    kept = tracking(scenario, request, request.plan, request.progress, samples)
    if name := tracking(scenario, request, found, 0, samples).worse_than(kept):
        raise Declined(f"kept the current plan: the new one is more likely to violate {name}")


def _worth_going_on(scenario: Scenario, now: Request, plans: Iterable[Plan]) -> Plan:
    """After the plan's end: the first of `plans` that promises the goal, or else the surest.

    Raises Declined if none makes the robot surer of the goal than it is, or only at too much risk.
    """
    wanted = scenario.execution.goal_probability
    last_try = scenario.horizon + final_approach(scenario)
    surest = here = staying(scenario, now, _GOAL_SAMPLES)
    best, why_not = None, "no further plan would make it surer"
    for plan in plans:
        promising = promises_goal(scenario, plan)
        if promising and not allowed_failures(scenario):
            return plan
        outlook = tracking(scenario, now, plan, 0, _GOAL_SAMPLES)
        if asked := asked_of_goal(scenario):  # which a trip at full speed may miss, unlike its plan
            promising &= outlook.in_goal >= asked - _GOAL_ERROR
        # A plan that all but promises the goal often gets there, so it is worth a few steps.
        soon = now.elapsed - now.uncounted + len(plan.controls) <= last_try
        promising |= soon and outlook.in_goal > max(wanted - _GOAL_ERROR, here.in_goal)
        if not (promising or outlook.surer_than(surest)):
            continue
        if name := outlook.worse_than(here, gain=(outlook.in_goal - here.in_goal) / (1 - wanted)):
            why_not = f"going on would put {name} at risk"
        elif promising:
            return plan
        else:
            best, surest = plan, outlook
    if best is None:
        raise Declined(why_not)
    return best
