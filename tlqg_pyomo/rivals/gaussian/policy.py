"""Following a plan in belief space, and making another when it has ended or been left."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.rivals.conditions import Rival, planning
from tlqg_pyomo.rivals.gaussian.dynamics import BeliefDynamics
from tlqg_pyomo.rivals.gaussian.limits import least
from tlqg_pyomo.scenario.types import Scenario


@dataclass(frozen=True, eq=False)
class Feedback:
    """A plan and its policy: at each step, the least within the limits of a quadratic in u."""

    beliefs: Array  # (K + 1, nb)
    controls: Array  # (K, nu)
    slopes: Array  # (K, nu), on the plan
    curvatures: Array  # (K, nu, nb + nu)
    plan: Plan | None = None  # for a method that plans on T-LQG's model


class GaussianRival(Rival):
    """A planner whose state is a Gaussian belief. Its `plan` sets the `dynamics` of that."""

    dynamics: BeliefDynamics
    astray = np.inf  # how far the mean's position may leave the plan before it replans

    def objections(self, scenario: Scenario) -> Iterator[str]:
        yield from super().objections(scenario)
        if scenario.limits.rated:
            yield "it does not apply with limits.control_rates: its feedback has no last control"

    @abstractmethod
    def replan(self, belief: Belief, plan: Feedback, t: int) -> Feedback:
        """From step `t` of `plan`, which may be its end. Raises PlanningError."""

    def policy(self, rng: np.random.Generator) -> "BeliefPolicy":
        return BeliefPolicy(self)


class BeliefPolicy:
    def __init__(self, method: GaussianRival) -> None:
        self._method, self._plan, self._began = method, method.first, 0
        self._wait = 0  # after a failure, no replan before this step while the plan lasts
        self.replans: list[str] = []

    def __call__(self, belief: Belief) -> Array:
        method, dynamics, t = self._method, self._method.dynamics, belief.step - self._began
        ended = t >= len(self._plan.controls)
        away = (belief.mean - self._plan.beliefs[t, : dynamics.nx])[dynamics.robot.plane]
        if ended or (belief.step >= self._wait and np.linalg.norm(away) > method.astray):
            try:
                with planning(method.scenario):
                    self._plan = method.replan(belief, self._plan, t)
                self._began, t = belief.step, 0
                self.replans.append("")
            except PlanningError as error:
                self.replans.append(str(error))
                self._wait = belief.step + 2 ** sum(map(bool, self.replans))
                if ended:
                    raise
        plan = self._plan
        off = dynamics.belief(belief.mean, belief.covariance) - plan.beliefs[t]
        off[: dynamics.nx] = dynamics.robot.difference(belief.mean, plan.beliefs[t, : dynamics.nx])
        on_belief, on_control = np.hsplit(plan.curvatures[t], [len(off)])
        slope = plan.slopes[t] + on_belief @ off
        return least(on_control, slope, plan.controls[t], method.scenario.limits).control
