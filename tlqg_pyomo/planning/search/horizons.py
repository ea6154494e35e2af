"""Trying more steps, for as long as they help: for `horizon: auto`, replans and new tasks."""

import math
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import replace

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.scenario.changes import long_enough_for
from tlqg_pyomo.scenario.load import MOST_STEPS
from tlqg_pyomo.scenario.types import Scenario

_LONGEST = 8  # times the estimated horizon


class Unmet(PlanningError):
    """The solver ran, but found no path that meets every requirement.

    `shortfall` says how near it came, and is infinite if that is not known. It is the sum of the
    scaled amounts by which requirements were missed. With `only_risk`, all were met but the
    collision budget, and it is the risk beyond that.
    """

    def __init__(self, message: str, shortfall: float = math.inf, only_risk: bool = False) -> None:
        super().__init__(message)
        self.shortfall, self.only_risk = shortfall, only_risk

    def may_close(self, before: PlanningError, times: float) -> bool:
        """Whether the shortfall would vanish if it fell as it did from `before`, `times` more."""
        if not isinstance(before, Unmet):
            return True
        if before.only_risk != self.only_risk:
            return self.only_risk
        return self.shortfall < times * (before.shortfall - self.shortfall)


def plans_over(
    horizons: Iterable[int], plan: Callable[[int], Plan], longest: int = MOST_STEPS
) -> Generator[Plan, None, None]:
    """The plan of each of these rising horizons that has one. Raises the last failure if none has.

    It ends when time is nearly up, or when a shortfall falls too slowly to vanish by `longest`.
    """
    failure, failed_at, found = PlanningError("no plan: there is no horizon to try"), 0, None
    for steps in horizons:
        try:
            found = plan(steps)
        except PlanningError as error:
            before, failure = failure, error
            times, failed_at = (longest - steps) / max(steps - failed_at, 1), steps
            if isinstance(error, Unmet) and not error.may_close(before, times):
                break
            if deadline.left() < deadline.SPARE * deadline.allowed():
                break
        else:
            yield found
    if found is None:
        raise failure


def with_more_steps(scenario: Scenario, failure: Unmet, plan: Callable[[Scenario], Plan]) -> Plan:
    """A plan over a longer horizon than the one that ended in `failure`. Raises PlanningError.

    The horizon is doubled. Each is tried from one first guess alone, so that a problem that has no
    plan at all fails soon. The first that gives a plan is then searched in full.
    """
    first, one_guess = scenario.horizon, replace(scenario.search, retries=0)
    most, longer = min(_LONGEST * first, MOST_STEPS), scenario

    def from_one_guess(steps: int) -> Plan:
        nonlocal longer
        if steps == first:
            raise failure
        longer = long_enough_for(scenario, steps)
        return plan(replace(longer, starts=1, search=one_guess))

    doubled = sorted({min(first << times, most) for times in range(_LONGEST.bit_length())})
    with suppress(PlanningError, ScenarioError):  # the latter if too large for the formulation
        found = next(plans_over(doubled, from_one_guess, most))
        with suppress(PlanningError):
            return plan(longer)
        return replace(found, scenario=longer, planner=None)
    tried = f", and up to {longer.horizon} gave no plan either" if longer is not scenario else ""
    raise PlanningError(f"{failure}\nThe horizon auto came to {first} steps{tried}.") from None
