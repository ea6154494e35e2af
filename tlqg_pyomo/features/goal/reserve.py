"""Room for the feedback within the controls' limits, to see to the goal's probability."""

from itertools import compress, product

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.part import Surrogate
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_NORM = "|u|"  # stands among the controls' names for the limit on their norm


def _box(scenario: Scenario) -> Array:
    """(2, nu + 1): the low and high limits of each control, and then those of their norm."""
    limits = scenario.limits
    return np.c_[limits.controls, [-limits.control_norm, limits.control_norm]]


def limited(scenario: Scenario) -> Array:
    """(nu + 1,): which of the controls and their norm have a limit to keep off."""
    return np.isfinite(_box(scenario)).any(axis=0)


class ControlReserve(Surrogate):
    """Saturated controls cannot correct, so the last steps keep off their limits."""

    off_with = ("goal", "goal_probability")
    always_possible = True
    managed = ("scenario_data.reserved_limits",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "control_reserve")
        model, scenario, K = problem.model, problem.scenario, problem.scenario.horizon
        names = list(compress([*scenario.robot.controls, _NORM], limited(scenario)))
        self._steps = steps = range(K - min(K, max(3, K // 6)) + 1, K + 1)
        self._kept = False
        ends = pyo.Param(steps, names, ("low", "high"), initialize=0.0, mutable=True)
        model.scenario_data.reserved_limits = ends

        doc = "the last controls leave the feedback room within their limits"

        @model.Constraint(list(product(steps, names)), doc=doc)
        def control_reserve(model: pyo.ConcreteModel, t: int, name: str) -> Term:
            if name == _NORM:
                return sum(u**2 for u in problem.u.members(t - 1)) <= ends[t, name, "high"]
            return ends[t, name, "low"], model.u[t - 1, name], ends[t, name, "high"]

        sizes = {**problem.scales.size, _NORM: scenario.limits.control_norm**2}
        for (_, name), row in model.control_reserve.items():
            model.scaling_factor[row] = 1 / sizes[name]

    def begin(self, stage: Stage) -> None:
        self._kept = stage.searching

    def approximate(self, path: Trajectory) -> None:
        scenario, spreads = self.problem.scenario, self.problem.predict(path).control
        settings, (low, high) = scenario.search, _box(scenario)
        spreads = spreads[[max(t - 1 - scenario.horizon, -len(spreads)) for t in self._steps]]
        variances = np.c_[spreads.diagonal(0, 1, 2), np.linalg.eigvalsh(spreads)[:, -1]]
        wanted = self._kept * settings.reserve_sigmas * abs(variances) ** 0.5
        spare = np.minimum(wanted, settings.most_reserve * (high - low) / 2)
        ends = np.stack([low + spare, high - spare], axis=-1)
        ends[:, -1] **= 2  # the norm's row is on its square
        set_values(self.model.scenario_data.reserved_limits.values(), ends[:, limited(scenario)])

    def relax(self, status: str) -> bool:
        """The reserve is only a means to the goal's probability, so it goes if it is in the way."""
        was_kept, self._kept = self._kept and self.active, False
        return was_kept
