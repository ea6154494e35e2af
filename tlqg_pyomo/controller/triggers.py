"""When to replan, what to ask for, and what to make of the reply."""

from typing import Any, NamedTuple

import numpy as np

from tlqg_pyomo.controller.brake import Brake
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.replanning import Replan, Reply, final_approach
from tlqg_pyomo.execution.beliefs import goal_probability, kl_distance
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import earliest_end, requirements_of
from tlqg_pyomo.features.goal.arrival import promises_goal
from tlqg_pyomo.scenario.types import Scenario

_MOST_WATCHED = 6  # a robot with up to this many states has all of them watched for drift
_DRIFT_PER_STATE = 10  # the default `replan_distance`, for each state that is watched
_COSTLY_GAP = 0.01  # of the task's first plan's cost: a gap that weighs this much is worth a replan
_AT_LIMIT = 1.001  # a control that cannot grow by this factor is at its limit
_MOST_DOUBLINGS = 12  # of the pause after a failed or declined replan


class Drift:
    """The KL distance of a mission's belief from a plan's, and the `limit` for a replan."""

    def __init__(self, mission: Mission) -> None:
        scenario, robot = mission.scenario, mission.scenario.robot
        self._mission, given = mission, scenario.execution.replan_distance
        self._watched: Any = ...  # an index of the states
        self._block: Any = ...  # and one of their covariance
        if given is None and len(robot.states) > _MOST_WATCHED:
            # Fast inner states, like a quadrotor's rates of turn, leave the plan to track it.
            self._watched = np.unique([*robot.plane, *robot.angles, *scenario.goal.index])
            self._block = np.ix_(self._watched, self._watched)
        self.limit = (
            _DRIFT_PER_STATE * len(scenario.mean[self._watched]) if given is None else given
        )

    def between(self, plan: Plan, t: int) -> float:
        """From the belief of `plan` at its step `t`."""
        (mean, P), block = self._mission.belief, self._block
        gap = self._mission.scenario.robot.difference(mean, plan.states[t])
        return kl_distance(gap[self._watched], P[block], plan.covariances[t][block])

    def now(self) -> float:
        """From the current plan, or from where the robot has left that."""
        mission = self._mission
        return self.between(mission.plan, min(mission.progress, mission.leaves_at))


class _Pause(NamedTuple):
    """After so many failed or declined replans, the next waits for twice as long as the last."""

    times: int = 0
    until: int = 0  # a step of the run

    def doubled(self, step: int) -> "_Pause":
        return _Pause(self.times + 1, step + 2 ** min(self.times + 1, _MOST_DOUBLINGS))


