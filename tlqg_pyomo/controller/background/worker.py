"""A replanner in a process of its own, which is replaced when it dies or hangs.

A thread here waits for that process, so that the control loop never does. It holds Python's lock
for next to no time.
"""

import io
import pickle
import queue
import threading
from dataclasses import dataclass
from typing import NamedTuple

from tlqg_pyomo.controller.replanning import Request, budget, lengthened
from tlqg_pyomo.controller.stopping.stop import Stop
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.processes import WorkerLost, WorkerProcess
from tlqg_pyomo.scenario.types import Scenario

_PROGRAM = "tlqg_pyomo.controller.serve"
_START_SECONDS = 300  # to import, and to build and compile the model
_BUILD_SECONDS = 60  # for a new task, whose model may have to be built before its budget begins
_NICENESS = 10  # the control loop comes first
_GRACE = 2.0  # seconds past its budget, after which a worker counts as hung


@dataclass(frozen=True, eq=False)
class Question:
    """A request, with what the worker needs to foresee the belief at which its plan begins."""

    request: Request  # as it stands now
    lead: int  # the plan is to begin this many steps later
    tracked: int  # for how many more steps the robot tracks the plan in force, before it stops
    stop: Stop | None  # the stop that is under way already, if any


@dataclass(frozen=True, eq=False)
class Answer:
    plan: Plan | None
    room: Array | None = None  # (K + 1,): how far the robot may be off each step, and still join it
    failure: str = ""
    lost: bool = False  # whether the worker failed, and not the replan
    declined: str = ""  # why the plan that was found is no gain


class Task(NamedTuple):
    """The scenario to plan for. Every message has it, so a new process needs no history."""

    pickled: bytes  # empty for the Controller's first scenario
    horizon: int  # which it has been lengthened to


class Codec:
    """Pickles that leave out what both sides have: the scenario, the first plan and its edits.

    Every scenario in a message arrives as this side's own, so no map is sent back and forth.
    """

    def __init__(self, scenario: Scenario, first: Plan) -> None:
        self._scenario, self._shared = scenario, {"plan": first, "edits": first.edits}

    def dumps(self, value: object) -> bytes:
        names = {id(one): name for name, one in self._shared.items() if one is not None}

        def reference(one: object) -> int | str | None:
            return one.horizon if isinstance(one, Scenario) else names.get(id(one))

        pickler = pickle.Pickler(buffer := io.BytesIO())
        pickler.persistent_id = reference  # type: ignore[method-assign,assignment]
        pickler.dump(value)
        return buffer.getvalue()

    def loads(self, message: bytes) -> object:
        def resolve(name: int | str) -> object:
            return self._shared[name] if isinstance(name, str) else lengthened(self._scenario, name)

        unpickler = pickle.Unpickler(io.BytesIO(message))
        unpickler.persistent_load = resolve  # type: ignore[method-assign,assignment]
        return unpickler.load()


class Worker:
    """One question at a time: `ask` if it is `ready`, and then `poll` until there is an answer."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.ready, self.fault = False, ""  # why it cannot start, once it has given up
        self._first, self._pickled_first = plan, pickle.dumps((scenario, plan))
        self._process = WorkerProcess(_PROGRAM, niceness=_NICENESS)
        self._use(scenario, b"")
        self._requests: queue.SimpleQueue[tuple[bytes, float] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[bytes | str] = queue.SimpleQueue()
        self._closed, self._started = False, threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def wait_for_start(self) -> None:
        self._started.wait()

    def change_task(self, scenario: Scenario) -> None:
        """Plan for this scenario from the next question on, and after any restart."""
        self._use(scenario, pickle.dumps(scenario))

    def lengthen(self, steps: int) -> None:
        """Let the task's scenario have a horizon of at least `steps` from now on."""
        self._use(lengthened(self._scenario, steps), self._task.pickled)

    def _use(self, scenario: Scenario, pickled: bytes) -> None:
        self._scenario, self._task = scenario, Task(pickled, scenario.horizon)
        self._codec = Codec(scenario, self._first)
        self._process.setup = pickle.dumps((self._pickled_first, self._task))

    def ask(self, question: Question) -> None:
        self.ready, new_task = False, question.request.new_task
        seconds = budget(self._scenario, new_task) + _GRACE + new_task * _BUILD_SECONDS
        self._requests.put((pickle.dumps((self._task, self._codec.dumps(question))), seconds))

    def poll(self) -> Answer | None:
        """The answer to the last question, once it is there."""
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
        self._requests.put(None)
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
                reply = self._process.call(*request)
            except WorkerLost as lost:
                self._answers.put(f"the replanning process {lost}, and is started again")
                return
            self.ready = True
            self._answers.put(reply)
