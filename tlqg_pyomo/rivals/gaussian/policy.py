"""Driving a plan in belief space, and making another when it has ended or been left."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.rivals.gaussian.dynamics import BeliefDynamics
from tlqg_pyomo.rivals.gaussian.limits import least
from tlqg_pyomo.scenario.types import Limits, Scenario


@dataclass(frozen=True, eq=False)
class Feedback:
    """A plan and its policy: at each step, the least within the limits of a quadratic in u."""

    beliefs: Array  # (K + 1, nb)
    controls: Array  # (K, nu)
    slopes: Array  # (K, nu), on the plan
    curvatures: Array  # (K, nu, nb + nu)

    def control(self, t: int, off: Array, limits: Limits) -> Array:
        """For a belief that is `off` the plan's by so much."""
        on_belief, on_control = np.hsplit(self.curvatures[t], [len(off)])
        return least(on_control, self.slopes[t] + on_belief @ off, self.controls[t], limits).control


class Method(Protocol):
    scenario: Scenario
    dynamics: BeliefDynamics

    @property
    def first(self) -> Feedback: ...

    def has_left(self, off: Array) -> bool:
        """Whether a belief that is so far off the plan's calls for a new plan."""

    def replan(self, belief: Belief, plan: Feedback, t: int) -> Feedback:
        """From step `t` of `plan`, which may be its end. Raises PlanningError."""


class BeliefPolicy:
    def __init__(self, method: Method) -> None:
        self._method, self._plan, self._began = method, method.first, 0
        self._wait = 0  # after a failure, no replan before this step while the plan lasts
        self.replans: list[str] = []

    def __call__(self, belief: Belief) -> Array:
        method, t = self._method, belief.step - self._began
        dynamics, ended = method.dynamics, t >= len(self._plan.controls)
        b = dynamics.belief(belief.mean, belief.covariance)
        off = dynamics.difference(b, self._plan.beliefs[t])
        if ended or (belief.step >= self._wait and method.has_left(off)):
            try:
                self._plan, self._began, t = method.replan(belief, self._plan, t), belief.step, 0
                off = dynamics.difference(b, self._plan.beliefs[0])
                self.replans.append("")
            except PlanningError as error:
                self.replans.append(str(error))
                self._wait = belief.step + 2 ** sum(map(bool, self.replans))
                if ended:
                    raise
        return self._plan.control(t, off, method.scenario.limits)
