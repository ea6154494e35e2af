"""The check by driving: whether a plan's probabilities hold for robots that really track it.

The margins in the model rest on Gaussians and on a linear closed loop. A robot whose controls
saturate, or whose errors have heavy tails, does worse. So a plan is driven before it is returned.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.trial import Trial
from tlqg_pyomo.execution.validation import full_runs
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirement import Requirement
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a check by driving found. It has no trial if no requirement needed one."""

    trial: Trial | None
    rates: Mapping[Requirement, Rate]

    @property
    def failed(self) -> dict[Requirement, Rate]:
        return {requirement: rate for requirement, rate in self.rates.items() if not rate.holds}

    @property
    def shortfall(self) -> float:
        """The sum of the shares of runs that failed beyond what was allowed."""
        return sum(rate.failures / rate.runs - rate.allowed for rate in self.failed.values())

    def caution(self, before: Mapping[str, Term], overshoot: float) -> dict[str, Term]:
        """The `Stage.caution` for a solve that is to mend the plan, whose own was `before`."""
        assert self.trial
        return {**before} | {
            one.name: one.caution_after(self.trial, before.get(one.name), overshoot)
            for one in self.failed
        }

    def __str__(self) -> str:
        words = []
        for requirement, rate in self.failed.items():
            assert self.trial
            words += [_unmet(rate), requirement.failure_cause(self.trial.states)]
        return "; ".join(filter(None, words))


def _unmet(rate: Rate) -> str:
    verb = "met" if rate.failures > rate.allowed * rate.runs else "confirmed"
    asked, best = ("the budget", "least risk") if rate.is_risk else ("a probability", "most")
    return (
        f"{rate.name}: {asked} of {rate.asked:g} cannot be {verb} when the plan is driven; "
        f"the {best} found is {rate}"
    )


def drive(problem: Problem, path: Trajectory, thorough: bool = False) -> Verdict:
    """Judge `path` on each requirement that has a probability.

    Unless `thorough`, a small trial comes first, which a plan with room to spare passes.
    """
    asked = {one: one.allowed_failures(path) for one in problem.requirements}
    allowed = {one: share for one, share in asked.items() if share}
    verdict, plan = Verdict(None, {}), Plan(problem.scenario, path, "", "")
    for runs in _sizes(problem.scenario, [*allowed.values()])[-1 if thorough else 0 :]:
        trial = Trial(plan, runs)
        verdict = Verdict(trial, {one: one.rate(trial) for one in allowed})
        if all(rate.confirmed for rate in verdict.rates.values()):
            break
    return verdict


def _sizes(scenario: Scenario, allowed: list[float]) -> list[int]:
    """The runs of the small trial and of the full one, for these allowed shares of failures."""
    if not allowed:
        return []
    full = full_runs(scenario, min(allowed))
    small = max(scenario.search.first_runs, math.ceil(6 / min(allowed)))
    return [small, full] if 2 * small <= full else [full]
