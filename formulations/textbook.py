"""The four Riccati equations as the paper prints them, with P-, S, K and P+ all variables."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.formulations.riccati import predicted
from tlqg_pyomo.model.families import Step, by_step, symmetric
from tlqg_pyomo.model.formulation import FEW_ITERATIONS, Size, algebraic_size
from tlqg_pyomo.model.steps import Sides, each_step
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import solve_psd
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import System

UNITS = {"K": (1, -1)}  # a gain turns readings into states


def size(scenario: Scenario) -> Size:
    """Its time grows with the readings too. The formula follows the table in docs/speed.md."""
    n, m, K = len(scenario.mean), len(scenario.system.readings), scenario.horizon
    seconds = FEW_ITERATIONS * K * 5e-10 * (n * n + n * m + m * m / 2) ** 3
    return replace(algebraic_size(scenario), seconds=seconds)


def build(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    """Declare the variables, and one constraint for the motion and for each equation."""
    system, steps, states = scenario.system, model.steps, model.states
    readings = list(system.readings)
    model.x = pyo.Var(model.all_steps, states, doc="state")
    model.P = pyo.Var(symmetric(model.all_steps, states), doc="covariance, after the reading")
    model.prior = pyo.Var(symmetric(steps, states), doc="P-, before the reading")
    model.S = pyo.Var(symmetric(steps, readings), doc="covariance of the innovation")
    model.K = pyo.Var(steps, states, readings, doc="Kalman gain")
    x, u, P, floor = by_step(model.x, model.u, model.P, model.floor)
    prior, S, K, context = by_step(model.prior, model.S, model.K, model.step_context)
    for t, name in steps * states:  # nothing else keeps a variance positive
        model.P[t, name, name].setlb(0.0)

    def now(t: Step) -> System:
        return system.when(*context[t])

    @model.Constraint(steps, states, doc="x[t] = f(x[t-1], u[t-1], 0)")
    @each_step
    def motion(t: Step) -> Sides:
        return x[t], now(t).f(x[t - 1], u[t - 1])

    @model.Constraint(symmetric(steps, states), doc="P-[t] = A P[t-1] A' + G G'")
    @each_step
    def prediction(t: Step) -> Sides:
        return prior[t], predicted(now(t), P[t - 1], x[t - 1], u[t - 1], floor[t])

    @model.Constraint(symmetric(steps, readings), doc="S[t] = H P-[t] H' + M M'")
    @each_step
    def innovation(t: Step) -> Sides:
        H, R = _all_readings(now(t), x[t])
        return S[t], H @ prior[t] @ H.T + R

    @model.Constraint(steps, states, readings, doc="K[t] S[t] = P-[t] H'")
    @each_step
    def kalman_gain(t: Step) -> Sides:
        return K[t] @ S[t], prior[t] @ _all_readings(now(t), x[t])[0].T

    @model.Constraint(symmetric(steps, states), doc="P[t] = (I - K[t] H) P-[t]")
    @each_step
    def update(t: Step) -> Sides:
        H, _ = _all_readings(now(t), x[t])
        return P[t], prior[t] - K[t] @ (H @ prior[t]) if readings else prior[t]


def _all_readings(system: System, x: Array) -> tuple[Array, Array]:
    """H (nz, nx) and R = M M' (nz, nz) of all readings together, at one state."""
    pairs = system.sensing(x)
    H = np.vstack([np.empty((0, len(x))), *(H for H, _ in pairs)])
    return H, system.stacked([R for _, R in pairs])


def values(scenario: Scenario, path: Trajectory, floor: Array) -> dict[str, Array]:
    """The values of `prior`, `S` and `K` along a path, for the solver to start from."""
    S, K = [], []
    for time, x, prior in zip(path.times, path.states[1:], path.priors):
        H, R = _all_readings(scenario.system.when(time), x)
        S.append(H @ prior @ H.T + R)
        K.append(solve_psd(S[-1], H @ prior).T)
    return {"prior": path.priors, "S": np.array(S), "K": np.array(K)}
