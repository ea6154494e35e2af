"""A replanner in a process of its own, which is replaced when it dies or hangs.

A thread here waits for that process, so that the control loop never does. It holds Python's lock
for next to no time.
"""

import math
import pickle
import threading
import weakref
from concurrent.futures import Future
from contextlib import suppress

from tlqg_pyomo import processes
from tlqg_pyomo.controller.background.serve import Codec, Order, answer, prepare
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.replanning import Reply, budget
from tlqg_pyomo.errors import ScenarioError, in_brief

_START_SECONDS = 300  # to import, and to build and compile the model
_BUILD_SECONDS = 60  # for a new task, whose model may have to be built before its budget begins
_NICENESS = 10  # the control loop comes first
_SPARE_LEAD = 1.3  # the next lead, as a multiple of the steps that the last reply took
_NEW_TASK_SECONDS = 1.0  # the lead for a new task's plan, until one has been timed
_GRACE = 2.0  # seconds past its budget, after which a worker counts as hung


class Worker:
    """Takes one order at a time, when it is `ready`.

    The constructor waits for the process. It raises ScenarioError if that cannot start.
    """

    def __init__(self, mission: Mission) -> None:
        self.task = b""  # the pickled scenario to plan for, also after a restart; empty: the first
        # By whether the task is new: the steps that a reply is expected to take.
        self.leads = {False: 1, True: math.ceil(_NEW_TASK_SECONDS / mission.scenario.dt)}
        self._mission, self._first = mission, mission.plan
        self._pickled_first = pickle.dumps((mission.scenario, mission.plan))
        self.ready, self._started, self._process = True, False, processes.Worker(_NICENESS)
        self.close = weakref.finalize(self, self._process.close, at_once=True)
        try:
            self._start()
        except Exception as error:
            self.close()
            raise ScenarioError(f"background: {_what_happened(error)} on starting") from None

    def ask(self, order: Order) -> Future[Reply]:
        mission, request, future = self._mission, order.request, Future[Reply]()
        codec, self.ready = Codec(mission.scenario, self._first), False
        message = codec.dumps(order), self.task, mission.scenario.horizon
        spare = _GRACE + _BUILD_SECONDS if request.new_task else _GRACE
        seconds = budget(mission.scenario, request.new_task) + spare

        def job() -> None:
            try:
                self._start()
                reply = codec.loads(self._process.call(answer, *message, seconds=seconds))
            except Exception as error:  # whatever it is, the Controller has to report it
                if self.close.alive:
                    mission.warn(why := f"{_what_happened(error)}, and is started again")
                    steps, self._started = (request.elapsed, request.elapsed + order.lead), False
                    future.set_result(Reply(request.cause, *steps, failure=why, lost=True))
                    with suppress(Exception):  # which the next order will meet again, and report
                        self._start()
                    self.ready = True
            else:
                if not reply.failure:
                    took = mission.steps + 1 - request.elapsed
                    self.leads[request.new_task] = math.ceil(_SPARE_LEAD * took)
                self.ready = True
                future.set_result(reply)

        threading.Thread(target=job, daemon=True).start()
        return future

    def _start(self) -> None:
        """Have a process with its model compiled."""
        if not self._started:
            task = self.task, self._mission.scenario.horizon
            self._process.call(prepare, self._pickled_first, *task, seconds=_START_SECONDS)
            self._started = True


def _what_happened(error: Exception) -> str:
    how = error if isinstance(error, processes.WorkerLost) else f"failed ({in_brief(error)})"
    return f"the replanning process {how}"
