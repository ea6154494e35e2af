"""An own constraint that the true state must meet with a probability."""

from itertools import product

import pyomo.environ as pyo

from tlqg_pyomo.execution.chances import odds, places
from tlqg_pyomo.model.chances.margin import Margin
from tlqg_pyomo.model.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirements.rules import OwnConstraint
from tlqg_pyomo.scenario.types import Rule
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Term


class ChanceConstraint(Margin, OwnConstraint):
    """At each step, its formula holds by the margin sqrt(tr(C spread))."""

    fitted = ("chance_weight",)

    def __init__(self, problem: Problem, rule: Rule) -> None:
        assert rule.chance
        self._asked, scenario, model = rule.chance.probability, problem.scenario, problem.model
        names = [scenario.loop_names[i] for i in places(scenario, rule.chance.reads)]
        self._pairs = list(product(names, repeat=2))
        if model.component("chance_weight") is None:
            model.chance_weight = pyo.Param(
                pyo.Any, mutable=True, within=pyo.Reals,
                doc="C in a margin sqrt(tr(C spread)): z^2 times the constraint's squared slope",
            )  # fmt: skip
            model.chance_shortfall = pyo.Var(
                pyo.Any, dense=False, bounds=(0, 0), initialize=0.0,
                doc="share of a margin that a replan does without",
            )  # fmt: skip
        OwnConstraint.__init__(self, problem, rule)

    def _description(self) -> str:
        return f"{self.rule.text}, with probability {self._asked:g}"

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
        return [*super().cost(), *(self._shortfall_price() * short for short in shortfalls)]

    def shortfalls(self) -> list[tuple[Member, float | None]]:
        return [(self.model.chance_shortfall[self.name, t], 1.0) for t in self._active_steps()]

    def _active_steps(self) -> list[int]:
        rows = self.constraint
        return [] if rows is None else [t for t, row in rows.items() if row.active]

    def _weights(self, path: Trajectory, extra: float) -> list[tuple[Member, float]]:
        scenario, loop = self.problem.scenario, self.problem.predict(path).loop
        first = scenario.horizon - len(path.controls)
        steps = [t for t in self._active_steps() if t > first]
        values = odds(scenario, self.rule, path, loop, [t - first for t in steps])[1]
        weights = (self.model.chance_weight[self.name, t, *p] for t in steps for p in self._pairs)
        return list(zip(weights, (values.ravel() * (1 + extra) ** 2).tolist()))

    def _probabilities(self, path: Trajectory) -> tuple[float, float]:
        had = self.problem.predict(path).probabilities[self.name].min()
        return 0.0 if self.rule.soft else self._asked, had
