"""Only the controls are variables, as in the paper. States and covariances are expressions."""

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.formulations.riccati import predicted, updated_factor
from tlqg_pyomo.model.algebra.expressions import Recurrence
from tlqg_pyomo.model.families import Step, by_step, symmetric
from tlqg_pyomo.model.steps import define
from tlqg_pyomo.scenario.types import Scenario


def build(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    system, steps, states = scenario.system, model.all_steps, model.states
    model.x = Recurrence(steps, states, initialize=0.0, doc="x[t] = f(x[t-1], u[t-1], 0)")
    model.P = Recurrence(symmetric(steps, states), initialize=0.0, doc="P[t] = Riccati(P[t-1])")
    x, u, P, floor, context = by_step(model.x, model.u, model.P, model.floor, model.step_context)

    @define(x)
    def motion(t: Step) -> Array:
        return system.when(*context[t]).f(x[t - 1], u[t - 1])

    @define(P)
    def riccati(t: Step) -> Array:
        now = system.when(*context[t])
        L = updated_factor(now, predicted(now, P[t - 1], x[t - 1], u[t - 1], floor[t]), x[t])
        return L @ L.T
