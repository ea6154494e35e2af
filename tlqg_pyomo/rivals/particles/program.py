"""The convex program of both particle planners, but for its term on uncertainty.

States and controls are in units of their typical sizes, and the cost in the first guess's. The goal
and the rows give way at a steep price, so that there is always an answer to steer by.

A plan of fewer than K steps fills the model's first ones, and the robot stands still in the rest.
So one model serves a whole run, and stays compiled.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.rivals.particles.arrays import ArrayModel, fill, read
from tlqg_pyomo.rivals.particles.rows import Rows
from tlqg_pyomo.rivals.requirements import goal_weight
from tlqg_pyomo.scenario.types import Limits, Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory

PENALTY = 300.0  # whole costs, for missing a requirement by its size: enough to be exact
_FIRM = 10  # times the goal's usual weight, since no multiplier moves its target here
_PATIENCE = 150  # iterations of the solver


class Reference(NamedTuple):
    """The path that a program is linearised about. Its states need not follow from its controls."""

    states: Array
    controls: Array


class ConvexProgram(ArrayModel, ABC):
    """In `dx`, states 1 to K less the reference's, and in `u`, the controls that lead to them."""

    def __init__(self, scenario: Scenario, scales: Scales, guess: Trajectory) -> None:
        super().__init__()
        robot, K, nx, nu = scenario.robot, *guess.B.shape
        sizes = np.array([scales.size[name] for name in (*robot.states, *robot.controls)])
        self.x_size, self._u_size = sizes[:nx], sizes[nx:]
        self._scales, self._runner = scales, Runner.of(scenario)
        dx = self.dx = self.variables("dx", K, nx)
        u = self._u = self.variables("u", K, nu, bounds=scenario.limits.controls / self._u_size)

        # dx[t] = [A B drift] (dx[t - 1], u[t], 1)
        self._F = self.parameters("F", K, nx, nx + nu + 1)
        before = np.c_[np.vstack([np.zeros(nx), dx[:-1]]), u, np.ones(K)]
        self.require("motion", 0, dx - (self._F * before[:, None]).sum(axis=-1), 0)
        self._add_limits(scenario.limits)
        aside, miss = self._add_goal(scenario)
        self._rows = Rows(self, scenario, np.c_[dx, u], sizes)
        self._missed = miss + self._rows.broken.sum()

        self._Wu, self._u_before = self.parameters("Wu", K, nu, nu), self.parameters("u_ref", K, nu)
        self._stay = self.parameters("stay", 1)  # the weight on leaving the reference
        j, k = np.nonzero(scenario.control_weights.any(axis=0))
        effort = (self._Wu[:, j, k] * u[:, j] * u[:, k]).sum()
        staying = self._stay[0] / K * (np.c_[dx, u - self._u_before] ** 2).sum()
        cost = self.uncertainty(scenario, guess) + effort + aside + staying + PENALTY * self._missed
        self.model.cost = pyo.Objective(expr=cost)

    @abstractmethod
    def uncertainty(self, scenario: Scenario, guess: Trajectory) -> Term:
        """Add what the method's own term of the cost needs, and return that term."""

    @abstractmethod
    def approximate(self, rest: Scenario, states: Array, offsets: Array, Wx: Array) -> None:
        """Make that term right for particles at `offsets` (K, samples, nx) from states 1 to K."""

    def _add_limits(self, limits: Limits) -> None:
        if np.isfinite(limits.control_norm):
            shares = self._u * (self._u_size / limits.control_norm)
            self.require("control_norm", None, (shares**2).sum(axis=1), 1)
        self._last = self.parameters("last_control", len(self._u_size))
        fall, rise = (limits.changes / self._u_size)[:, limits.rated]
        changes = np.diff(np.vstack([self._last, self._u])[:, limits.rated], axis=0)
        self.require("control_rates", fall, changes, rise)

    def _add_goal(self, scenario: Scenario) -> tuple[Term, Term]:
        """The quadratic cost of a miss of up to half the radius, and the miss beyond that."""
        goal, scales = scenario.goal, self._scales
        weight = _FIRM * goal_weight(scenario, scales) / scales.cost
        self._target = self.parameters("target", len(self.x_size))  # less the reference's end
        if not weight:
            return 0, 0
        size = self.x_size[goal.index]
        room = goal.half_widths / 2 / len(size) ** 0.5 / size
        near = self.variables("near", len(size), bounds=(-room, room))
        miss = self.variables("miss", 2, len(size), bounds=(0, None))
        off = (self.dx[-1] - self._target)[goal.index]
        self.require("end", 0, off - near - miss[0] + miss[1], 0)
        return (weight * size**2 * near**2).sum(), miss.sum()

    def solve(
        self, rest: Scenario, reference: Reference, particles: Array, Wx: Array, stay: float
    ) -> tuple[Reference, float]:
        """The best path for the `rest` of a run, and how much it misses its requirements by."""
        (states, controls), K, x_size, u_size = reference, rest.horizon, self.x_size, self._u_size
        moved, A, B, G = rest.throughout.robot.linear(states[:-1], controls)
        drift = rest.robot.difference(moved, states[1:])[..., None] - B @ controls[..., None]
        F = np.concatenate([A * x_size, B * u_size, drift], axis=-1) / x_size[:, None]
        if not np.isfinite(F).all():
            raise PlanningError("the robot's formulas are undefined on its last plan")
        for variable in self.model.component_data_objects(pyo.Var):
            variable.set_value(0.0, True)  # no solve depends on the one before
        noise = np.random.default_rng(0).normal(size=(K, len(particles), G.shape[-1])) @ G.mT
        offsets = [particles - states[0]]  # from the path, which no control changes
        for step, pushed in zip(A, noise):
            offsets.append(offsets[-1] @ step.T + pushed)
        self.approximate(rest, states, np.array(offsets[1:]), Wx)
        fill(self._F, F, np.eye(*F.shape[1:]))
        fill(self._Wu, rest.control_weights * np.outer(u_size, u_size) / self._scales.cost)
        for members in (self._u_before, self._u):
            fill(members, controls / u_size, controls[-1] / u_size)
        fill(self._target, (rest.goal.nearest(states[-1]) - states[-1]) / x_size)
        fill(self._last, rest.control / u_size)
        self._stay[0].set_value(stay)
        self._rows.linearise(rest, states, controls, self._scales.length)
        if (ended := self._runner(self.model, patience=_PATIENCE)).status != "solved":
            raise PlanningError(f"{self._runner.name} stopped: {ended.status} ({ended.message})")
        moved = np.vstack([states[0], states[1:] + read(self.dx[:K]) * x_size])
        return Reference(moved, read(self._u[:K]) * u_size), pyo.value(self._missed)
