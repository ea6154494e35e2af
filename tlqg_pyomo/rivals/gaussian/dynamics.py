"""The Kalman filter as a system whose state is the belief b = (x, L), with P = L L'.

    b[t + 1] = g(b[t], u[t]) + W(b[t], u[t]) w,    w standard normal

g is what the most likely reading would give. W w is the innovation, which moves the mean alone:
W W' = prior - P. Most functions here take z = (b, u).
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.symbols import Batched, column, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array
from tlqg_pyomo.formulations.riccati import factor, predicted, updated_factor
from tlqg_pyomo.model.formulation import MOST_ALGEBRAIC
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.planning.build import FLOOR
from tlqg_pyomo.rivals.conditions import refuse_lidar
from tlqg_pyomo.rivals.requirements import contexts
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import cholesky, convex_part, solve_lower
from tlqg_pyomo.system.system import System


class Nominal(NamedTuple):
    beliefs: Array  # (K + 1, nb)
    controls: Array  # (K, nu)
    W: Array  # (K, nx, readings)


class Linear(NamedTuple):
    """One step about z."""

    z: Array
    g: Array
    F: Array  # (nb, nz): the Jacobian of g
    W: Array
    dW: Array  # (nz, nx, readings)


def check_applies(scenario: Scenario) -> None:
    refuse_lidar(scenario)
    if (n := len(scenario.mean)) > MOST_ALGEBRAIC:
        raise PlanningError(
            f"it does not apply to {n} states, whose belief has {n * (n + 3) // 2} entries; "
            f"it takes {MOST_ALGEBRAIC} states at most"
        )
    if scenario.limits.rated:
        raise PlanningError(
            "it does not apply with limits.control_rates, since its feedback knows nothing of the "
            "control before"
        )


def _innovation(system: System, prior: Array, x: Array) -> Array:
    """W, with a column for each reading, as they are taken in one after another."""
    columns = []
    for H, R in system.sensing(x):
        for h in solve_lower(cholesky(R), H):
            columns.append(w := (v := prior @ h) / (1 + h @ v) ** 0.5)
            prior = prior - np.outer(w, w)
    return np.array(columns, object).reshape(len(columns), len(x)).T


class BeliefDynamics:
    def __init__(self, scenario: Scenario, scales: Scales) -> None:
        self.robot = robot = scenario.robot
        self.nx, self.lower = len(robot.states), np.tril_indices(len(robot.states))
        self.nb = self.nx + len(self.lower[0])
        spreads = np.array([scales.spread[state] for state in robot.states])
        size = [scales.size[name] for name in (*robot.states, *robot.controls)]
        self.sizes = np.insert(size, self.nx, spreads[self.lower[0]])  # of each entry of z
        self._floor = FLOOR * spreads**2

        z, context = unknowns(len(self.sizes)), unknowns(len(CONTEXT))
        (x, P), u, system = self.moments(z), z[self.nb :], scenario.system.when(*context)
        moved, prior = system.f(x, u), predicted(system, P, x, u, self._floor)
        L, W = updated_factor(system, prior, moved), _innovation(system, prior, moved)
        step, inputs = column([*moved, *L[self.lower], *W.flat]), [column(z), column(context)]
        along = ca.SX.sym("along", len(z))
        self._step = Batched(inputs, step)
        self._slopes = Batched([*inputs, along], ca.jtimes(step, inputs[0], along))
        costate, self._steered = ca.SX.sym("costate", self.nb), np.r_[: self.nx, self.nb : len(z)]
        slope = ca.gradient(ca.dot(costate, step[: self.nb]), inputs[0])[self._steered.tolist()]
        self._bends = Batched([*inputs, costate, along], ca.jtimes(slope, inputs[0], along))

    def belief(self, mean: Array, covariance: Array) -> Array:
        """b (..., nb), from means and covariances."""
        L = factor((covariance + np.diag(self._floor)).reshape(-1, self.nx, self.nx))
        return np.concatenate([mean, L[:, *self.lower].reshape(*mean.shape[:-1], -1)], axis=-1)

    def moments(self, b: Array) -> tuple[Array, Array]:
        """The mean and the covariance of one belief."""
        L = np.zeros((self.nx, self.nx), b.dtype)
        L[self.lower] = b[self.nx : self.nb]
        return b[: self.nx], L @ L.T

    def difference(self, b: Array, other: Array) -> Array:
        n = self.nx
        return np.concatenate([self.robot.difference(b[:n], other[:n]), b[n:] - other[n:]])

    def linearise(self, z: Array, context: Array) -> Linear:
        """A forward derivative for each entry of z, of O(n^3) each."""
        count, nb, value = len(z), self.nb, self._step(z, context)
        slopes = self._slopes(z, context, np.eye(count))
        W = value[nb:].reshape(self.nx, -1)
        return Linear(z, value[:nb], slopes[:, :nb].T, W, slopes[:, nb:].reshape(count, *W.shape))

    def bends(self, z: Array, contexts: Array, costates: Array) -> Array:
        """(K, nz, nz): the convex part of the curvature of costate' g in the mean and control."""
        own, sizes = self._steered, np.outer(*[self.sizes[self._steered]] * 2)
        given = z[:, None], contexts[:, None], costates[:, None], np.eye(len(self.sizes))[own]
        found = np.zeros((len(z), len(self.sizes), len(self.sizes)))
        found[:, own[:, None], own] = convex_part(self._bends(*given) * sizes) / sizes
        return found

    def rollout(self, scenario: Scenario, control: Callable[[int, Array], Array]) -> Nominal:
        """From the scenario's start, with no innovation, under `control(t, b)`."""
        beliefs, controls, W = [self.belief(scenario.mean, scenario.covariance)], [], []
        for t, context in enumerate(contexts(scenario)):
            controls.append(scenario.limits.saturate(control(t, beliefs[-1])))
            value = self._step(np.concatenate([beliefs[-1], controls[-1]]), context)
            beliefs.append(value[: self.nb])
            W.append(value[self.nb :].reshape(self.nx, -1))
        return Nominal(np.array(beliefs), np.array(controls), np.array(W))
