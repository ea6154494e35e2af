"""What every closed loop shares, however it steers: the filter, and the rule for stopping."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping

import numpy as np

from tlqg_pyomo.controller.replanning import Replan
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.beliefs import best_goal_probability, goal_probability
from tlqg_pyomo.execution.estimation.filters import FILTERS, Estimate
from tlqg_pyomo.execution.estimation.given import GivenBelief, belief_from, has_jumped
from tlqg_pyomo.execution.estimation.history import History, Outcome
from tlqg_pyomo.execution.estimation.readings import Report, control_from, readings_from
from tlqg_pyomo.execution.estimation.step import Step
from tlqg_pyomo.execution.estimation.streaks import LOST_AFTER
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.arrival import has_goal_ball, last_due, return_step
from tlqg_pyomo.features.stops.passing import next_stop
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.system import System

_log = logging.getLogger("tlqg_pyomo")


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
        self._history = History()
        self.lost = False
        self._return_step = return_step(scenario.goal, plan)  # no arrival before this step of it
        self._uncounted = 0  # steps that `max_steps` leaves out: of earlier tasks, or spent waiting
        self._next_stop = 0  # the index of the first stop that is neither passed nor given up
        self._missed: list[str] = []  # the names of those that were given up
        self._pass_stops()
        self._check_end()

    def _use(self, scenario: Scenario) -> None:
        """Set the scenario, and all that follows from it alone."""
        self._scenario = scenario
        self._goal_is_ball = has_goal_ball(scenario)
        self.readings = list(scenario.system.labels)

    @abstractmethod
    def _steer(self) -> Array:
        """The control for the belief now, within the limits."""

    def _after_step(self) -> None:  # noqa: B027 (most have nothing to do here)
        """Called at the end of `observe`, with the new belief in place."""

    def _record(self, step: Step, late: Mapping[int, Report]) -> None:  # noqa: B027
        """Called with all that `observe` was given, once the filter has taken it."""

    def _after_recovery(self) -> None:  # noqa: B027
        """Called when the belief has jumped: to readings that were rejected, or to a given one."""

    @property
    def rejected(self) -> Counter[str]:
        """How often the gate has kept out each reading, by its name."""
        return self._history.gate.rejected.copy()

    @property
    def stops_passed(self) -> int:
        """How many of the stops the robot has been sure enough of being in, in their order."""
        return self._next_stop - len(self._missed)

    @property
    def done(self) -> bool:
        """Whether the run has ended. `act` and `observe` go on working, and change no verdict."""
        return bool(self.reason)

    def act(self) -> Array:
        """The control (nu,) to apply now, within the limits."""
        self._control = self._steer()
        return self._control.copy()

    def observe(
        self,
        readings: Report | None = None,
        applied: Report | None = None,
        late: Mapping[int, Report] | None = None,
        *,
        belief: GivenBelief | None = None,
    ) -> None:
        """Take in the readings after a step: by name, or as a flat vector with NaN for a gap.

        `applied` is the control that the robot really got, if that is not the one from `act`.
        `late[n]` holds readings that were taken n steps before these, so that `late[1]` belongs to
        the previous call. The belief is then the same as if they had come on time.

        In place of any readings, `belief` is the (mean, covariance) after the step, from an
        estimator of your own. It replaces the filter's.

        Raises ScenarioError for bad input, and then changes nothing.
        """
        if not (late is None or isinstance(late, Mapping)):
            raise ScenarioError("observe: late: expected steps ago: readings, as in {2: readings}")
        if belief is None and readings is None:
            raise ScenarioError(
                "observe: expected readings, but got none; give the readings, or {} if none "
                "arrived, or belief=(mean, covariance)"
            )
        if belief is not None and (readings is not None or late):
            raise ScenarioError(
                f"observe: `belief` replaces the filter's, so `{'late' if late else 'readings'}` "
                "would go unused; give one or the other"
            )
        scenario, system = self._scenario, self._system_now()
        if readings is None:
            z = np.full(len(system.labels), np.nan)
        else:
            z = readings_from(readings, system.labels)
        u = self._control if applied is None else control_from(applied, scenario.robot.controls)
        if u is None:
            raise ScenarioError(
                "observe: no control has been applied; call act() before each observe()"
            )
        rules, recoveries = scenario.execution, self._history.gate.recoveries
        with np.errstate(all="ignore"), one_thread(max(len(z), len(self.mean))):
            nominal = self._linearisation_point(u)
            step = Step(self.steps + 1, system, u, nominal, z, FILTERS[rules.filter], rules.gate)
            before = self.mean, self.covariance
            _, estimate, impossible = (
                self._history.take(step, *before, late or {})
                if belief is None
                else self._take_belief(step, belief)
            )
            if not estimate.is_finite:
                self._end_for_undefined(u)
                return
        self._record(step, late or {})
        self.mean, self.covariance = estimate.mean, estimate.covariance
        self.innovation = estimate.nis, int(np.count_nonzero(estimate.used))
        self._applied, self._control, self._taken = u, None, (z, estimate.rejected)
        self.steps += 1
        self._progress += 1
        if impossible:
            self._end_for_impossible(impossible)
        if rules.gate:
            self._check_gate(recoveries)
        if not self.done:
            self._pass_stops()
            self._check_end()
        self._after_step()

    def _take_belief(self, step: Step, belief: GivenBelief) -> Outcome:
        """The user's own belief as the outcome of a step that has no readings."""
        robot = self._scenario.robot
        mean, covariance = belief_from(belief, robot, self.mean, self.covariance)
        self._history.restart()
        prior = step.predict(self.mean, self.covariance)
        if has_jumped(robot, prior, mean, covariance):
            self._after_recovery()
        nothing = np.zeros(len(step.readings), bool)
        return Outcome(prior, Estimate(mean, covariance, 0.0, nothing, nothing), {})

    def _end_for_undefined(self, u: Array) -> None:
        control = ", ".join(f"{name} = {v:g}" for name, v in zip(self._scenario.robot.controls, u))
        self.reason = self.reason or (
            f"the robot's formulas are undefined at the belief: they overflow or give NaN for the "
            f"control {control}. Check that control, or keep the robot from there with `limits`"
        )

    def _end_for_impossible(self, readings: dict[str, float]) -> None:
        name = max(readings, key=lambda name: abs(readings[name]))
        message = (
            f"a reading is too far from the expected one to be real: {name} is {readings[name]:g}, "
            "and was left out. Check that sensor, pass NaN for a reading that failed, or set "
            "execution.gate to reject outliers and go on"
        )
        self.reason = self.reason or message
        self._warn(message)

    def _check_gate(self, recoveries_before: int) -> None:
        """Report a recovery on this step, and end the run if a sensor is rejected too long."""
        if self._history.gate.recoveries > recoveries_before:
            self._warn(
                "execution.gate kept rejecting readings that agree with each other, so the belief "
                "was widened and has moved to them"
            )
            self._after_recovery()
        self._end_if_lost()

    def _reopen(self) -> None:
        """Take back the verdict on the run, unless the filter is still lost."""
        self.reached, self.reason, self.lost = False, "", False
        self._end_if_lost()

    def _end_if_lost(self) -> None:
        scenario = self._scenario
        streaks = self._history.streaks_under(scenario.system, scenario.execution.gate).sensors
        if not self.lost and any(streak.length >= LOST_AFTER for streak in streaks.values()):
            message = (
                f"the filter is lost: {self._doubt()}, and no wider belief explains all readings. "
                "Check that sensor and its model, or start again from a wider belief"
            )
            self.lost, self.reason = True, self.reason or message
            self._warn(message)

    def _doubt(self) -> str:
        """The streak of rejections for which the belief cannot be trusted now; empty if none."""
        streaks = self._history.gate.streaks
        if not streaks.sensors or (sensor := streaks.doubting_sensor(self.steps)) is None:
            return ""
        length = streaks.sensors[sensor].length
        names = ", ".join(self._scenario.system.sensors[sensor].readings)
        when = "when it last read" if length == 1 else f"{length} times in a row"
        return f"execution.gate has rejected sensors[{sensor}] ({names}) {when}"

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

    def _stops_due(self) -> list[bool]:
        """For each stop, whether the step that the plan has for it has come."""
        due, count = self.plan.is_due(self._progress), len(self._scenario.stops)
        return due if len(due) == count else [False] * count

    def _pass_stops(self) -> None:
        """Count the stops that the belief is now sure enough of."""
        if self._next_stop < len(self._scenario.stops) and not self._doubt():
            belief, due = (self.mean, self.covariance), self._stops_due()
            self._next_stop = next_stop(self._scenario, self._next_stop, *belief, due)

    def _unpassed(self) -> str:
        """The names of the stops that were given up or are still left; empty if there are none."""
        left = self._scenario.stops[self._next_stop :]
        return ", ".join([*self._missed, *(stop.name for stop in left)])

    def _check_end(self) -> None:
        """Set `reason`, and perhaps `reached`, if the run is over."""
        goal, rules = self._scenario.goal, self._scenario.execution
        plan_ended = self._progress >= len(self.plan.controls)
        out_of_steps = self.steps - self._uncounted >= rules.max_steps
        must_end = out_of_steps or (plan_ended and rules.replanning == "off")
        if self._next_stop < len(self._scenario.stops) and not must_end:
            return
        if not self._goal_is_ball:
            if plan_ended and (unpassed := self._unpassed()):
                self.reason = f"the plan has ended with stops not passed: {unpassed}"
            elif plan_ended and (doubt := self._doubt()):
                self.reason = f"the plan has ended, but the belief is in doubt: {doubt}"
            elif plan_ended:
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
        where = f"max_steps ({rules.max_steps})" if out_of_steps else "the plan's end"
        self._judge_arrival(where if must_end else "")

    def _judge_arrival(self, where: str) -> None:
        """End the run if it has arrived. If `where` names a place, it ends there in any case."""
        chance = goal_probability(self._scenario.goal, self.mean, self.covariance)
        objection = self._objection_to_arrival(chance, with_advice=bool(where))
        if unpassed := self._unpassed():
            if where or not objection:
                self.reason = f"stopped at {where or 'the goal'} with stops not passed: {unpassed}"
        elif not objection:
            self.reached, self.reason = True, f"in the goal with probability {chance:.3f}"
        elif where:
            self.reason = f"stopped at {where} {objection}"

    def _has_more_to_drive(self) -> bool:
        """Whether a part of the trip is left, so that being in the goal is no arrival yet."""
        end = self.steps - self._progress + len(self.plan.controls)
        return self.steps < last_due(self._scenario, end) or self._progress < self._return_step

    def _objection_to_arrival(self, chance: float, with_advice: bool) -> str:
        """Why a belief with this `chance` of being in the goal is no arrival; else empty."""
        goal, wanted = self._scenario.goal, self._scenario.execution.goal_probability
        if doubt := self._doubt():
            return f"with the belief in doubt: {doubt}"
        if chance > wanted:
            early = self._has_more_to_drive()
            return "in the goal, but with a part of the trip still to drive" if early else ""
        objection = f"with a goal probability of {chance:.2f}, short of goal_probability {wanted:g}"
        if (
            with_advice
            and (best := best_goal_probability(goal, self.mean, self.covariance)) <= wanted
        ):
            objection += (
                f"; the belief is too wide for the goal, and would give {best:.2f} at its very "
                f"centre. Widen goal.radius{' or goal.within' * bool(goal.within)}, lower "
                "goal_probability, or sense better"
            )
        return objection

    def _warn(self, message: str) -> None:
        if not self._quiet:
            _log.warning("step %d: %s", self.steps, message)
