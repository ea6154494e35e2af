"""What all formulations share: the cost, the goal, the limits and the scenario's own rules."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.formulations.parts import at
from tlqg_pyomo.planning.terms import PYOMO, Stamp
from tlqg_pyomo.scenario.types import Rule, Scenario
from tlqg_pyomo.system.tape import Array

SQUARED = ("goal", "control_norm")  # stated on squares, and reported on their roots
_RESERVED = ("separation", "obstacle_side", "nearby", "shifted", "relaxation")  # added by a solve


def add_cost(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    layout, times = model.P.layout, PYOMO["mul"]
    Wx = layout.stored(scenario.uncertainty_weights * (2 - np.eye(len(layout.rows)))).tolist()
    model.uncertainty = pyo.Expression(
        model.steps,
        doc="tr(Wx P[t])",
        rule={
            t: _total(times(w, p) for w, p in zip(Wx[t - 1], at(model.P, t)[1]) if w)
            for t in model.steps
        },
    )
    pairs = list(zip(*np.nonzero(np.triu(scenario.control_weights.any(axis=0)))))
    Wu = (scenario.control_weights * (2 - np.eye(len(scenario.robot.controls)))).tolist()

    def effort(t: int) -> Any:
        u = at(model.u, t - 1)[1]
        return _total(times(Wu[t - 1][i][j], times(u[i], u[j])) for i, j in pairs)

    model.effort = pyo.Expression(
        model.steps, doc="u[t-1]' Wu u[t-1]", rule={t: effort(t) for t in model.steps}
    )
    model.uncertainty_weight = pyo.Param(initialize=1.0, mutable=True, doc="multiplies Wx")
    model.effort_weight = pyo.Param(initialize=1.0, mutable=True, doc="multiplies Wu")
    model.own_cost = pyo.Expression(expr=0.0, doc="the scenario's cost terms and soft constraints")
    model.obstacle_cost = pyo.Expression(expr=0.0, doc="the barrier, or a risk over its budget")
    model.cost = pyo.Objective(
        doc="uncertainty and effort, summed over the steps, with own_cost and obstacle_cost",
        expr=model.uncertainty_weight * _total(model.uncertainty.values())
        + model.effort_weight * _total(model.effort.values())
        + model.own_cost
        + model.obstacle_cost,
    )


def _total(terms: Iterable[Any]) -> Any:
    listed = list(terms)
    return pyo.expr.SumExpression(listed) if listed else 0.0


def add_goal(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    goal, K = scenario.goal, scenario.horizon
    names = [scenario.robot.states[i] for i in goal.index]
    model.target = pyo.Param(
        names,
        initialize=0.0,
        mutable=True,
        doc="the goal, with angles in the turn nearest the guess",
    )
    if goal.radius == 0:
        exact = {(K, name): model.x[K, name] == model.target[name] for name in names}
        model.goal = pyo.Constraint(list(exact), rule=exact, doc="x[K] = goal")
        return
    model.goal_radius = pyo.Param(initialize=goal.radius, mutable=True)
    miss = sum((model.x[K, name] - model.target[name]) ** 2 for name in names)
    model.goal = pyo.Constraint(
        expr=miss <= model.goal_radius**2, doc="|x[K] - goal|^2 <= radius^2"
    )
    model.scaling_factor[model.goal] = goal.radius**-2


def add_limits(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    limits = scenario.declared_limits
    if np.isfinite(norm := limits.control_norm):
        squares = {
            t: _total(PYOMO["mul"](u, u) for u in at(model.u, t - 1)[1]) for t in model.steps
        }
        rule = {t: total <= norm**2 for t, total in squares.items()}
        model.control_norm = pyo.Constraint(
            model.steps, rule=rule, doc="|u[t-1]|^2 <= control_norm^2"
        )
        model.scaling_factor.update((row, norm**-2) for row in model.control_norm.values())
    _add_box(model, "control_limits", "low <= u[t-1] <= high", model.u, 1, limits.controls)
    _add_box(model, "state_limits", "low <= x[t] <= high", model.x, 0, limits.states)


def _add_box(
    model: pyo.ConcreteModel, name: str, doc: str, family: Any, lag: int, box: Array
) -> None:
    ends = np.where(np.isfinite(box), box, np.array(None)).T.tolist()
    limited = [(key, *pair) for key, pair in zip(family.layout.rows, ends) if pair != [None, None]]
    rows = {
        (t, key): (low, family[t - lag, key], high)
        for t in model.steps
        for key, low, high in limited
    }
    if rows:
        model.add_component(name, pyo.Constraint(list(rows), rule=rows, doc=doc))
        size = model.setting.scales.size
        model.scaling_factor.update(
            (row, 1 / size[key]) for (_, key), row in model.component(name).items()
        )


def add_rules(
    block: Any, scenario: Scenario, steps: Callable[[Rule], Iterable[int]]
) -> tuple[dict[str, str], Any]:
    """Put the scenario's own constraints on `block`, each at its `steps`.

    Returns the component's name for each, and the cost of the own terms and soft constraints.
    """
    model, components, cost = block.model(), {}, []
    soft = [(t, rule.name) for rule in scenario.constraints if rule.soft for t in steps(rule)]
    if soft:
        block.give = pyo.Var(soft, initialize=0.0, doc="by how much a soft constraint is broken")

    def sides(rule: Rule) -> dict[int, list[Any]]:
        nx, nu = len(scenario.robot.states), len(scenario.robot.controls)
        stamp, label = Stamp(rule.sides, nx + nu + nx * nx, block.term), rule.sign + rule.name
        order = model.P.layout.whole(np.arange(len(model.P.layout.keys))).ravel()
        return {
            t: stamp(
                [
                    *at(model.x, t)[1],
                    *at(model.u, t - 1)[1],
                    *(at(model.P, t)[1][i] for i in order),
                ],
                label,
                t,
            )
            for t in steps(rule)
        }

    for rule in scenario.cost_terms:
        cost += [term for term, _ in sides(rule).values()]
    for rule in scenario.constraints:
        rows = {}
        for t, (left, right) in sides(rule).items():
            if rule.soft:
                left = left - block.give[t, rule.name]
                cost.append(rule.soft * block.give[t, rule.name] ** 2)
            rows[t] = {"<=": left <= right, ">=": left >= right, "==": left == right}[rule.sign]
        name = rule.name
        while hasattr(block, name) or name in _RESERVED or not name.isprintable():
            name = "own_" + "".join(filter(str.isprintable, name))
        block.add_component(name, pyo.Constraint(list(rows), rule=rows, doc=rule.text))
        components[rule.name] = name
    return components, _total(cost)
