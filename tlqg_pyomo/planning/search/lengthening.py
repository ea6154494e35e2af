"""`horizon: auto`, when its estimate gives no plan: trying more steps for as long as they help."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.planning.search.diagnosis import Unmet
from tlqg_pyomo.scenario.changes import long_enough_for
from tlqg_pyomo.scenario.load import MOST_STEPS
from tlqg_pyomo.scenario.types import Scenario

_LONGEST = 8  # times the estimated horizon


def with_more_steps(scenario: Scenario, failure: Unmet, plan: Callable[[Scenario], Plan]) -> Plan:
    """A plan over a longer horizon than the one that ended in `failure`. Raises PlanningError.

    The horizon is doubled. Each is tried from one first guess alone, so that a problem that has no
    plan at all fails soon. The first that gives a plan is then searched in full.
    """
    steps, last = scenario.horizon, failure
    most, one_guess = min(_LONGEST * steps, MOST_STEPS), replace(scenario.search, retries=0)
    with suppress(PlanningError, ScenarioError):  # out of time, or too large for the formulation
        while steps < most:
            longer = long_enough_for(scenario, min(2 * steps, most))
            try:
                found = plan(replace(longer, starts=1, search=one_guess))
            except Unmet as unmet:
                gained, steps = longer.horizon - steps, longer.horizon
                if not _may_close(last, unmet, (most - steps) / gained):
                    break
                last = unmet
                continue
            with suppress(PlanningError):
                return plan(longer)
            return replace(found, scenario=longer, planner=None)
    tried = f", and up to {steps} gave no plan either" if steps > scenario.horizon else ""
    raise PlanningError(
        f"{failure}\nThe horizon auto came to {scenario.horizon} steps{tried}."
    ) from None


def _may_close(before: Unmet, after: Unmet, times: float) -> bool:
    """Whether the shortfall would vanish if it fell as much again, so many more `times`."""
    if before.only_risk != after.only_risk:
        return after.only_risk
    return after.shortfall < times * (before.shortfall - after.shortfall)
