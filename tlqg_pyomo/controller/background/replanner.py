"""A replanner that the control loop never waits for."""

import math
import weakref
from dataclasses import dataclass

from tlqg_pyomo.controller.background.serve import Order
from tlqg_pyomo.controller.background.worker import Worker
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.replanning import Replan, Reply
from tlqg_pyomo.controller.stopping.brake import Brake
from tlqg_pyomo.controller.triggers import Drift
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario

_MOST_WASTED = 6  # replies in a row that come too late or from a lost worker, before giving up
_SPARE_LEAD = 1.3  # the next lead, as a multiple of the steps that the last reply took
_NEW_TASK_SECONDS = 1.0  # the lead for a new task's plan, until one has been timed


@dataclass
class _Pending:
    """A request that the worker has been given, and whose reply has not been dealt with."""

    request: Request
    reply: Reply | None = None
    obsolete: bool = False  # whether the task has changed since, or the run has ended
    insisted: bool = False  # whether the user has asked for a replan since


class Background:
    """Has another process find the next plan, while the robot tracks its last good one.

    That plan starts some steps ahead, the `lead`, from the belief that is foreseen for then.
    """

    def __init__(self, mission: Mission, brake: Brake) -> None:
        self._mission, self._brake, self._worker = mission, brake, Worker(mission)
        self.close = weakref.finalize(self, self._worker.close)
        # In steps, by whether the task is new.
        self._leads = {False: 1, True: math.ceil(_NEW_TASK_SECONDS / mission.scenario.dt)}
        self._pending: _Pending | None = None
        self._wasted = 0
        mission.plan.gains  # noqa: B018 (computed now, and not in the first step)

    @property
    def lead(self) -> int:
        return self._leads[False]

    @property
    def busy(self) -> bool:
        return self._pending is not None

    @property
    def under_way(self) -> bool:
        """Whether it is busy with a plan that is still wanted."""
        return self._pending is not None and not self._pending.obsolete

    def change_task(self, scenario: Scenario) -> None:
        self._worker.change_task(scenario)
        self._wasted = 0
        self._abandon()

    def _abandon(self) -> None:
        """Drop the reply to the request that is under way, now or when it comes."""
        if self._pending and self._pending.reply:
            self._pending = None
        elif self._pending:
            self._pending.obsolete = True

    def ask(self, request: Request) -> Reply | None:
        """Start on the request, if the worker is free. It replies at once only if it cannot run."""
        mission, worker = self._mission, self._worker
        if worker.fault:
            return Reply(request.cause, mission.steps, mission.steps, failure=worker.fault)
        if self._pending:
            self._pending.insisted |= request.cause == "asked"
        elif worker.ready:
            tracked = mission.leaves_at - mission.progress if mission.tracking else 0
            lead = self._leads[request.new_task]
            worker.ask(Order(request, lead, tracked, None if tracked else self._brake.applied()))
            self._pending = _Pending(request)
        return None

    def poll(self) -> Reply | None:
        """The reply, once it is there and its time has come. Call it on every step."""
        mission = self._mission
        if mission.reason and self._pending and self._pending.request.cause != "asked":
            self._abandon()
        reply = self._due(self._pending) if self._pending else None
        if mission.steps_left < 0 and not (reply and reply.plan):
            mission.uncounted += 1  # waiting does not count towards `max_steps`
        return reply

    def _due(self, pending: _Pending) -> Reply | None:
        mission = self._mission
        if not (reply := pending.reply or self._worker.poll()):
            return None
        if reply.lost and pending.obsolete:
            mission.warn(reply.failure)
        if not (pending.reply or reply.failure or pending.obsolete):
            lead = math.ceil(_SPARE_LEAD * (mission.steps - reply.asked))
            self._leads[pending.request.new_task] = lead
        pending.reply, self._pending = reply, None
        if pending.obsolete:
            return None
        if reply.declined:
            return reply._replace(ask_again=pending.insisted)
        if not reply.plan:
            return self._unless_retried(reply, reply.lost)
        begins = mission.steps if self._can_begin_now(reply.begins) else reply.begins
        if begins > mission.steps:
            self._pending = pending
            return None
        if self._can_join(reply.plan, reply.room, mission.steps - begins):
            self._wasted = 0
            return reply._replace(begins=begins)
        late = "the robot had left the new plan by the time that it came"
        return self._unless_retried(reply._replace(plan=None, failure=late), True)

    def _unless_retried(self, failed: Reply, may_retry: bool) -> Reply | None:
        """A failure that is not the planner's is only recorded at first, and so is asked again."""
        self._wasted += 1
        if not may_retry or self._wasted >= _MOST_WASTED:
            return failed
        self._mission.replans.append(Replan(self._mission.steps, failed.cause, failed.failure))
        if failed.lost:
            self._mission.warn(failed.failure)
        return None

    def _can_begin_now(self, begins: int) -> bool:
        """Whether a new plan is as good from this step as from the one that it was made for.

        That is so if the robot stands still at both, and nothing in its task depends on the time.
        """
        mission, scenario = self._mission, self._mission.scenario
        step, checks = min(mission.steps, begins), scenario.hooks("check", "depends_on_time")
        rests = self._brake.rests_by(step) and self._brake.applied().hold.target.exists
        if not rests or mission.plan.edits or scenario.system.when(0.0) is not scenario.system:
            return False
        return not any(depends_on_time(scenario, step) for depends_on_time in checks)

    def _can_join(self, plan: Plan, room: Array, t: int) -> bool:
        """Whether the robot is near enough to step `t` of `plan` to track it from there.

        It must be nearer than the obstacles are, and must not have drifted from the new plan,
        unless it has drifted further from an old one for the same task.
        """
        if t >= len(plan.controls):
            return False
        mission, drift = self._mission, Drift(self._mission)
        allowed = drift.limit if mission.new_task else max(drift.limit, drift.now())
        (mean, P), plane = mission.belief, mission.scenario.robot.plane
        # The estimate moves by a standard deviation in any case.
        furthest = max(room[t], 0) + math.sqrt(max(P[plane, plane].max(), 0))
        gap = math.dist(mean[plane], plan.states[t, plane])
        return drift.between(plan, t) <= allowed and gap <= furthest
