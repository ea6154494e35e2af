"""A replanner in a process of its own, which is replaced when it dies or hangs.

A thread here waits for that process, so that the control loop never does. It holds Python's lock
for next to no time.
"""

import pickle
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future

from tlqg_pyomo import processes
from tlqg_pyomo.controller.background.serve import Codec, Order, answer, prepare
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.replanning import Reply, budget
from tlqg_pyomo.errors import ScenarioError, in_brief

_START_SECONDS = 300  # to import, and to build and compile the model
_BUILD_SECONDS = 60  # for a new task, whose model may have to be built before its budget begins
_NICENESS = 10  # the control loop comes first
_GRACE = 2.0  # seconds past its budget, after which a worker counts as hung


class Worker:
    """Takes one order at a time, when it is `ready`.

    The constructor waits for the process. It raises ScenarioError if that cannot start.
    """

    def __init__(self, mission: Mission) -> None:
        self.ready, self.fault = False, ""  # why it takes no more orders, once that is so
        self.task = b""  # the pickled scenario to plan for, also after a restart; empty: the first
        self._mission, self._first = mission, mission.plan
        self._pickled_first = pickle.dumps((mission.scenario, mission.plan))
        self._process = processes.Worker(_NICENESS)
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        try:
            if not self._start():
                raise ScenarioError(f"background: {self.fault}")
        except BaseException:
            self._process.close(at_once=True)
            raise
        self._thread.start()

    def ask(self, order: Order) -> Future[Reply]:
        mission, request, future = self._mission, order.request, Future[Reply]()
        codec, self.ready = Codec(mission.scenario, self._first), False
        message = codec.dumps(order), self.task, mission.scenario.horizon
        spare = _GRACE + _BUILD_SECONDS if request.new_task else _GRACE
        seconds = budget(mission.scenario, request.new_task) + spare

        def job() -> None:
            try:
                reply = codec.loads(self._process.call(answer, *message, seconds=seconds))
            except Exception as error:  # whatever it is, the Controller has to report it
                why = f"the replanning process {_what_it_did(error)}, and is started again"
                steps = request.elapsed, request.elapsed + order.lead
                if not self.fault:
                    mission.warn(why)
                    future.set_result(Reply(request.cause, *steps, failure=why, lost=True))
                    self._start()
            else:
                self.ready = True
                future.set_result(reply._replace(came=mission.steps + 1))

        self._jobs.put(job)
        return future

    def close(self) -> None:
        self.fault = "the replanning process has been closed"
        self._process.close(at_once=True)
        self._jobs.put(None)
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _start(self) -> bool:
        """Have a prepared process, unless two in a row fail to start."""
        for _ in range(2):
            try:
                task = self.task, self._mission.scenario.horizon
                self._process.call(prepare, self._pickled_first, *task, seconds=_START_SECONDS)
            except Exception as error:
                why = _what_it_did(error)
            else:
                self.ready = True
                return True
        self.fault = f"the replanning process cannot start: it {why}"
        return False

    def _serve(self) -> None:
        while job := self._jobs.get():
            job()


def _what_it_did(error: Exception) -> str:
    return str(error) if isinstance(error, processes.WorkerLost) else f"failed ({in_brief(error)})"
