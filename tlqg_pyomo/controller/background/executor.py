"""An executor that never waits for a solver."""

import math
import weakref
from dataclasses import dataclass

from tlqg_pyomo.controller.background.worker import Answer, Question, Worker
from tlqg_pyomo.controller.executor import Executor, NewTask
from tlqg_pyomo.controller.replanning import Replan
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.scenario.types import Scenario

_MOST_WASTED = 6  # answers in a row that come too late or from a lost worker, before giving up
_SPARE_LEAD = 1.3  # the next lead, as a multiple of the steps that the last answer took
_NEW_TASK_SECONDS = 1.0  # the lead for a new task's plan, until one has been timed


@dataclass
class _Pending:
    """A question that the worker has been asked, and whose answer has not been dealt with."""

    cause: str
    asked: int  # the step of the run at which it was asked
    begins: int  # the step that the new plan starts from
    answer: Answer | None = None
    obsolete: bool = False  # whether the task has changed since, or the run has ended
    insisted: bool = False  # whether the user has asked for a replan since


class BackgroundExecutor(Executor):
    """After `_start_worker`, it tracks its last good plan while another process finds the next.

    That plan starts some steps ahead, the lead, from the belief that is foreseen for then.
    """

    _worker: Worker | None = None
    _pending: _Pending | None = None
    _lead = 1  # steps, for a replan of the same task
    _new_task_lead = 0
    _wasted_answers = 0

    def _start_worker(self) -> None:
        self._worker = worker = Worker(self._scenario, self.plan)
        weakref.finalize(self, worker.close)
        try:
            worker.wait_for_start()
        except KeyboardInterrupt:
            worker.close()
            raise
        if worker.fault:
            raise ScenarioError(f"background: {worker.fault}")
        self._new_task_lead = math.ceil(_NEW_TASK_SECONDS / self._scenario.dt)
        self.plan.gains  # noqa: B018 (computed now, and not in the first step)

    def close(self) -> None:
        """End the worker. Any later replan is made in this process."""
        if self._worker:
            self._worker.close()
        self._worker = self._pending = None

    @property
    def replanning(self) -> bool:
        """Whether a replan is under way, or a new task's waits for the worker to be free."""
        queued = self._worker and self._new_task and not self.done and self._new_task_is_due()
        return bool(queued or (self._pending and not self._pending.obsolete))

    def _change_task(self, scenario: Scenario, task: NewTask, safe_steps: int) -> None:
        if self._worker:
            self._worker.change_task(scenario)
        super()._change_task(scenario, task, safe_steps)
        self._wasted_answers = 0
        self._abandon_pending()

    def _abandon_pending(self) -> None:
        """Drop the answer to the question that is under way, now or when it comes."""
        if self._pending and self._pending.answer:
            self._pending = None
        elif self._pending:
            self._pending.obsolete = True

    def _end_is_near(self) -> bool:
        left = len(self.plan.controls) - self._progress
        if self._declined and self.replans[-1].cause == "horizon":
            return False  # the answer was no, so ask again only with the real belief at the end
        return self._worker is not None and self._goal_is_ball and left <= self._lead

    def _replan_if_due(self) -> None:
        if self.done and self._pending and self._pending.cause != "asked":
            self._abandon_pending()
        if self._worker and self._pending:
            self._check_answer(self._worker, self._pending)
        if self._worker and self._progress > len(self.plan.controls):
            self._uncounted += 1
        if not self._pending:
            super()._replan_if_due()

    def _replan(self, cause: str) -> bool:
        if not (worker := self._worker):
            return super()._replan(cause)
        if worker.fault:
            self._fail(cause, worker.fault, self.steps)
        elif worker.ready and not self._pending:
            lead = self._new_task_lead if self._new_task else self._lead
            tracked = self._track_until - self._progress if self._tracking else 0
            stop = None if tracked else self._stopping()
            worker.ask(Question(self._request(cause), lead, tracked, stop))
            self._pending = _Pending(cause, self.steps, self.steps + lead)
        elif self._pending and cause == "asked":
            self._pending.insisted = True
        return self.replanning

    def _check_answer(self, worker: Worker, pending: _Pending) -> None:
        """If the answer is there and its time has come, adopt its plan or record why not."""
        if not pending.answer and (answer := worker.poll()):
            pending.answer = answer
            if (answer.plan or answer.declined) and not pending.obsolete:
                lead = math.ceil(_SPARE_LEAD * (self.steps - pending.asked))
                if self._new_task:
                    self._new_task_lead = lead
                else:
                    self._lead = lead
        if not (answer := pending.answer):
            return
        if pending.obsolete:
            self._pending = None
            if answer.lost:
                self._warn(answer.failure)
            return
        if answer.declined:
            self._pending = None
            self._decline(pending.cause, answer.declined, pending.asked)
            if pending.insisted:
                self._replan("asked")
            return
        t = 0 if self._can_begin_now(pending) else self.steps - pending.begins
        if answer.plan and t < 0:
            return
        self._pending = None
        if answer.plan and self._can_join(answer, answer.plan, t):
            self._adopt(answer.plan, t, pending.cause)
            worker.lengthen(self._scenario.horizon)
            self._wasted_answers = 0
            return
        failure = answer.failure or "the robot had left the new plan by the time that it came"
        self._wasted_answers += 1
        if (answer.plan or answer.lost) and self._wasted_answers < _MOST_WASTED:
            self.replans.append(Replan(self.steps, pending.cause, failure))  # and it asks again
            if answer.lost:
                self._warn(failure)
        else:
            self._fail(pending.cause, failure, pending.begins)

    def _can_begin_now(self, pending: _Pending) -> bool:
        """Whether the new plan is as good from this step as from the one that it was made for.

        That is so if the robot stands still at both, and nothing in its task depends on the time.
        """
        scenario, step = self._scenario, min(self.steps, pending.begins)
        if not self._rests_by(step) or not self._stopping().rest.exists or self.plan.edits:
            return False
        for rule in (*scenario.constraints, *scenario.cost_terms):
            expired = 0 < rule.last <= step
            if not expired and (rule.sides.contextual or rule.first > step + 1 or rule.last > 0):
                return False
        moving = scenario.world and scenario.world.moving
        return not moving and scenario.system.when(0.0) is scenario.system

    def _can_join(self, answer: Answer, plan: Plan, t: int) -> bool:
        """Whether the robot is near enough to step `t` of `plan` to track it from there.

        It must be nearer than the obstacles are, and must not have drifted from the new plan,
        unless it has drifted further from an old one for the same task.
        """
        if t >= len(plan.controls) or answer.room is None:
            return False
        allowed = self._drift_limit
        if not self._new_task:
            allowed = max(allowed, self._drift(self.plan, min(self._progress, self._track_until)))
        plane = self._scenario.robot.plane
        # The estimate moves by a standard deviation in any case.
        room = max(answer.room[t], 0) + math.sqrt(max(self.covariance[plane, plane].max(), 0))
        gap = math.dist(self.mean[plane], plan.states[t, plane])
        return self._drift(plan, t) <= allowed and gap <= room
