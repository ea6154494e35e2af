"""An own constraint that the true state must meet with a probability."""

from itertools import product

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.execution.validation import Validation
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.chances.margin import ChanceMargin, passing_quantile, widened_factor
from tlqg_pyomo.features.rules.check import loop_indices, odds
from tlqg_pyomo.features.rules.rows import OwnConstraint
from tlqg_pyomo.features.rules.spec import Rule, constraints_of
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.system.rollout import Trajectory


class ChanceConstraint(ChanceMargin, OwnConstraint):
    """At each step, its formula holds by the margin sqrt(tr(C spread))."""

    managed, most_shortfall = ("chance_weight",), 1.0

    def __init__(self, problem: Problem, rule: Rule) -> None:
        assert rule.chance
        self._asked, scenario, model = rule.chance.probability, problem.scenario, problem.model
        numeric = next(one for one in constraints_of(scenario) if one.name == rule.name)
        reads = (numeric.chance or rule.chance).reads
        names = [scenario.loop_names[i] for i in loop_indices(scenario, reads)]
        self._pairs = list(product(names, repeat=2))
        if model.component("chance_weight") is None:
            doc = "C in a margin sqrt(tr(C spread)): z^2 times the constraint's squared slope"
            model.chance_weight = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, doc=doc)
            model.chance_shortfall = pyo.Var(pyo.Any, dense=False, bounds=(0, 0), initialize=0.0)
            model.chance_shortfall.doc = "share of a margin that a replan does without"
        super().__init__(problem, rule)

    def restate(self) -> None:
        steps, self.stated = self.stated, []
        self.state_at(steps)

    def _margin(self, t: int) -> Term:
        weights = self.model.chance_weight
        for pair in self._pairs:
            weights[self.name, t, *pair] = 0.0
        variance = sum(weights[self.name, t, *p] * self._variance(t, *p) for p in self._pairs)
        return (1 - self.model.chance_shortfall[self.name, t]) * pyo.sqrt(variance + 1e-40)

    def cost(self) -> list[Term]:
        shortfalls = (self.model.chance_shortfall[self.name, t] for t in self.stated)
        return [*super().cost(), *(self._shortfall_price * short for short in shortfalls)]

    def shortfalls(self) -> list[Member]:
        return [self.model.chance_shortfall[self.name, t] for t in self._active_steps()]

    def _active_steps(self) -> list[int]:
        rows = self.constraint
        return [] if rows is None else [t for t, row in rows.items() if row.active]

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        """`extra` is one share, or one for each step of the model."""
        scenario, loop = self.problem.scenario, self.problem.predict(path).averaged.loop
        first = scenario.horizon - len(path.controls)
        steps = [t for t in self._active_steps() if t > first]
        values = odds(scenario, self.rule, path, loop, [t - first for t in steps])[1]
        factors = np.broadcast_to(1 + extra, scenario.horizon)[[t - 1 for t in steps]]
        values *= factors[:, None, None] ** 2
        weights = (self.model.chance_weight[self.name, t, *p] for t in steps for p in self._pairs)
        return list(zip(weights, values.ravel().tolist()))

    def widened(self, runs: Validation, failed: Requirement, before: Term, more: float) -> Term:
        """(K,): each step's margin is widened to what the runs needed there."""
        assert self.rule.chance
        scenario, path = self.problem.scenario, runs.plan.path
        loop, steps = self.problem.predict(path).averaged.loop, range(1, len(path.states))
        within = loop_indices(scenario, self.rule.chance.reads)
        weights = odds(scenario, self.rule, path, loop, steps)[1]
        margins = np.sqrt((weights * loop.spread[1:, within][..., within]).sum(axis=(1, 2)))
        planned = failed.violation(Paths.of(path))[0, 1:]
        simulated = passing_quantile(runs.violation(failed)[:, 1:].T, 1 - self._asked)
        with np.errstate(all="ignore"):
            needed = (simulated - planned) / margins
            return widened_factor(before, needed, simulated / margins, more)
