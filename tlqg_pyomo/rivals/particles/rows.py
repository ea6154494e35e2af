"""The state limits, own constraints and obstacles of a convex program, as linear rows."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtri

from tlqg_pyomo.expressions.singularities import GUARDED
from tlqg_pyomo.expressions.symbols import Batched, column, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Term
from tlqg_pyomo.rivals import requirements
from tlqg_pyomo.rivals.particles.reference import Reference, fill, parameter
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import along

_INSIDE = 1e-4  # of its size: how far inside an inequality the program aims


class Rows:
    """Each step gets an even share of the risk budget, for its covariance before the reading."""

    def __init__(self, m: pyo.ConcreteModel, scenario: Scenario, sizes: Array) -> None:
        """`sizes` are the units of the model's dx and u."""
        self._model, self._sizes, nx = m, sizes, len(scenario.mean)
        y, context, P = unknowns(len(sizes)), unknowns(len(CONTEXT)), unknowns(nx, nx)
        lines, budget = unknowns(*requirements.line_shape(scenario)), scenario.risk_budget
        rows = requirements.excesses(scenario, y[:nx], y[nx:], P, context)
        sigmas = float(ndtri(1 - budget / scenario.horizon)) if budget else 0.0
        for used, gap, variance in requirements.clearances(scenario, y[:nx], P, lines):
            rows.append((sigmas * GUARDED["sqrt"](variance) - gap - (1 - used), None))
        excess, self._rules = column([row for row, _ in rows]), [rule for _, rule in rows]
        slopes = ca.jacobian(excess, column(y)) @ ca.diag(sizes)
        self._entries = np.array(slopes.sparsity().get_triplet(), int).reshape(2, -1)
        inputs = [*map(column, (y, context, P, lines))]
        self._linear = Batched(inputs, ca.vertcat(excess, *slopes.nonzeros()))

        entries = list(enumerate(self._entries.T.tolist()))
        m.excess = parameter(m.steps, range(len(rows)), doc="of each row, if dx and u are 0")
        m.slope = parameter(m.steps, range(len(entries)), doc="of those, in dx and u")
        m.broken = pyo.Var(m.steps, bounds=(0, None), doc="the worst excess at a step")

        @m.Constraint(m.steps, range(len(rows)), doc="it holds, or its step pays for that")
        def requirement(m: pyo.ConcreteModel, t: int, r: int) -> Term:
            y = [*m.dx[t, :], *m.u[t, :]]
            change = sum(m.slope[t, e] * y[j] for e, (row, j) in entries if row == r)
            return m.excess[t, r] + change <= m.broken[t]

    def fit(self, scenario: Scenario, reference: Reference, length: float) -> None:
        if not self._rules:
            return
        (states, controls), (rows, columns), K = reference, self._entries, scenario.horizon
        path = along(scenario.system, states, controls, scenario.covariance)
        given = (
            path.priors.reshape(K, -1),
            requirements.lines(scenario, path, length).reshape(K, -1),
        )
        found = self._linear(np.c_[states[1:], controls], requirements.contexts(scenario), *given)
        values, slopes = np.hsplit(np.nan_to_num(found), [len(self._rules)])

        by_row, at = np.eye(len(self._rules))[rows], np.c_[0 * states[1:], controls] / self._sizes
        values, norms = values - (slopes * at[:, columns]) @ by_row, np.sqrt(slopes**2 @ by_row)
        on = requirements.schedule(scenario, self._rules) & (norms > 0)
        norms = np.where(on, norms, np.inf)
        inside = [_INSIDE * (not rule or rule.sign != "==") for rule in self._rules]
        fill(self._model.excess, np.where(on, values / norms + inside, -1), -1.0)
        fill(self._model.slope, slopes / norms[:, rows])
