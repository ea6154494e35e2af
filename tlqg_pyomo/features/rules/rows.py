"""The scenario's own constraints and cost terms.

Each is stated at its own steps. A replan of another length needs it at other steps of the model, so
before the first replan it grows to cover them all. After that, steps are only switched on and off.
"""

from collections.abc import Collection, Iterable

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import CONTEXT, Term
from tlqg_pyomo.features.rules.spec import Rule, constraints_of, cost_terms_of
from tlqg_pyomo.model.algebra.expressions import Component
from tlqg_pyomo.model.algebra.terms import ExpressionWriter
from tlqg_pyomo.model.part import Part, Window
from tlqg_pyomo.model.problem import Problem

# The names of components that a model may gain later, and which a user's rule must leave free.
_RESERVED = {"separation", "obstacle_side", "nearby", "shifted", "relaxation", "give", "dt_nearby"}
_RESERVED |= {"true_spread", "feedback_gain", "closed_loop", "chance_weight", "chance_shortfall"}


class OwnRule(Part):
    """A formula from the scenario's `constraints` or `cost.terms`, which applies at some steps."""

    follows_the_run = True

    def __init__(self, problem: Problem, rule: Rule, name: str, component_name: str) -> None:
        super().__init__(problem, name, component_name)
        self._rule_name, self._is_term = rule.name, not rule.sign
        self._write = ExpressionWriter(rule.sides, self.model.term)
        self._entries = problem.P.layout.places[*rule.entries.T]  # among a step's members of P
        self.stated: list[int] = []  # the steps at which the model has it
        self.dropped: set[int] = set()  # its own steps, at which the user has switched it off

    @property
    def rule(self) -> Rule:
        """As `problem.scenario` has it, with the present values of the parameters."""
        scenario = self.problem.scenario
        rules = cost_terms_of(scenario) if self._is_term else constraints_of(scenario)
        return next(rule for rule in rules if rule.name == self._rule_name)

    def state_at(self, steps: Iterable[int]) -> None:
        """Add it to the model at these steps."""
        raise NotImplementedError

    def grow(self) -> None:
        """State it at every step of the model, and note at which the user has switched it off."""
        self.state_at(sorted({*self.model.steps} - {*self.stated}))

    def apply_at(self, steps: Collection[int]) -> None:
        """Switch it on at these steps of the model, and off at the others. Call `grow` first."""
        raise NotImplementedError

    def restrict(self, window: Window) -> None:
        request = window.request
        steps = self.rule.steps_after(request.elapsed, request.elapsed + request.steps)
        self.apply_at({t + window.shift for t in steps if t not in self.dropped})

    def _sides(self, t: int) -> list[Term]:
        """The left and right side of its formula at a step."""
        problem, rule = self.problem, self.rule
        covariances = [self.model.P[t, *problem.P.layout.keys[i]] for i in self._entries]
        inputs = [*problem.x[t], *problem.u[t - 1], *covariances]
        if problem.P.is_variable:
            for state in sorted(rule.roots):
                self.model.P[t, state, state].setlb(0.0)  # the rule takes this variance's root
        if self._write.tape.contextual:
            inputs += [self.model.step_context[t, key] for key in CONTEXT]
        return self._write(inputs, rule.sign + rule.name, t)


class OwnCost(OwnRule):
    """An entry of `cost.terms`. It has no rows."""

    def __init__(self, problem: Problem, rule: Rule) -> None:
        super().__init__(problem, rule, f"cost.terms.{rule.name}", "")
        self._terms: dict[int, Term] = {}
        self._switches: Component | None = None

    def state_at(self, steps: Iterable[int]) -> None:
        self._terms |= {t: self._sides(t)[0] for t in steps}
        self.stated = list(self._terms)

    def grow(self) -> None:
        if len(self.stated) < len(self.model.steps):
            super().grow()
            self._switches = pyo.Param(self.model.steps, initialize=1.0, mutable=True)
            number = self.problem.parts.index(self)
            self.model.scenario_data.add_component(f"term_{number}_counts", self._switches)

    def apply_at(self, steps: Collection[int]) -> None:
        if self._switches is not None:
            for t, switch in self._switches.items():
                switch.value = float(t in steps)

    def cost(self) -> list[Term]:
        if self._switches is None:
            return list(self._terms.values())
        # Not a product with the switch, since the formula may be undefined where it does not count.
        return [pyo.Expr_if(self._switches[t] >= 1, term, 0.0) for t, term in self._terms.items()]


class OwnConstraint(OwnRule):
    """An entry of `constraints`. A soft one may be broken, at a price."""

    def __init__(self, problem: Problem, rule: Rule) -> None:
        model, name = problem.model, rule.name
        while hasattr(model, name) or name in _RESERVED or not name.isprintable():
            name = "own_" + "".join(filter(str.isprintable, name))
        super().__init__(problem, rule, rule.name, name)
        steps = pyo.Set(initialize=rule.steps(len(model.steps)))
        surely = f", with probability {rule.chance.probability:g}" if rule.chance else ""
        model.add_component(name, pyo.Constraint(steps, doc=rule.text + surely))
        if rule.soft and model.component("give") is None:
            doc = "by how much a soft constraint is broken"
            model.give = pyo.Var(pyo.Any, dense=False, initialize=0.0, doc=doc)

    def _margin(self, t: int) -> Term:
        """What the formula must hold by, at a step."""
        return 0

    def state_at(self, steps: Iterable[int]) -> None:
        rows, sign = self.model.component(self.component_name), self.rule.sign
        for t in steps:
            left, right = self._sides(t)
            left = left + (1 if sign == "<=" else -1) * self._margin(t)
            if self.rule.soft:
                left = left - self.model.give[t, self.name]
            if t not in rows.index_set():
                rows.index_set().add(t)
            rows[t] = {"<=": left <= right, ">=": left >= right, "==": left == right}[sign]
            self.stated.append(t)

    def grow(self) -> None:
        if self.active and (rows := self.constraint) is not None:
            self.dropped = {t for t in self.stated if t not in rows or not rows[t].active}
            self.stated = list(rows)
            super().grow()
            self.apply_at(self.stated)

    def apply_at(self, steps: Collection[int]) -> None:
        if self.active:
            for t, row in self.model.component(self.component_name).items():
                row.activate() if t in steps else row.deactivate()

    def cost(self) -> list[Term]:
        weight = self.rule.soft
        return [weight * self.model.give[t, self.name] ** 2 for t in self.stated if weight]