class ReplanRule:
    """Says when a mission's task needs a new plan, and enters each reply in the mission."""

    def __init__(self, mission: Mission, brake: Brake) -> None:
        scenario, rules = mission.scenario, mission.scenario.execution
        self._mission, self._brake, self._drift = mission, brake, Drift(mission)
        self._by_default = rules.replan_distance is None and rules.replanning == "remaining"
        # A plan with obstacles or probabilities is kept to: its chances are those of tracking it.
        has_chances = any(one.probability or one.is_risk for one in requirements_of(scenario))
        self._replans_at_limits = self._by_default and not has_chances
        self._first, self._began = mission.plan, 0  # the task's first plan, and its first step
        self._failed = self._declined = _Pause()
        self._declined_drift = 0.0  # a pause is cut short once the drift is twice this
        self.asked = False  # whether the user has asked for a replan, and has had no reply

    def owed(self) -> str:
        """The cause of a replan that the user or a new task is waiting for; empty if none is.

        After a failure, a new task's waits until the robot rests. Until then the reply would hardly
        change, and a failure takes long to establish.
        """
        mission = self._mission
        if self.asked or mission.reason or not mission.new_task:
            return "asked" if self.asked else ""
        is_time = not self._failed.times or self._brake.rests_by(mission.steps)
        return mission.new_task.cause if is_time else ""

    def leave_stale_plan(self) -> None:
        """An old task's plan was judged safe along its path, and not where a push has led."""
        mission = self._mission
        if mission.new_task and mission.tracking and self._drift.now() > self._drift.limit:
            mission.leaves_at = mission.progress

    def cause(self, lead: int) -> str:
        """Why to replan now, as in `Replan`, if a reply takes `lead` steps; empty for no reason."""
        mission, itinerary = self._mission, self._mission.itinerary
        if self.asked or mission.new_task or mission.scenario.execution.replanning == "off":
            return self.owed()
        while not mission.reason and itinerary.has_gone_by(mission.plan, mission.progress):
            if not (warning := itinerary.give_up_if_futile()):
                return "stop"
            mission.warn(warning)
            mission.review()
        if mission.reason:
            return ""
        may_retry, left = mission.steps >= self._failed.until, mission.steps_left
        if left <= 0 or (left <= lead and may_retry and self._may_ask_early()):
            return "horizon"
        if may_retry and self._has_drifted():
            return "drift"
        return "aim" if self._should_aim() else ""

    def _may_ask_early(self) -> bool:
        """For the plan that is to follow. Once declined, it takes the real belief at the end."""
        declined = self._declined.times and self._mission.replans[-1].cause == "horizon"
        return self._mission.arrival.is_ball and not declined

    def _has_drifted(self) -> bool:
        if self._mission.steps < self._declined.until:
            return self._drift.now() > 2 * max(self._declined_drift, self._drift.limit)
        return self._drift.now() > self._drift.limit or self._tracking_wastes_progress()

    def _tracking_wastes_progress(self) -> bool:
        """Whether the estimate is well off a plan whose next control is at a limit.

        The LQR would give up progress to get back to the timetable, and so slow a robot that finds
        itself ahead on its way to the light.
        """
        mission, step = self._mission, self._mission.steps - self._began
        scenario, plan, t = mission.scenario, mission.plan, mission.progress
        if not self._replans_at_limits or step >= scenario.horizon:
            return False
        gap = scenario.robot.difference(mission.estimator.mean, plan.states[t])
        costly = gap @ scenario.uncertainty_weights[step - 1] @ gap > _COSTLY_GAP * self._first.cost
        larger = _AT_LIMIT * plan.controls[t]
        return bool(costly and (scenario.limits.saturate(larger) != larger).any())

    def _should_aim(self) -> bool:
        """Whether to replan for the centre of the goal or of the next stop, as every replan does.

        A first plan only touches the rim, where that is cheapest, and about half of all runs would
        then miss.
        """
        mission = self._mission
        if mission.plan is not self._first:
            return False
        approach = final_approach(mission.scenario)
        at_stop = mission.itinerary.should_aim(mission.plan, mission.progress, approach)
        if at_stop and all(one.outcome != "taken" for one in mission.replans):
            return True
        is_time = mission.steps_left == approach and self._by_default and mission.arrival.is_ball
        return is_time and not promises_goal(mission.scenario, mission.plan)

    def request(self, cause: str) -> Request:
        """What to ask the replanner for."""
        mission, task, left = self._mission, self._mission.new_task, self._mission.steps_left
        scenario, plan = mission.scenario, mission.plan
        if task and _centres(scenario) != _centres(plan.scenario):
            left = 0  # the steps left say nothing about the way to other places
        if back := not task and mission.itinerary.has_gone_by(plan, mission.progress):
            left = max(left, 0) + max(final_approach(scenario) // 2, 3)  # for the way back
        optional = cause in ("drift", "aim")
        if cause == "horizon":  # a belief in doubt needs more readings, however sure it is
            complete = earliest_end(scenario) <= max(mission.arrival.end, mission.steps)
            optional = complete and not mission.estimator.doubt
        return Request(
            **vars(mission.now),
            steps=left,
            plan=plan,
            progress=mission.progress,
            cause=cause,
            new_task=task is not None,
            horizon=task.horizon if task else None,
            uncounted=mission.uncounted,
            optional=optional and scenario.execution.replanning != "paper",
            passed=mission.itinerary.behind,
            back_to_stop=back,
        )

    def settle(self, reply: Reply) -> None:
        """Adopt the reply's plan, or else pause, and end the run if there can be no further one."""
        mission, itinerary = self._mission, self._mission.itinerary
        mission.replans.append(Replan(mission.steps, reply.cause, reply.failure, reply.declined))
        itinerary.returns[itinerary.behind] += reply.cause == "stop"
        self.asked &= reply.cause != "asked" and not reply.plan
        if reply.plan:
            if mission.new_task:
                self._first, self._began, self._failed = reply.plan, reply.begins, _Pause()
            self._declined = _Pause()
            mission.adopt(reply.plan, reply.begins)
        elif reply.declined:
            self._declined = self._declined.doubled(mission.steps)
            self._declined_drift = self._drift.now()
            if reply.asked >= mission.arrival.end and itinerary.finished and not mission.reason:
                mission.judge(f"the plan's end, as {reply.declined},")
        else:
            self._failed = self._failed.doubled(mission.steps)
            self._report_failure(reply)

    def _report_failure(self, reply: Reply) -> None:
        mission, failure = self._mission, reply.failure
        if reply.stops:
            mission.end(f"the robot stops, as {failure}", warn=True)
            return
        if mission.new_task:
            meanwhile = "keeps to the old one while that is safe" if mission.tracking else "stops"
            mission.warn(f"no plan was found for the new task, so the robot {meanwhile}: {failure}")
            if self._brake.rests_by(reply.begins):
                mission.end(f"the robot has stopped, as its task has no plan: {failure}")
            return
        mission.warn(f"replanning failed, so the last plan stays: {failure}")
        if reply.cause == "horizon" and not mission.tracking:
            chance = goal_probability(mission.scenario.goal, *mission.belief)
            mission.end(
                f"the plan has ended, and no new one was found: {failure}. The robot is in the "
                f"goal with probability {chance:.2f}"
            )


def _centres(scenario: Scenario) -> list[tuple[list[int], list[float]]]:
    return [(place.index.tolist(), place.state.tolist()) for place in scenario.places]
