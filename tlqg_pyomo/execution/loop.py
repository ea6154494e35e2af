"""What every closed loop shares, however it steers: the filter, and the rule for stopping."""

import logging
import math
from abc import ABC, abstractmethod
from collections import Counter
from itertools import compress

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.beliefs import best_goal_probability, goal_probability
from tlqg_pyomo.execution.filters import FILTERS, Estimate, update
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.readings import Report, control_from, readings_from
from tlqg_pyomo.execution.replanning import Replan, earliest_end
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.system import System
from tlqg_pyomo.system.tape import Array

_log = logging.getLogger("tlqg_pyomo")
_LOST_AFTER = 10  # steps in a row on which the gate rejects every reading that arrives


def check_same_robot(scenario: Scenario, plan: Plan) -> None:
    """Raises ScenarioError if the plan's arrays mean nothing to the scenario's robot."""
    ours, theirs = scenario.robot, plan.scenario.robot
    same = (ours.states, ours.controls) == (theirs.states, theirs.controls)
    if not same or scenario.dt != plan.scenario.dt:
        raise ScenarioError("the plan is for other states, controls or `dt`; plan again")


class Loop(ABC):
    """Call `act`, apply its control, then `observe` the readings, until `done`.

    A subclass chooses the controls, in `_steer`. `quiet` keeps warnings out of the log.
    """

    def __init__(self, scenario: Scenario, plan: Plan, quiet: bool = False) -> None:
        check_same_robot(scenario, plan)
        self.plan = plan
        self.mean, self.covariance = scenario.mean.copy(), scenario.covariance.copy()
        self.steps = 0
        self.replans: list[Replan] = []
        self.reached = False
        self.reason = ""  # why the run has ended, once it has
        self._quiet = quiet
        self._progress = 0  # steps driven along `plan`
        self._track_until = len(plan.controls)  # the step of the plan at which the robot leaves it
        self._control: Array | None = None  # what `act` has returned since the last `observe`
        self._applied = scenario.control  # the control of the last step
        self.innovation = (0.0, 0)  # the last NIS, and the number of readings that it is over
        self._use(scenario)
        # The last step's readings, and which of them the gate kept out.
        self._taken = np.zeros(len(self.readings)), np.ones(len(self.readings), bool)
        self.rejected: Counter[str] = Counter()  # by the gate, for each reading
        self.lost = False
        self._rejection_streak = 0  # steps with a rejection since the gate last let a reading in
        self._uncounted = 0  # steps that `max_steps` leaves out: of earlier tasks, or spent waiting
        self._check_end()

    def _use(self, scenario: Scenario) -> None:
        """Set the scenario, and all that follows from it alone."""
        self._scenario = scenario
        self._goal_is_ball = scenario.goal.radius > 0 and "goal" not in scenario.disabled
        self._earliest_end = earliest_end(scenario)
        self.readings = list(scenario.system.labels)

    @abstractmethod
    def _steer(self) -> Array:
        """The control for the belief now, within the limits."""

    def _after_step(self) -> None:  # noqa: B027 (most have nothing to do here)
        """Called at the end of `observe`, with the new belief in place."""

    @property
    def done(self) -> bool:
        """Whether the run has ended. `act` and `observe` go on working, and change no verdict."""
        return bool(self.reason)

    def act(self) -> Array:
        """The control (nu,) to apply now, within the limits."""
        self._control = self._steer()
        return self._control.copy()

    def observe(self, readings: Report, applied: Report | None = None) -> None:
        """Take in the readings after a step: by name, or as a flat vector with NaN for a gap.

        `applied` is the control that the robot really got, if that is not the one from `act`.
        """
        scenario, system = self._scenario, self._system_now()
        z = readings_from(readings, system.labels)
        u = self._control if applied is None else control_from(applied, scenario.robot.controls)
        if u is None:
            raise ScenarioError(
                "observe: no control has been applied; call act() before each observe()"
            )
        predict, rules = FILTERS[scenario.execution.filter], scenario.execution
        with np.errstate(all="ignore"), one_thread(max(len(z), len(self.mean))):
            prior = predict(system, self.mean, self.covariance, u, self._linearisation_point(u))
            estimate = update(system, prior, z, rules.gate)
        if not math.isfinite(estimate.mean @ estimate.covariance @ estimate.mean):
            self.reason = self.reason or "the robot's formulas are undefined at the belief"
            return
        self.mean, self.covariance = estimate.mean, estimate.covariance
        self.innovation = estimate.nis, int(np.count_nonzero(estimate.used))
        self._applied, self._control, self._taken = u, None, (z, estimate.rejected)
        self.steps += 1
        self._progress += 1
        if rules.gate:
            self._count_rejections(estimate)
        if not self.done:
            self._check_end()
        self._after_step()

    def _count_rejections(self, estimate: Estimate) -> None:
        self.rejected.update(compress(self._scenario.system.labels, estimate.rejected))
        if estimate.used.any():
            self._rejection_streak = 0
        elif estimate.rejected.any():
            self._rejection_streak += 1
        if self._rejection_streak >= _LOST_AFTER and not self.lost:
            message = (
                f"the filter is lost: execution.gate has rejected every reading on {_LOST_AFTER} "
                "steps in a row. Start again from a wider belief, or check the sensors and the "
                "model"
            )
            self.lost, self.reason = True, self.reason or message
            self._warn(message)

    def _system_now(self) -> System:
        return self._scenario.system.when(self.steps * self._scenario.dt)

    @property
    def _tracking(self) -> bool:
        """Whether the next step is one of the plan's."""
        return self._progress < self._track_until and not self.reason

    def _linearisation_point(self, u: Array) -> tuple[Array, Array, Array]:
        """The state, control and next state about which the paper's filter takes this step.

        They are the plan's, or off the plan those of the estimate under the control `u`.
        """
        plan, t = self.plan, self._progress
        if self._tracking and plan.scenario.system is self._scenario.system:
            return plan.states[t], plan.controls[t], plan.states[t + 1]
        x, u = (plan.states[t], plan.controls[t]) if self._tracking else (self.mean, u)
        return x, u, self._system_now().f(x, u)

    def _check_end(self) -> None:
        """Set `reason`, and perhaps `reached`, if the run is over."""
        goal, rules = self._scenario.goal, self._scenario.execution
        plan_ended = self._progress >= len(self.plan.controls)
        out_of_steps = self.steps - self._uncounted >= rules.max_steps
        must_end = out_of_steps or (plan_ended and rules.replanning == "off")
        if not self._goal_is_ball:
            if plan_ended:
                self.reached, self.reason = True, "the plan has ended"
            elif must_end:
                self.reason = "stopped at max_steps, within the plan"
            return
        if (
            not must_end
            and rules.goal_probability >= 0.5
            and goal.distance(self.mean) > goal.radius
        ):
            return  # a ball holds less than half of a Gaussian whose mean is outside it
        chance = goal_probability(goal, self.mean, self.covariance)
        if chance > rules.goal_probability and self.steps >= self._earliest_end:
            self.reached, self.reason = True, f"in the goal with probability {chance:.3f}"
        elif must_end:
            best = best_goal_probability(goal, self.mean, self.covariance)
            where = f"max_steps ({rules.max_steps})" if out_of_steps else "the plan's end"
            self.reason = (
                f"stopped at {where} with a goal probability of {chance:.2f}, short of "
                f"goal_probability {rules.goal_probability:g}"
            )
            if best <= rules.goal_probability:
                self.reason += (
                    f"; the belief is too wide for the goal, and would give {best:.2f} at its very "
                    "centre. Widen goal.radius, lower goal_probability, or sense better"
                )

    def _warn(self, message: str) -> None:
        if not self._quiet:
            _log.warning("step %d: %s", self.steps, message)
