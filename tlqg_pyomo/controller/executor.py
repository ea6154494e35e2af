"""The paper's Algorithm 1: track the plan, and replan when the belief drifts from it.

Beyond the paper, the task may change during the run, and a robot with no plan to track stops.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.controller.loop import Loop
from tlqg_pyomo.controller.replanning import (
    Declined,
    Replan,
    Replanner,
    Request,
    final_approach,
    lengthened,
    replan,
)
from tlqg_pyomo.controller.stopping.stop import Stop, plan_stop
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.beliefs import goal_probability, kl_distance
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.tracking import control_for
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.arrival import earliest_end, promises_goal, return_step
from tlqg_pyomo.features.stops.passing import is_sure_of
from tlqg_pyomo.scenario.types import Scenario

_MOST_WATCHED = 6  # a robot with up to this many states has all of them watched for drift
_DRIFT_PER_STATE = 10  # the default `replan_distance`, for each state that is watched
_COSTLY_GAP = 0.01  # of the task's first plan's cost: a gap that weighs this much is worth a replan
_AT_LIMIT = 1.001  # a control that cannot grow by this factor is at its limit
_MOST_RETURNS = 3  # replans that go back to one stop, before it is given up
_MOST_DOUBLINGS = 12  # of the pause after a failed or declined replan


@dataclass(frozen=True)
class NewTask:
    """A task that has no plan yet, as the plan in force was made for another scenario."""

    cause: str  # as in `Replan`
    horizon: int | None  # None: as many steps as it needs
    new_stops: bool = False  # whether all its stops are still to be passed


@dataclass(frozen=True)
class _Pause:
    """After a declined replan, drift calls for another only later, or once it has doubled."""

    count: int  # replans that have been declined in a row
    until: int  # a step of the run
    drift: float  # when the last one was


class Executor(Loop):
    """Tracks `plan` with its LQR, and asks `replanner` for a new one when that is called for."""

    def __init__(
        self, scenario: Scenario, plan: Plan, replanner: Replanner, quiet: bool = False
    ) -> None:
        self._new_task: NewTask | None = None  # set until a changed task has its plan
        super().__init__(scenario, plan, quiet)
        self._replanner = replanner
        self._stop: Stop | None = None  # the stop that is under way
        self._warned_of_no_rest = False
        self._failures = 0  # replans that have failed on this task
        self._retry_step = 0  # after a failure, the step before which no replan is tried by itself
        self._declined: _Pause | None = None  # since the plan in force was last preferred
        self._task_began = 0  # the step at which this task's first plan began
        self._costly_gap = _COSTLY_GAP * plan.cost
        self._returns: Counter[int] = Counter()  # replans that went back to a stop, by its index

    def replan(self) -> bool:
        """Plan again from the belief now. If that fails, keep `plan`, log why and return False."""
        if self._new_task:
            self._reopen()  # a run that has ended for want of a plan gets another chance
            if self.lost:
                return False
        return self._replan("asked")

    def _use(self, scenario: Scenario) -> None:
        super()._use(scenario)
        rules, robot = scenario.execution, scenario.robot
        given = rules.replan_distance
        # Fast inner states, like a quadrotor's rates of turn, leave the plan in order to track it.
        outer = np.union1d([*robot.plane, *robot.angles], scenario.goal.index).astype(int)
        self._watched = outer if given is None and len(self.mean) > _MOST_WATCHED else slice(None)
        count = len(self.mean[self._watched])
        self._drift_limit = _DRIFT_PER_STATE * count if given is None else given
        # A plan with obstacles or probabilities is kept to: its chances are those of tracking it.
        by_default = given is None and rules.replanning == "remaining"
        self._replans_at_limits = by_default and not (scenario.obstacles or scenario.has_chances)

    def _change_task(self, scenario: Scenario, task: NewTask, safe_steps: int) -> None:
        """Work on `scenario` from now on, and track the old plan for at most `safe_steps` more."""
        self._carry_stops_over(scenario, task)
        self._use(scenario)
        self._new_task, self._stop, self._track_until = task, None, self._progress + safe_steps
        self._reopen()
        self._failures = self._retry_step = 0
        self._warned_of_no_rest = False
        self._pass_stops()

    def _carry_stops_over(self, scenario: Scenario, task: NewTask) -> None:
        """Keep the stops that lie behind, unless the task has a new list of them."""
        behind = 0 if task.new_stops else self._next_stop
        last = self._scenario.stops[behind - 1].number if behind else 0
        self._next_stop = sum(stop.number <= last for stop in scenario.stops)
        names = {stop.name for stop in scenario.stops[: self._next_stop]}
        self._missed = [name for name in self._missed if name in names]
        self._returns.clear()

    # Steering

    def _steer(self) -> Array:
        scenario = self._scenario
        if self._tracking:
            return control_for(scenario, self.plan, self._progress, self.mean, self._applied)
        control, can_rest = self._stopping().control(scenario, self.steps, self.mean, self._applied)
        if not (can_rest or self._warned_of_no_rest):
            self._warned_of_no_rest = True
            self._warn(
                "there is no plan to track, and the robot has no equilibrium within its limits, "
                "so it cannot be held still; it gets the control that moves it least"
            )
        return control

    def _stopping(self) -> Stop:
        """The stop that is under way, or else one that begins now."""
        if self._stop is None:
            belief = self.mean, self.covariance
            ended = self._progress >= len(self.plan.controls) and not self._new_task
            come_back = self.reached or (ended and not self.lost)
            self._stop = plan_stop(self._scenario, self.steps, *belief, self._applied, come_back)
        return self._stop

    def _after_recovery(self) -> None:
        self._stop = None  # hold the robot where it really is, and not where it was believed to be

    def _rests_by(self, step: int) -> bool:
        """Whether the robot has left its plan, and has finished braking by this step of the run."""
        return not self._tracking and self._stopping().rest_step <= step

    # When to replan

    def _check_end(self) -> None:
        if not self._new_task:  # the old plan's end is no arrival, and waiting uses up no steps
            super()._check_end()

    def _stops_due(self) -> list[bool]:
        return [False] * len(self._scenario.stops) if self._new_task else super()._stops_due()

    def _after_step(self) -> None:
        # An old plan was judged safe along its path, and not wherever a push has taken the robot.
        if self._new_task and self._tracking and self._has_drifted():
            self._track_until = self._progress
        self._replan_if_due()

    def _replan_if_due(self) -> None:
        if self.done:
            return
        may_retry = self.steps >= self._retry_step
        if self._new_task:
            if self._new_task_is_due():
                self._replan(self._new_task.cause)
        elif self._scenario.execution.replanning == "off":
            return
        elif self._has_gone_by_stop():
            self._return_to_stop()
        elif self._progress >= len(self.plan.controls) or (may_retry and self._end_is_near()):
            self._replan("horizon")
        elif may_retry and self._drift_is_due():
            self._replan("drift")
        elif self._should_aim() or self._should_aim_at_stop():
            self._replan("aim")

    def _has_gone_by_stop(self) -> bool:
        """Whether the plan has left the next stop behind, and the robot was never sure of it."""
        scenario, plan, t = self._scenario, self.plan, self._progress + 1
        if self._next_stop == len(scenario.stops) or not self._stops_due()[self._next_stop]:
            return False
        stop = scenario.stops[self._next_stop]
        return t >= len(plan.states) or not is_sure_of(
            scenario, stop, plan.states[t], plan.covariances[t]
        )

    def _return_to_stop(self) -> None:
        """Replan to go back to the next stop, or give it up if that has been tried often enough."""
        if self._returns[self._next_stop] < _MOST_RETURNS:
            self._replan("stop")
            return
        self._missed.append(name := self._scenario.stops[self._next_stop].name)
        self._next_stop += 1
        self._warn(
            f"{name} is given up, as {_MOST_RETURNS} replans did not make the robot sure of being "
            "in it. Widen it, ask for less, or sense better"
        )
        self._pass_stops()
        self._check_end()
        self._replan_if_due()

    def _should_aim_at_stop(self) -> bool:
        """Whether to replan for the next stop's centre now, as the plan only touches its rim."""
        scenario, plan, i = self._scenario, self.plan, self._next_stop
        if not plan.passed <= i < len(scenario.stops) or not scenario.stops[i].radius:
            return False
        if any(one.outcome == "taken" for one in self.replans) or self._stops_due()[i]:
            return False  # every replan aims at the centres
        step = plan.stop_steps[i - plan.passed]
        return self._progress == max(step - final_approach(scenario), 1) and not is_sure_of(
            scenario, scenario.stops[i], plan.states[step], plan.covariances[step]
        )

    def _drift_is_due(self) -> bool:
        if (pause := self._declined) and self.steps < pause.until:
            return self._drift(self.plan, self._progress) > 2 * max(pause.drift, self._drift_limit)
        return self._has_drifted() or self._tracking_wastes_progress()

    def _end_is_near(self) -> bool:
        """Whether to ask already for the plan that is to follow this one."""
        return False  # here the caller waits for a replan, so no step passes

    def _new_task_is_due(self) -> bool:
        """Whether to ask for a new task's plan. After a failure, that waits until the robot rests.

        Until then the answer would hardly change, and a failure takes long to establish.
        """
        return not self._failures or self._rests_by(self.steps)

    def _drift(self, plan: Plan, t: int) -> float:
        """The KL distance of the belief from that of `plan` at its step `t`."""
        gap = self._scenario.robot.difference(self.mean, plan.states[t])
        some, ours, planned = self._watched, self.covariance, plan.covariances[t]
        return kl_distance(gap[some], ours[some][:, some], planned[some][:, some])

    def _has_drifted(self) -> bool:
        return self._drift(self.plan, self._progress) > self._drift_limit

    def _tracking_wastes_progress(self) -> bool:
        """Whether the estimate is well off a plan whose next control is at a limit.

        The LQR would give up progress to get back to the timetable, and so slow a robot that finds
        itself ahead on its way to the light.
        """
        scenario, plan, t = self._scenario, self.plan, self._progress
        step = self.steps - self._task_began
        if not self._replans_at_limits or step >= scenario.horizon:
            return False
        gap = scenario.robot.difference(self.mean, plan.states[t])
        costly = gap @ scenario.uncertainty_weights[step - 1] @ gap > self._costly_gap
        larger = _AT_LIMIT * plan.controls[t]
        return bool(costly and (scenario.limits.saturate(larger) != larger).any())

    def _should_aim(self) -> bool:
        """Whether to replan for the goal's centre now, which saves steps after the plan's end.

        A first plan ends on the goal's rim, where that is cheapest, and from there about half of
        all runs would end outside.
        """
        rules, plan = self._scenario.execution, self.plan
        return (
            len(plan.controls) - self._progress == final_approach(self._scenario)
            and self._progress == self.steps - self._task_began
            and rules.replanning == "remaining"
            and rules.replan_distance is None
            and self._goal_is_ball
            and not promises_goal(self._scenario, plan)
        )

    # Replanning

    def _is_optional(self, cause: str) -> bool:
        """Whether a replan for this cause is to be taken up only if it is a gain."""
        if self._new_task or self._scenario.execution.replanning == "paper":
            return False
        if cause == "horizon":  # a belief in doubt needs more readings, however sure it is
            end = self.steps - self._progress + len(self.plan.controls)
            return not self._doubt() and earliest_end(self._scenario) <= max(end, self.steps)
        return cause in ("drift", "aim")

    def _request(self, cause: str) -> Request:
        task, left = self._new_task, len(self.plan.controls) - self._progress
        ours, planned = self._scenario.goal, self.plan.scenario.goal
        if task and not np.array_equal((ours.index, ours.state), (planned.index, planned.state)):
            left = 0  # the steps left say nothing about the way to another goal
        if task and self._scenario.content.get("stops") != self.plan.scenario.content.get("stops"):
            left = 0
        if back := not task and self._has_gone_by_stop():  # the way back takes a few more steps
            left = max(left, 0) + max(final_approach(self._scenario) // 2, 3)
        return Request(
            self.mean,
            self.covariance,
            self._applied,
            self.steps,
            left,
            self.plan,
            self._progress,
            new_task=task is not None,
            horizon=task.horizon if task else None,
            uncounted=self._uncounted,
            optional=self._is_optional(cause),
            passed=self._next_stop,
            back_to_stop=back,
        )

    def _find_plan(self, request: Request) -> Plan:
        """Raises PlanningError."""
        return replan(self._scenario, self._replanner, request)

    def _replan(self, cause: str) -> bool:
        try:
            plan = self._find_plan(self._request(cause))
        except Declined as why:
            self._decline(cause, str(why), self.steps)
            return False
        except PlanningError as error:
            self._fail(cause, str(error), self.steps)
            return False
        self._adopt(plan, 0, cause)
        return True

    def _adopt(self, plan: Plan, progress: int, cause: str) -> None:
        """Track `plan` from its step `progress` on."""
        # An excursion that a replan makes only to get surer of the goal may be cut short.
        if self._new_task or self._progress < self._return_step:
            self._return_step = return_step(self._scenario.goal, plan)
        else:
            self._return_step = 0
        self.plan, self._progress = plan, progress
        self._track_until, self._stop = len(plan.controls), None
        self._declined = None
        self._returns[self._next_stop] += cause == "stop"
        self.replans.append(Replan(self.steps, cause, ""))
        if self._new_task:
            self._scenario = lengthened(self._scenario, len(plan.controls))
            self._new_task, self._costly_gap = None, _COSTLY_GAP * plan.cost
            self._task_began = self._uncounted = self.steps - progress
            self._failures = self._retry_step = 0

    def _decline(self, cause: str, why: str, asked: int) -> None:
        """Record that the replan asked for at step `asked` was no gain.

        If the plan had ended by then, so does the run.
        """
        self.replans.append(Replan(self.steps, cause, "", declined=why))
        K, count = len(self.plan.controls), self._declined.count + 1 if self._declined else 1
        until = self.steps + 2 ** min(count, _MOST_DOUBLINGS)
        self._declined = _Pause(count, until, self._drift(self.plan, min(self._progress, K)))
        stops_left = self._next_stop < len(self._scenario.stops)
        if self._progress - (self.steps - asked) >= K and not (self.done or stops_left):
            self._judge_arrival(f"the plan's end, as {why},")

    def _fail(self, cause: str, failure: str, begins: int) -> None:
        """Record that no plan was found from step `begins`, and end the run if none can be."""
        self.replans.append(Replan(self.steps, cause, failure))
        self._failures += 1
        self._returns[self._next_stop] += cause == "stop"
        self._retry_step = self.steps + 2 ** min(self._failures, _MOST_DOUBLINGS)
        if self._new_task:
            meanwhile = "keeps to the old one while that is safe" if self._tracking else "stops"
            self._warn(f"no plan was found for the new task, so the robot {meanwhile}: {failure}")
            if not self.done and self._rests_by(begins):
                self.reason = f"the robot has stopped, as its task has no plan: {failure}"
            return
        self._warn(f"replanning failed, so the last plan stays: {failure}")
        if cause == "horizon" and not (self.done or self._tracking):
            chance = goal_probability(self._scenario.goal, self.mean, self.covariance)
            self.reason = (
                f"the plan has ended, and no new one was found: {failure}. The robot is in the "
                f"goal with probability {chance:.2f}"
            )
