"""A replanner in a process of its own, which is replaced when it dies or hangs.

A thread here waits for that process, so that the control loop never does. It holds Python's lock
for next to no time.
"""

import io
import pickle
import queue
import threading
from dataclasses import dataclass

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.replanning import Request, budget
from tlqg_pyomo.processes import WorkerLost, WorkerProcess
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.tape import Array

_PROGRAM = "tlqg_pyomo.planning.replanning.serve"
_START_SECONDS = 300  # to import, and to build and compile the model
_NICENESS = 10  # the control loop comes first
_GRACE = 2.0  # seconds past its budget, after which a worker counts as hung


@dataclass(frozen=True, eq=False)
class Answer:
    plan: Plan | None
    room: Array | None = None  # for each of its steps, how far the robot may be off it
    failure: str = ""
    lost: bool = False  # whether the worker failed, and not the replan


class Codec:
    """Pickles that leave out what both sides have: the scenario and the first plan."""

    def __init__(self, *shared: object) -> None:
        self._shared = shared

    def dumps(self, value: object) -> bytes:
        pickler = pickle.Pickler(buffer := io.BytesIO())
        numbers = {id(one): i for i, one in enumerate(self._shared)}
        pickler.persistent_id = lambda one: numbers.get(id(one))  # type: ignore[method-assign,assignment]
        pickler.dump(value)
        return buffer.getvalue()

    def loads(self, message: bytes) -> object:
        unpickler = pickle.Unpickler(io.BytesIO(message))
        unpickler.persistent_load = self._shared.__getitem__  # type: ignore[method-assign,assignment]
        return unpickler.load()


class Worker:
    """One request at a time: `ask` if it is `ready`, and then `poll` until there is an answer."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.ready, self.fault = False, ""  # why it cannot start, once it has given up
        self._process = WorkerProcess(_PROGRAM, pickle.dumps((scenario, plan)), _NICENESS)
        self._seconds = budget(scenario) + _GRACE
        self._codec = Codec(scenario, plan)
        self._requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[bytes | str] = queue.SimpleQueue()
        self._closed, self._started = False, threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def wait_for_start(self) -> None:
        self._started.wait()

    def ask(self, request: Request, lead: int) -> None:
        """For a plan that begins `lead` steps after the request."""
        self.ready = False
        self._requests.put(self._codec.dumps((request, lead)))

    def poll(self) -> Answer | None:
        if self._answers.empty():
            return None
        if isinstance(message := self._answers.get(), str):
            return Answer(None, failure=message, lost=True)
        answer = self._codec.loads(message)
        assert isinstance(answer, Answer)
        return answer

    def close(self) -> None:
        self._closed = True
        self._process.close(at_once=True)
        self._requests.put(b"")
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _serve(self) -> None:
        """Keep a process ready, until the worker is closed or two in a row have failed to start."""
        failed_starts = 0
        while not (self._closed or self.fault):
            try:
                self._process.start(_START_SECONDS)
            except WorkerLost as lost:
                failed_starts += 1
                if failed_starts == 2:
                    self.fault = f"the replanning process cannot start: it {lost}"
            else:
                failed_starts = 0
                self._answer_requests()
        self._started.set()

    def _answer_requests(self) -> None:
        """Pass requests to the process and its replies back, until it is lost or closed."""
        self.ready = True
        self._started.set()
        while request := self._requests.get():
            try:
                reply = self._process.call(request, self._seconds)
            except WorkerLost as lost:
                self._answers.put(f"the replanning process {lost}, and is started again")
                return
            self.ready = True
            self._answers.put(reply)
