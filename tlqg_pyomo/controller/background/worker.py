"""A replanner in a process of its own, which is replaced when it dies or hangs.

A thread here waits for that process, so that the control loop never does. It holds Python's lock
for next to no time.
"""

import pickle
import queue
import threading

from tlqg_pyomo import processes
from tlqg_pyomo.controller.background.serve import Codec, Order, answer, prepare
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.replanning import Reply, budget
from tlqg_pyomo.errors import ScenarioError, in_brief
from tlqg_pyomo.scenario.types import Scenario

_START_SECONDS = 300  # to import, and to build and compile the model
_BUILD_SECONDS = 60  # for a new task, whose model may have to be built before its budget begins
_NICENESS = 10  # the control loop comes first
_GRACE = 2.0  # seconds past its budget, after which a worker counts as hung


class Worker:
    """One order at a time: `ask` if it is `ready`, and then `poll` until there is a reply.

    The constructor waits for the process. It raises ScenarioError if that cannot start.
    """

    def __init__(self, mission: Mission) -> None:
        self.ready, self.fault = False, ""  # why it takes no more orders, once that is so
        self._mission, self._first, self._task = mission, mission.plan, b""
        self._pickled_first = pickle.dumps((mission.scenario, mission.plan))
        self._process = processes.Worker(_NICENESS)
        self._orders: queue.SimpleQueue[tuple[bytes, bytes, int, float] | None] = (
            queue.SimpleQueue()
        )
        self._replies: queue.SimpleQueue[bytes | str] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        try:
            if not self._start():
                raise ScenarioError(f"background: {self.fault}")
        except BaseException:
            self._process.close(at_once=True)
            raise
        self._thread.start()

    def change_task(self, scenario: Scenario) -> None:
        """Plan for this scenario from the next order on, and after any restart."""
        self._task = pickle.dumps(scenario)

    def ask(self, order: Order) -> None:
        scenario, new_task = self._mission.scenario, order.request.new_task
        self.ready, self._order, self._codec = False, order, Codec(scenario, self._first)
        seconds = budget(scenario, new_task) + _GRACE + (_BUILD_SECONDS if new_task else 0)
        self._orders.put((self._codec.dumps(order), self._task, scenario.horizon, seconds))

    def poll(self) -> Reply | None:
        """The reply to the last order, once it is there."""
        if self._replies.empty():
            return None
        if isinstance(message := self._replies.get(), bytes):
            return self._codec.loads(message)
        request, lead = self._order[:2]
        return Reply(
            request.cause, request.elapsed, request.elapsed + lead, None, message, lost=True
        )

    def close(self) -> None:
        self.fault = "the replanning process has been closed"
        self._process.close(at_once=True)
        self._orders.put(None)
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _start(self) -> bool:
        """Have a prepared process, unless two in a row fail to start."""
        for _ in range(2):
            try:
                task = self._task, self._mission.scenario.horizon
                self._process.call(prepare, self._pickled_first, *task, seconds=_START_SECONDS)
            except Exception as error:  # whatever it is, the Controller has to report it
                why = _what_it_did(error)
            else:
                self.ready = True
                return True
        self.fault = f"the replanning process cannot start: it {why}"
        return False

    def _serve(self) -> None:
        """Pass orders to the process and its replies back, until it is closed or cannot start."""
        while order := self._orders.get():
            try:
                reply = self._process.call(answer, *order[:-1], seconds=order[-1])
            except Exception as error:
                self._replies.put(
                    f"the replanning process {_what_it_did(error)}, and is started again"
                )
                if not self._start():
                    return
            else:
                self.ready = True
                self._replies.put(reply)


def _what_it_did(error: Exception) -> str:
    return str(error) if isinstance(error, processes.WorkerLost) else f"failed ({in_brief(error)})"
