"""Planning on most-likely observations (Platt, Tedrake, Kaelbling and Lozano-Perez, 2010).

With every reading at its most likely value, the mean follows f and the covariance the Riccati
equations. The direct transcription of those is the Pyomo model that T-LQG solves, here with the
mean ending at the goal's centre. The feedback is the method's own: an LQR on the whole belief.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from tlqg_pyomo.controller.foreground import Foreground
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.features.goal.check import asked_of_goal
from tlqg_pyomo.model.scales import scales_of
from tlqg_pyomo.planning import planner
from tlqg_pyomo.rivals.gaussian.dynamics import BeliefDynamics
from tlqg_pyomo.rivals.gaussian.policy import Feedback, GaussianRival
from tlqg_pyomo.rivals.requirements import goal_weight
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.feedback import padded
from tlqg_pyomo.system.lqr import lqr_gains

_ASTRAY = 0.05  # of the problem's length: how far the mean may leave the plan, at the least


def _transcribed(scenario: Scenario) -> Plan:
    """To the goal's centre. If that fails, or a probability is asked for, to anywhere in it."""
    if scenario.goal.radius and not asked_of_goal(scenario):
        centre = replace(scenario.goal, radius=0.0, probability=None, within={})
        with suppress(PlanningError):
            return replace(planner.plan(replace(scenario, goal=centre)), scenario=scenario)
    return planner.plan(scenario)


class MLO(GaussianRival):
    def plan(self, scenario: Scenario) -> Feedback:
        plan = _transcribed(scenario)
        scales = scales_of(scenario, plan.path)
        self.dynamics = BeliefDynamics(scenario, scales)
        self._on_goal = goal_weight(scenario, scales)
        if scenario.execution.replanning != "off":
            self.astray = max(scenario.goal.radius, _ASTRAY * scales.length)
        return self._regulated(plan)

    def _regulated(self, plan: Plan) -> Feedback:
        """The plan with its belief LQR, whose gains act on the covariance too."""
        scenario, dynamics, (K, nu) = self.scenario, self.dynamics, plan.controls.shape
        nx, nb, (rows, columns) = dynamics.nx, dynamics.nb, dynamics.lower
        beliefs = dynamics.belief(plan.states, plan.covariances)
        points = zip(np.c_[beliefs[:-1], plan.controls], plan.path.times[:, None])
        F = np.array([dynamics.linearise(z, time).F for z, time in points])

        weights, index = padded(scenario.execution.state_weights[-K:], nb), scenario.goal.index
        weights[-1, index, index] += self._on_goal
        Wx = scenario.uncertainty_weights[-K:]  # tr(Wx L L') is a quadratic in L
        weights[:, nx:, nx:] = Wx[:, rows[:, None], rows] * (columns[:, None] == columns)
        Wu = scenario.execution.control_weights[-K:]
        gains = lqr_gains(F[..., :nb], F[..., nb:], weights, Wu)
        if not np.isfinite(gains).all():
            raise PlanningError("its belief LQR is not finite along the plan")
        # The least of |u - planned + gain off|^2 is the nearest control within the limits.
        curvatures = np.concatenate([gains, np.tile(np.eye(nu), (K, 1, 1))], axis=-1)
        return Feedback(beliefs, plan.controls, np.zeros((K, nu)), curvatures, plan)

    @cached_property
    def _replanner(self) -> planner.Planner:
        return planner.Planner(self.scenario, None, self.first.plan)  # with a model of its own

    def replan(self, belief: Belief, plan: Feedback, t: int) -> Feedback:
        assert plan.plan
        start, left = (belief.mean, belief.covariance, belief.control), len(plan.controls) - t
        request = Request(*start, belief.step, left, plan.plan, t)
        return self._regulated(Foreground(self.scenario, plan.plan, self._replanner).find(request))
