"""The Kalman filter as a system whose state is the belief b = (x, L), with P = L L'.

    b[t + 1] = g(b[t], u[t]) + W(b[t], u[t]) w,    w standard normal

g is what the most likely reading would give. W w is the innovation, which moves the mean alone:
W W' = prior - P. Most functions here take z = (b, u).
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from tlqg_pyomo.execution.simulator import Law, unrolled
from tlqg_pyomo.expressions.symbols import Batched, column, unknowns
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.formulations.riccati import factor, predicted, updated_factor
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.planning.build import FLOOR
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

        z, time = unknowns(len(self.sizes)), unknowns(1)
        (x, P), u, system = self.moments(z), z[self.nb :], scenario.system.when(*time)
        moved, prior = system.f(x, u), predicted(system, P, x, u, self._floor)
        L, W = updated_factor(system, prior, moved), _innovation(system, prior, moved)
        step, inputs = column([*moved, *L[self.lower], *W.flat]), [column(z), column(time)]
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
        """The means and the covariances of beliefs (..., nb)."""
        L = np.zeros((*b.shape[:-1], self.nx, self.nx), b.dtype)
        L[..., *self.lower] = b[..., self.nx : self.nb]
        return b[..., : self.nx], L @ L.mT

    def linearise(self, z: Array, time: Array) -> Linear:
        """The step that begins at `time` (1,), by a derivative of O(n^3) for each entry of z."""
        count, nb, value = len(z), self.nb, self._step(z, time)
        slopes = self._slopes(z, time, np.eye(count))
        W = value[nb:].reshape(self.nx, -1)
        return Linear(z, value[:nb], slopes[:, :nb].T, W, slopes[:, nb:].reshape(count, *W.shape))

    def bends(self, z: Array, times: Array, costates: Array) -> Array:
        """(K, nz, nz): the convex part of the curvature of costate' g in the mean and control."""
        own, sizes = self._steered, np.outer(*[self.sizes[self._steered]] * 2)
        given = z[:, None], times[:, None], costates[:, None], np.eye(len(self.sizes))[own]
        found = np.zeros((len(z), len(self.sizes), len(self.sizes)))
        found[:, own[:, None], own] = convex_part(self._bends(*given) * sizes) / sizes
        return found

    def rollout(self, scenario: Scenario, law: Law) -> Nominal:
        """From the scenario's start, with no innovation, under a `law` that keeps the limits."""
        times, W = scenario.times[:, None], []

        def model(t: int, b: Array, u: Array) -> Array:
            value = self._step(np.concatenate([b, u]), times[t])
            W.append(value[self.nb :].reshape(self.nx, -1))
            return value[: self.nb]

        start = self.belief(scenario.mean, scenario.covariance), scenario.control
        return Nominal(*unrolled(law, model, *start, scenario.horizon), np.array(W))
