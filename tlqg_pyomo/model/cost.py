"""The objective that all formulations share: uncertainty and effort, summed over the steps."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import CostTerm, Objective, StepCosts
from tlqg_pyomo.model.algebra.terms import PYOMO
from tlqg_pyomo.model.families import set_values, total
from tlqg_pyomo.model.problem import Problem

_times = PYOMO["mul"]


def add_cost(problem: Problem) -> None:
    """Declare `model.cost`. Each weight that is not zero at every step is a parameter."""
    model, data = problem.model, problem.model.scenario_data
    if model.component("uncertainty") is None:  # else the formulation gives it
        entries = np.flatnonzero(_on_covariance(problem).any(axis=0)).tolist()
        data.Wx = pyo.Param(model.steps, entries, initialize=0.0, mutable=True)
        traces = {
            t: total(_times(data.Wx[t, i], problem.P.members(t)[i]) for i in entries)
            for t in model.steps
        }
        model.uncertainty = StepCosts(model.steps, rule=traces, doc="tr(Wx P[t])")
    pairs = [(i, j) for i, j in np.argwhere(_on_controls(problem).any(axis=0)).tolist()]
    data.Wu = pyo.Param(model.steps, pairs, initialize=0.0, mutable=True)
    efforts = {
        t: total(_times(data.Wu[t, i, j], _times(u[i], u[j])) for i, j in pairs)
        for t, u in enumerate(problem.u.by_step, 1)
    }
    model.effort = StepCosts(model.steps, rule=efforts, doc="u[t-1]' Wu u[t-1]")
    take_weights(problem)

    model.uncertainty_weight = pyo.Param(initialize=1.0, mutable=True, doc="multiplies Wx")
    model.effort_weight = pyo.Param(initialize=1.0, mutable=True, doc="multiplies Wu")
    data.rule_cost = CostTerm(expr=0.0)
    # A sum of one, since a user's `own_cost.expr += ...` would unwrap a bare named expression.
    model.own_cost = CostTerm(
        expr=SumExpression([data.rule_cost]), doc="the scenario's cost terms and soft constraints"
    )
    model.obstacle_cost = CostTerm(expr=0.0, doc="the barrier, or a risk over its budget")
    model.cost = Objective(
        doc="uncertainty and effort, summed over the steps, with own_cost and obstacle_cost",
        expr=model.uncertainty_weight * total(model.uncertainty.values())
        + model.effort_weight * total(model.effort.values())
        + model.own_cost
        + model.obstacle_cost,
    )


def collect_costs(problem: Problem) -> None:
    """Put the costs of all parts into the objective, as they are stated now."""
    terms = (term for part in problem.parts for term in part.cost())
    problem.model.scenario_data.rule_cost.set_value(total(terms))


def take_weights(problem: Problem) -> None:
    """Set the weights in the model to those of `problem.scenario`."""
    for name, weights_of in (("Wx", _on_covariance), ("Wu", _on_controls)):
        if (parameters := problem.model.scenario_data.component(name)) is not None:
            weights = weights_of(problem)
            set_values(parameters.values(), weights[:, weights.any(axis=0)])


def _on_covariance(problem: Problem) -> Array:
    """(K, entries): the weight in tr(Wx P) of each entry of P that the model stores.

    Where it stores only one triangle, an off-diagonal entry counts for its mirror image too.
    """
    layout = problem.P.layout
    return layout.stored(problem.scenario.uncertainty_weights) * np.bincount(layout.places.ravel())


def _on_controls(problem: Problem) -> Array:
    """(K, nu, nu): the weight of each product of two controls, in the upper triangle."""
    weights = problem.scenario.control_weights
    return np.triu(weights * (2 - np.eye(weights.shape[-1])))
