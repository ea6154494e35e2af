"""The four Riccati equations as the paper prints them, with P-, S, K and P+ all variables."""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.formulations.parts import at, belief_variables, equations, matrices, motion
from tlqg_pyomo.formulations.riccati import predicted
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import solve_psd
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import System
from tlqg_pyomo.system.tape import Array


def build(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    system, readings = scenario.system, scenario.system.readings
    x, P = belief_variables(model, scenario)
    prior = matrices(model, "prior", "symmetric", doc="P-, before the reading", first=1)
    S = matrices(
        model, "S", "symmetric", "covariance of the innovation", readings, readings, first=1
    )
    K = matrices(model, "K", "full", "Kalman gain", columns=readings, units=(1, -1), first=1)

    for t, name in model.steps * model.states:  # nothing else keeps a variance positive
        P[t, name, name].setlb(0.0)

    def innovation(prior: Array, x: Array) -> Array:
        H, R = _sensing(system, x)
        return H @ prior @ H.T + R

    def gain(K: Array, S: Array, prior: Array, x: Array) -> tuple[Array, Array]:
        return K @ S, prior @ _sensing(system, x)[0].T

    def update(K: Array, prior: Array, x: Array) -> Array:
        return prior - K @ (_sensing(system, x)[0] @ prior)

    motion(model, scenario)
    equations(
        model,
        "prediction",
        "P-[t] = A P[t-1] A' + G G'",
        prior,
        lambda *terms: predicted(system, *terms),
        lambda t: (at(P, t - 1), at(x, t - 1), at(model.u, t - 1), at(model.floor)),
    )
    equations(
        model,
        "innovation",
        "S[t] = H P-[t] H' + M M'",
        S,
        innovation,
        lambda t: (at(prior, t), at(x, t)),
    )
    equations(
        model,
        "kalman_gain",
        "K[t] S[t] = P-[t] H'",
        K,
        gain,
        lambda t: (at(K, t), at(S, t), at(prior, t), at(x, t)),
        units=(1, 1),
    )
    equations(
        model,
        "update",
        "P[t] = (I - K[t] H) P-[t]",
        P,
        update,
        lambda t: (at(K, t), at(prior, t), at(x, t)),
    )


def _sensing(system: System, x: Array) -> tuple[Array, Array]:
    """H and M M' of all readings together."""
    pairs = system.sensing(x)
    H = np.vstack([np.empty((0, len(x))), *(H for H, _ in pairs)])
    return H, system.stacked([R for _, R in pairs])


def values(scenario: Scenario, path: Trajectory, floor: Array) -> dict[str, Array]:
    S, K = [], []
    for x, prior in zip(path.states[1:], path.priors):
        H, R = _sensing(scenario.system, x)
        S.append(H @ prior @ H.T + R)
        K.append(solve_psd(S[-1], H @ prior).T)
    return {"prior": path.priors, "S": np.array(S), "K": np.array(K)}
