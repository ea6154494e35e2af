"""The state limits, own constraints and obstacles of a convex program, as linear rows."""

import casadi as ca
import numpy as np
from scipy.special import ndtri

from tlqg_pyomo.expressions.symbols import Batched, column, unknowns
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.spec import risk_budget
from tlqg_pyomo.rivals import requirements
from tlqg_pyomo.rivals.particles.arrays import ArrayModel, fill
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.feedback import margin
from tlqg_pyomo.system.rollout import along

_INSIDE = 1e-4  # of its size: how far inside an inequality the program aims


class Rows:
    """Each row holds, or its step pays for `broken`, the worst excess there.

    Each step gets an even share of the risk budget, for its covariance before the reading.
    """

    def __init__(self, model: ArrayModel, scenario: Scenario, moves: Array, sizes: Array) -> None:
        """`moves` (K, nx + nu) are the model's dx and u, in units of `sizes`."""
        self._sizes, K, nx, budget = sizes, len(moves), len(scenario.mean), risk_budget(scenario)
        y, time, P = unknowns(len(sizes)), unknowns(1), unknowns(nx, nx)
        lines = unknowns(*requirements.line_shape(scenario))
        rows = requirements.excesses(scenario, time[0], y[:nx], y[nx:], P)
        sigmas = float(ndtri(1 - budget / K)) if budget else 0.0
        for used, gap, normal in requirements.clearances(scenario, y[:nx], lines):
            rows.append((margin(sigmas, normal, P) - gap - (1 - used), None))
        excess, self._rules = column([row for row, _ in rows]), [rule for _, rule in rows]
        slopes = ca.jacobian(excess, column(y)) @ ca.diag(sizes)
        self._entries = row, entry = np.array(slopes.sparsity().get_triplet(), int).reshape(2, -1)
        inputs = [*map(column, (y, time, P, lines))]
        self._linear = Batched(inputs, ca.vertcat(excess, *slopes.nonzeros()))

        self._excess = model.parameters("excess", K, len(rows))  # if dx and u are 0
        self._slope = model.parameters("slope", K, len(row))
        self.broken = model.variables("broken", K, 1, bounds=(0, None))
        body = self._excess - self.broken
        np.add.at(body.T, row, (self._slope * moves[:, entry]).T)
        model.require("requirement", None, body, 0)

    def linearise(self, rest: Scenario, states: Array, controls: Array, length: float) -> None:
        if not self._rules:
            return
        path, (row, entry) = along(rest.system, states, controls, rest.covariance), self._entries
        given = path.times[:-1], path.priors, requirements.lines(rest, path, length)
        found = self._linear(np.c_[states[1:], controls], *(a.reshape(len(a), -1) for a in given))
        values, slopes = np.hsplit(np.nan_to_num(found), [len(self._rules)])

        by_row, at = np.eye(len(self._rules))[row], np.c_[0 * states[1:], controls] / self._sizes
        values, norms = values - (slopes * at[:, entry]) @ by_row, np.sqrt(slopes**2 @ by_row)
        on = requirements.schedule(rest, self._rules) & (norms > 0)
        norms = np.where(on, norms, np.inf)
        inside = [0 if rule and rule.sign == "==" else _INSIDE for rule in self._rules]
        fill(self._excess, np.where(on, values / norms + inside, -1), -1.0)
        fill(self._slope, slopes / norms[:, row])
