"""States, covariances and their Cholesky factors are variables, tied by the Riccati step."""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.formulations.riccati import factor, predicted, updated_factor
from tlqg_pyomo.model.families import Step, by_step, lower, symmetric
from tlqg_pyomo.model.steps import Sides, each_step
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

UNITS = {"L": (1, 0), "riccati": (1, 0)}  # a row of the factor is as large as its state's spread


def build(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    system, states = scenario.system, model.states
    model.x = pyo.Var(model.all_steps, states, doc="state")
    model.P = pyo.Var(symmetric(model.all_steps, states), doc="covariance, after the reading")
    model.L = pyo.Var(lower(model.all_steps, states), doc="Cholesky factor of the covariance")
    x, u, P, L = by_step(model.x, model.u, model.P, model.L)
    floor, context = by_step(model.floor, model.step_context)

    @model.Constraint(model.steps, states, doc="x[t] = f(x[t-1], u[t-1], 0)")
    @each_step
    def motion(t: Step) -> Sides:
        return x[t], system.when(*context[t]).f(x[t - 1], u[t - 1])

    @model.Constraint(lower(model.steps, states), doc="L[t] = chol(Riccati(L[t-1] L[t-1]'))")
    @each_step
    def riccati(t: Step) -> Sides:
        now = system.when(*context[t])
        prior = predicted(now, L[t - 1] @ L[t - 1].T, x[t - 1], u[t - 1], floor[t])
        return L[t], updated_factor(now, prior, x[t])

    @model.Constraint(symmetric(model.steps, states), doc="P[t] = L[t] L[t]'")
    @each_step
    def covariance(t: Step) -> Sides:
        return P[t], L[t] @ L[t].T


def values(scenario: Scenario, path: Trajectory, floor: Array) -> dict[str, Array]:
    return {"L": factor(path.covariances + np.diag(floor))}
