"""Only the controls are variables, as in the paper. States and covariances are expressions."""

import pyomo.environ as pyo

from tlqg_pyomo.formulations.parts import at, chain, definitions
from tlqg_pyomo.formulations.riccati import predicted, updated_factor
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.tape import Array


def build(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    system, u = scenario.system, model.u
    x = chain(model, "x", "vector", "state: x[t] = f(x[t-1], u[t-1], 0)")
    P = chain(model, "P", "symmetric", "covariance after the reading: P[t] = Riccati(P[t-1])")

    def riccati(P: Array, x: Array, u: Array, following: Array, floor: Array) -> Array:
        L = updated_factor(system, predicted(system, P, x, u, floor), following)
        return L @ L.T

    definitions(
        model, x, lambda x, u: system.robot.expect(x, u)[0], lambda t: (at(x, t - 1), at(u, t - 1))
    )
    definitions(
        model,
        P,
        riccati,
        lambda t: (at(P, t - 1), at(x, t - 1), at(u, t - 1), at(x, t), at(model.floor)),
    )
