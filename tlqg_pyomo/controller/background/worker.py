"""A replanner in a process of its own, which is replaced when it dies or hangs.

A thread here waits for that process, so that the control loop never does. It holds Python's lock
for next to no time.
"""

import pickle
import queue
import threading
from collections.abc import Callable
from functools import partial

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
        self._orders: queue.SimpleQueue[Callable[[], bytes] | None] = queue.SimpleQueue()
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
        scenario, request, self.ready = self._mission.scenario, order.request, False
        self._codec = Codec(scenario, self._first)
        self._lost = Reply(request.cause, request.elapsed, request.elapsed + order.lead, lost=True)
        spare = _GRACE + _BUILD_SECONDS if request.new_task else _GRACE
        call = partial(self._process.call, seconds=budget(scenario, request.new_task) + spare)
        message = self._codec.dumps(order), self._task, scenario.horizon
        self._orders.put(partial(call, answer, *message))

    def poll(self) -> Reply | None:
        """The reply to the last order, once it is there."""
        if self._replies.empty():
            return None
        if isinstance(message := self._replies.get(), bytes):
            return self._codec.loads(message)
        return self._lost._replace(failure=message)

    def close(self) -> None:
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
        while call := self._orders.get():
            try:
                reply = call()
            except Exception as error:
                what = _what_it_did(error)
                self._replies.put(f"the replanning process {what}, and is started again")
                if not self._start():
                    return
            else:
                self.ready = True
                self._replies.put(reply)


def _what_it_did(error: Exception) -> str:
    return str(error) if isinstance(error, processes.WorkerLost) else f"failed ({in_brief(error)})"
