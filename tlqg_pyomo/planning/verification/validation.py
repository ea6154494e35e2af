"""Monte Carlo validation: whether a plan's probabilities hold for robots that really track it.

The margins in the model rest on Gaussians and on a linear closed loop. A robot whose controls
saturate, or whose errors have heavy tails, does worse. So each plan is simulated first.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.requirement import Requirement, requirements_of
from tlqg_pyomo.execution.validation import Validation, full_runs
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.part import margins
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def has_probabilities(scenario: Scenario) -> bool:
    return any(requirement.probability for requirement in requirements_of(scenario))


def in_force(problem: Problem) -> list[Requirement]:
    """The scenario's hard requirements, but for those that are deactivated in the model."""
    off = {part.name for part in problem.parts if not part.active}
    off |= {part.name for part in problem.parts if off.intersection(part.off_with)}
    off |= {margin.validated_as for margin in margins(problem) if not margin.active}
    return [one for one in requirements_of(problem.scenario) if not (one.soft or one.name in off)]


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a validation found. It has no runs if no requirement has a probability."""

    runs: Validation | None
    rates: Mapping[Requirement, Rate]

    @property
    def failed(self) -> dict[Requirement, Rate]:
        return {requirement: rate for requirement, rate in self.rates.items() if not rate.holds}

    @property
    def shortfall(self) -> float:
        """The sum of the shares of runs that failed beyond what was allowed."""
        return sum(rate.failures / rate.runs - rate.allowed for rate in self.failed.values())

    def widening(
        self, problem: Problem, before: Mapping[str, Term], more: float
    ) -> dict[str, Term]:
        """The `Stage.widening` with which to solve the plan again, whose own was `before`."""
        assert self.runs
        return {**before} | {
            margin.name: margin.widened(self.runs, failed, before.get(margin.name), more)
            for failed in self.failed
            for margin in margins(problem)
            if margin.validated_as == failed.name
        }

    def __str__(self) -> str:
        words = []
        for requirement, rate in self.failed.items():
            assert self.runs
            words += [_unmet(rate), requirement.failure_cause(self.runs.paths)]
        return "; ".join(filter(None, words))


def _unmet(rate: Rate) -> str:
    verb = "met" if rate.failures > rate.allowed * rate.runs else "confirmed"
    asked, best = ("the budget", "least risk") if rate.is_risk else ("a probability", "most")
    return (
        f"{rate.name}: {asked} of {rate.asked:g} cannot be {verb} when the plan is simulated; "
        f"the {best} found is {rate}"
    )


def validate(problem: Problem, path: Trajectory, thorough: bool = False) -> Verdict:
    """Judge `path` on each requirement that has a probability.

    Unless `thorough`, a small batch comes first, which a plan with room to spare passes. Even a
    plan with next to no predicted risk is simulated, since saturation can add any.
    """
    steps = {one.name: _steps(problem, one) for one in in_force(problem) if one.probability}
    steps = {name: some for name, some in steps.items() if some != []}
    verdict, plan = Verdict(None, {}), Plan(problem.scenario, path, "", "")
    allowed = [1 - (one.probability or 0) for one in in_force(problem) if one.name in steps]
    if not allowed:
        return verdict
    for count in _sizes(problem.scenario, min(allowed), thorough):
        runs = Validation(plan, count)
        judged = (one for one in runs.requirements if one.name in steps)
        verdict = Verdict(runs, {one: runs.rate(one, steps[one.name]) for one in judged})
        if all(rate.confirmed for rate in verdict.rates.values()):
            break
    return verdict


def _steps(problem: Problem, requirement: Requirement) -> list[int] | None:
    """The steps at which the user has left it switched on. None stands for all of its own."""
    part = problem.part(requirement.name)
    if requirement.joint or not part or part.constraint is None:
        return None
    return [part.step_of(row) for row in part.constraint.values() if row.active]


def _sizes(scenario: Scenario, allowed: float, thorough: bool) -> list[int]:
    """The numbers of runs to try in turn, if the share `allowed` of them may fail."""
    allowed = float(f"{allowed:.9g}")
    full = full_runs(scenario, allowed)
    small = max(scenario.search.first_runs, math.ceil(6 / allowed))
    return [full] if thorough or 2 * small > full else [small, full]


def shortcomings(problem: Problem, path: Trajectory) -> str:
    """In words, the probabilities that `path` is predicted to fall short of."""
    words, prediction = [], problem.predict(path)
    for one in in_force(problem):
        if not one.probability or one.is_risk:
            continue
        if (had := one.chance(prediction)) < one.probability:
            words.append(
                f"{one.name}: a probability of {one.probability:g} cannot be met; the most found "
                f"is {math.floor(1000 * had) / 1000:g}"
            )
            runs = Validation(
                Plan(problem.scenario, path, "", ""), problem.scenario.search.first_runs
            )
            words.append(one.failure_cause(runs.paths))
    return "; ".join(filter(None, words))
