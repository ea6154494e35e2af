"""States, covariances and their Cholesky factors are variables, tied by the Riccati step."""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.formulations.parts import at, belief_variables, equations, matrices, motion
from tlqg_pyomo.formulations.riccati import factor, riccati_factor
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Array


def build(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    x, P = belief_variables(model, scenario)
    L = matrices(model, "L", "lower", doc="Cholesky factor of the covariance", units=(1, 0))
    u = model.u

    motion(model, scenario)
    equations(
        model,
        "riccati",
        "L[t] = chol(Riccati(L[t-1] L[t-1]')): predict by A and G, then update by H and M",
        L,
        lambda *terms: riccati_factor(scenario.system, *terms),
        lambda t: (at(L, t - 1), at(x, t - 1), at(u, t - 1), at(x, t), at(model.floor)),
    )
    equations(model, "covariance", "P[t] = L[t] L[t]'", P, lambda L: L @ L.T, lambda t: (at(L, t),))


def values(scenario: Scenario, path: Trajectory, floor: Array) -> dict[str, Array]:
    return {"L": factor(path.covariances + np.diag(floor))}
