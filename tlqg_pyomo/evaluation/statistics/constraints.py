"""How often the true robot keeps each constraint of its scenario, step by step."""

from collections import Counter, defaultdict

import numpy as np

from tlqg_pyomo.evaluation.statistics.runs import Runs
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.rates import wilson_interval
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.types import Rule, Scenario

Breaches = dict[str, list[int]]  # of one run: the steps at which it broke each constraint, if any
_STATE_LIMITS = "state_limits"
# A plan rides a bound only as exactly as its solver did. So an excess counts from this share of the
# range that the constrained quantity covers along the plan.
_ROUNDING = 1e-5


def _rules(scenario: Scenario) -> list[Rule]:
    return [rule for rule in scenario.constraints if rule.name not in scenario.disabled]


def breaches(runs: Runs, plan: Plan) -> list[Breaches]:
    """Each run's breaches of the scenario's own constraints and of its state limits.

    Steps that count from the end count from the run's own end. If all of a constraint's steps do,
    they are numbered as if the run had been as long as its first `plan`.
    """
    scenario, found = runs.scenario, [Breaches() for _ in runs.states]

    def note(name: str, steps: range, broken: Array) -> None:
        for run, at in np.argwhere(broken).tolist():
            found[run].setdefault(name, []).append(steps[at])

    for rule in _rules(scenario):
        if not (steps := rule.steps_after(0, runs.steps)):
            continue
        t = np.array(steps)
        at = runs.states[:, t], runs.controls[:, t - 1], runs.covariances[:, t]
        shift = len(plan.controls) - runs.steps if max(rule.first, rule.last) < 0 else 0
        kept = rule.excess(scenario.dt * (t - 1), *at) <= _tolerance(rule, plan)  # False for NaN
        note(rule.name, range(steps.start + shift, steps.stop + shift), ~kept)
    (low, high), x = scenario.limits.states, runs.states[:, 1:]
    outside = np.maximum(low - x, x - high) > _ROUNDING * np.ptp(plan.states, axis=0)
    note(_STATE_LIMITS, range(1, runs.steps + 1), outside.any(axis=-1))
    return found


def _tolerance(rule: Rule, plan: Plan) -> float:
    """The excess up to which a rule counts as kept. One with a probability has a margin instead."""
    if rule.chance:
        return 0.0
    planned = rule.excess(
        plan.path.times[:-1], plan.states[1:], plan.controls, plan.covariances[1:]
    )
    planned = planned[np.isfinite(planned)]
    return _ROUNDING * float(np.ptp(planned)) if planned.size else 0.0


class BreachCounts:
    """Running totals of the breaches in one planner's runs."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self._scenario, self._plan = scenario, plan
        self._by_step: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._ever: Counter[str] = Counter()

    def add(self, run: Breaches) -> None:
        for name, steps in run.items():
            self._by_step[name].update(steps)
            self._ever[name] += 1

    def summary(self, runs: int) -> dict[str, Json]:
        """The `constraints` of `summary.json`, after so many runs."""
        K, figures = len(self._plan.controls), {}
        for rule in _rules(self._scenario) if runs else ():
            if steps := {*rule.steps_after(0, K), *self._by_step[rule.name]}:
                asked = rule.chance.probability if rule.chance else None
                figures[rule.name] = self._figures(rule.name, steps, runs, asked, self._odds(rule))
        if runs and np.isfinite(self._scenario.limits.states).any():
            steps = {*range(1, K + 1), *self._by_step[_STATE_LIMITS]}
            figures[_STATE_LIMITS] = self._figures(_STATE_LIMITS, steps, runs, None, {})
        return figures

    def _odds(self, rule: Rule) -> dict[int, float]:
        """The plan's own prediction for a rule, by step; empty if it makes none."""
        plan = self._plan
        for own in plan.scenario.constraints:
            if own.chance and (own.name, own.text) == (rule.name, rule.text):
                chances = plan.prediction.probabilities[own.name]
                return dict(zip(own.steps(len(plan.controls)), chances))
        return {}

    def _figures(
        self, name: str, among: set[int], runs: int, asked: float | None, odds: dict[int, float]
    ) -> dict[str, Json]:
        steps = sorted(among)
        kept = np.array([runs - self._by_step[name][t] for t in steps])
        return {
            "asked": asked,
            "runs": runs,
            "steps": steps,
            "held": kept / runs,
            "intervals": [wilson_interval(count, runs) for count in kept],
            "predicted": [odds.get(t) for t in steps],
            "worst_step": steps[kept.argmin()],
            "held_throughout": 1 - self._ever[name] / runs,
        }
