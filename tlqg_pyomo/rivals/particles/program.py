"""The convex program of both particle planners, but for its term on uncertainty.

States and controls are in units of their typical sizes, and the cost in the first guess's. The goal
and the rows give way at a steep price, so that there is always an answer to steer by.
"""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.rivals.particles.reference import Reference, assign, fill, parameter, read
from tlqg_pyomo.rivals.particles.rows import Rows
from tlqg_pyomo.rivals.requirements import goal_weight
from tlqg_pyomo.scenario.types import Limits, Scenario
from tlqg_pyomo.solvers.runner import Runner

PENALTY = 300.0  # whole costs, for missing a requirement by its size: enough to be exact
_FIRM = 10  # times the goal's usual weight, since no multiplier moves its target here
_PATIENCE = 150  # iterations; most solves take ten


def _add_motion(m: pyo.ConcreteModel) -> None:
    m.A = parameter(m.steps, m.states, m.states, doc="Jacobian of f in x")
    m.B = parameter(m.steps, m.states, m.controls, doc="Jacobian of f in u")
    m.drift = parameter(m.steps, m.states, doc="what dx[t] is if dx[t-1] and u are 0")

    @m.Constraint(m.steps, m.states, doc="dx[t] = A dx[t-1] + B u + drift")
    def motion(m: pyo.ConcreteModel, t: int, i: int) -> Term:
        carried = sum(m.A[t, i, j] * m.dx[t - 1, j] for j in m.states) if t > 1 else 0
        steered = sum(m.B[t, i, k] * m.u[t, k] for k in m.controls)
        return m.dx[t, i] == carried + steered + m.drift[t, i]


def _add_limits(m: pyo.ConcreteModel, limits: Limits, size: Array) -> None:
    box, changes = (limits.controls / size).T.tolist(), (limits.changes / size).T.tolist()
    shares = (size / limits.control_norm).tolist()
    for (_, k), member in m.u.items():
        member.bounds = tuple(box[k])
    m.before = parameter(m.controls, doc="the control before the first")

    @m.Constraint(m.steps if any(shares) else [], doc="|u| <= control_norm")
    def control_norm(m: pyo.ConcreteModel, t: int) -> Term:
        return sum((shares[k] * m.u[t, k]) ** 2 for k in m.controls) <= 1

    @m.Constraint(m.steps, limits.rated, doc="fall dt <= u - the one before <= rise dt")
    def control_rates(m: pyo.ConcreteModel, t: int, k: int) -> Term:
        fall, rise = changes[k]
        return fall, m.u[t, k] - (m.u[t - 1, k] if t > 1 else m.before[k]), rise


def _add_goal(m: pyo.ConcreteModel, scenario: Scenario, scales: Scales, size: Array) -> Term:
    """Within half the radius, a miss has a quadratic cost, which this returns."""
    goal, weight = scenario.goal, _FIRM * goal_weight(scenario, scales) / scales.cost
    aimed = goal.index.tolist() if weight else []
    room = dict(zip(aimed, (goal.half_widths / 2 / len(goal.index) ** 0.5).tolist()))
    m.target = parameter(m.states, doc="the goal's centre, less the reference's end")
    m.near = pyo.Var(aimed, bounds=lambda m, i: (-room[i] / size[i], room[i] / size[i]))
    m.miss = pyo.Var(aimed, (-1, 1), bounds=(0, None))

    @m.Constraint(aimed, doc="x[K] is near the goal's centre, or pays for its miss")
    def end(m: pyo.ConcreteModel, i: int) -> Term:
        return m.dx[m.steps.last(), i] - m.target[i] == m.near[i] + m.miss[i, 1] - m.miss[i, -1]

    return sum(float(weight * size[i] ** 2) * m.near[i] ** 2 for i in aimed)


class ConvexProgram:
    def __init__(self, scenario: Scenario, scales: Scales) -> None:
        robot, K, nx = scenario.robot, scenario.horizon, len(scenario.mean)
        sizes = np.array([scales.size[name] for name in (*robot.states, *robot.controls)])
        self.x_size, self._u_size = sizes[:nx], sizes[nx:]
        self._scales, self._runner = scales, Runner.of(scenario)

        m = self.model = pyo.ConcreteModel()
        m.steps, m.states = pyo.RangeSet(K), pyo.RangeSet(0, nx - 1)
        m.controls = pyo.RangeSet(0, len(robot.controls) - 1)
        m.dx = pyo.Var(m.steps, m.states, doc="x[t], less the reference's")
        m.u = pyo.Var(m.steps, m.controls, doc="the control that leads to step t")
        _add_motion(m)
        _add_limits(m, scenario.limits, self._u_size)
        aside = _add_goal(m, scenario, scales, self.x_size)
        self._rows = Rows(m, scenario, sizes)

        m.Wu = parameter(m.steps, m.controls, m.controls, doc="weight on effort")
        m.reference = parameter(m.steps, m.controls, doc="the reference's control")
        m.stay = parameter(doc="weight on leaving the reference")
        m.uncertainty = pyo.Expression(expr=0.0, doc="the method's own term")
        pairs = np.argwhere(scenario.control_weights.any(axis=0)).tolist()
        effort = sum(m.Wu[t, j, k] * m.u[t, j] * m.u[t, k] for t in m.steps for j, k in pairs)
        moves = [*m.dx.values(), *(m.u[i] - m.reference[i] for i in m.u)]
        m.missed = pyo.Expression(expr=sum([*m.miss.values(), *m.broken.values()]))
        staying = m.stay / K * sum(move**2 for move in moves)
        m.cost = pyo.Objective(expr=m.uncertainty + effort + aside + staying + PENALTY * m.missed)

    def solve(self, rest: Scenario, reference: Reference, stay: float) -> tuple[Reference, float]:
        """The best path for the `rest` of a run, and how much it misses its requirements by."""
        m, states, K = self.model, reference.states, rest.horizon
        self._load(rest, reference)
        m.stay = stay
        if (ended := self._runner(m, patience=_PATIENCE)).status != "solved":
            raise PlanningError(f"{self._runner.name} stopped: {ended.status} ({ended.message})")
        moved = np.vstack([states[0], states[1:] + read(m.dx, K) * self.x_size])
        return Reference(moved, read(m.u, K) * self._u_size), pyo.value(m.missed)

    def _load(self, rest: Scenario, reference: Reference) -> None:
        m, (states, controls), x_size, u_size = self.model, reference, self.x_size, self._u_size
        moved, A, B, _ = rest.throughout.robot.linear(states[:-1], controls)
        drift = rest.robot.difference(moved, states[1:]) - (B @ controls[..., None])[..., 0]
        if not np.isfinite(drift.sum() + A.sum()):
            raise PlanningError("the robot's formulas are undefined on its last plan")
        fill(m.A, A * x_size / x_size[:, None], np.eye(len(x_size)))
        fill(m.B, B * u_size / x_size[:, None])
        fill(m.drift, drift / x_size)
        fill(m.Wu, rest.control_weights * np.outer(u_size, u_size) / self._scales.cost)
        for component in (m.reference, m.u):
            fill(component, controls / u_size, controls[-1] / u_size)
        assign(m.target, (rest.goal.nearest(states[-1]) - states[-1]) / x_size)
        assign(m.before, rest.control / u_size)
        self._rows.fit(rest, reference, self._scales.length)
        for variable in (m.dx, m.near, m.miss, m.broken):  # no solve depends on the one before
            assign(variable, np.zeros(len(variable)))
