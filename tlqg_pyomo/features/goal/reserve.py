"""Room for the feedback within the controls' limits, to see to the goal's probability."""

import math

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.part import Surrogate
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.system.rollout import Trajectory

_NORM = "|u|"  # stands among the controls' names for the limit on their norm


class ControlReserve(Surrogate):
    """Saturated controls cannot correct, so the last steps keep off their limits."""

    off_with = ("goal", "goal_probability")
    always_possible = True
    managed = ("scenario_data.reserved_limits",)

    @staticmethod
    def limited(problem: Problem) -> list[str]:
        """The controls that have a limit to keep off, and then their norm if it has one."""
        limits, names = problem.scenario.limits, problem.scenario.robot.controls
        boxed = [name for name, ends in zip(names, limits.controls.T) if np.isfinite(ends).any()]
        return [*boxed, _NORM] if math.isfinite(limits.control_norm) else boxed

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "control_reserve")
        model, K = problem.model, problem.scenario.horizon
        steps, names = range(K - min(K, max(3, K // 6)) + 1, K + 1), self.limited(problem)
        self._kept = False
        ends = pyo.Param(steps, names, ("low", "high"), initialize=0.0, mutable=True)
        model.scenario_data.reserved_limits = ends

        @model.Constraint(
            [(t, name) for t in steps for name in names],
            doc="the last controls leave the feedback room within their limits",
        )
        def control_reserve(model: pyo.ConcreteModel, t: int, name: str) -> Term:
            if name == _NORM:
                return sum(u**2 for u in problem.u.members(t - 1)) <= ends[t, name, "high"]
            return ends[t, name, "low"], model.u[t - 1, name], ends[t, name, "high"]

        sizes = {**problem.scales.size, _NORM: problem.scenario.limits.control_norm**2}
        for (_, name), row in model.control_reserve.items():
            model.scaling_factor[row] = 1 / sizes[name]

    def begin(self, stage: Stage) -> None:
        self._kept = stage.searching

    def approximate(self, path: Trajectory) -> None:
        scenario, spreads = self.problem.scenario, self.problem.predict(path).control
        settings, limits = scenario.search, scenario.limits

        def reserve(variance: float, half_range: float) -> float:
            wanted = settings.reserve_sigmas * abs(variance) ** 0.5
            return self._kept * min(wanted, settings.most_reserve * half_range)

        for (t, name, side), end in self.model.scenario_data.reserved_limits.items():
            spread = spreads[max(t - 1 - scenario.horizon, -len(spreads))]
            if name == _NORM:
                spare = reserve(np.linalg.eigvalsh(spread)[-1], limits.control_norm)
                end.value = float(limits.control_norm - spare) ** 2
            else:
                i = scenario.robot.controls.index(name)
                low, high = limits.controls[:, i]
                spare = reserve(spread[i, i], (high - low) / 2)
                end.value = float(low + spare if side == "low" else high - spare)

    def relax(self, status: str) -> bool:
        """The reserve is only a means to the goal's probability, so it goes if it is in the way."""
        was_kept, self._kept = self._kept and self.active, False
        return was_kept
