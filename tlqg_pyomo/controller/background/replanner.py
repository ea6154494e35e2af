"""A replanner that the control loop never waits for."""

import math
import pickle
from concurrent.futures import Future

from tlqg_pyomo.controller.background.serve import Order
from tlqg_pyomo.controller.background.worker import Worker
from tlqg_pyomo.controller.brake import Brake
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.replanning import Replan, Reply
from tlqg_pyomo.controller.triggers import Drift
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import depends_on_time
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario

_MOST_WASTED = 6  # replies in a row that come too late or from a lost worker, before giving up


class Background:
    """Has another process find the next plan, while the robot tracks its last good one.

    That plan starts some steps ahead, the `lead`, from the belief that is foreseen for then.
    """

    def __init__(self, mission: Mission, brake: Brake) -> None:
        self._mission, self._brake, self._worker = mission, brake, Worker(mission)
        self.close = self._worker.close
        self._future: Future[Reply] | None = None  # while a reply is wanted, and not dealt with
        self._cause, self._wasted = "", 0  # of that request; and the replies wasted before it
        mission.plan.gains  # noqa: B018 (computed now, and not in the first step)

    @property
    def lead(self) -> int:
        return self._worker.leads[False]

    @property
    def busy(self) -> bool:
        return self._future is not None

    def change_task(self, scenario: Scenario) -> None:
        self._worker.task, self._future, self._wasted = pickle.dumps(scenario), None, 0

    def ask(self, request: Request) -> None:
        """Start on the request, if the worker is free."""
        mission, worker = self._mission, self._worker
        if worker.ready and not self.busy:
            tracked = mission.leaves_at - mission.progress if mission.tracking else 0
            braking = None if tracked else self._brake.applied()
            order = Order(request, worker.leads[request.new_task], tracked, braking)
            self._future, self._cause = worker.ask(order), request.cause

    def poll(self) -> Reply | None:
        """The reply, once it is there and its time has come. Call it on every step."""
        mission = self._mission
        if mission.reason and self._cause != "asked":
            self._future = None
        reply = self._due(self._future.result()) if self._future and self._future.done() else None
        if mission.steps_left < 0 and not (reply and reply.plan):
            mission.uncounted += 1  # waiting does not count towards `max_steps`
        return reply

    def _due(self, reply: Reply) -> Reply | None:
        mission, begins = self._mission, reply.begins
        if reply.plan and self._can_begin_now(begins):
            begins = mission.steps
        if reply.plan and begins > mission.steps:
            return None
        self._future = None
        if reply.declined:
            return reply
        if reply.plan and self._can_join(reply.plan, reply.room, mission.steps - begins):
            self._wasted = 0
            return reply._replace(begins=begins)
        self._wasted += 1
        failure = reply.failure or "the robot had left the new plan by the time that it came"
        if (reply.plan or reply.lost) and self._wasted < _MOST_WASTED:
            mission.replans.append(Replan(mission.steps, reply.cause, failure))
            return None  # the planner has not failed, so it is asked again
        return reply._replace(plan=None, failure=failure)

    def _can_begin_now(self, begins: int) -> bool:
        """Whether a new plan is as good from this step as from the one that it was made for.

        That is so if the robot stands still at both, and nothing in its task depends on the time.
        """
        mission, scenario = self._mission, self._mission.scenario
        step = min(mission.steps, begins)
        rests = self._brake.rests_by(step) and self._brake.applied().hold.target.exists
        if not rests or mission.plan.edits or scenario.system.when(0.0) is not scenario.system:
            return False
        return not depends_on_time(scenario, step)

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
