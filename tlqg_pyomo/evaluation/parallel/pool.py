"""A `concurrent.futures` executor of local workers, in which a worker's death loses no call.

In a ProcessPoolExecutor one death fails every waiting call, and does not say which call caused it.
Here each worker has a thread to itself. No call waits on several processes, so Windows' limit of 61
for that pool does not arise.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from tlqg_pyomo.errors import MachineError
from tlqg_pyomo.processes import Worker, WorkerLost

_MOST_DEATHS = 3  # of workers under one call; more than that are no accident


class Pool(ThreadPoolExecutor):
    """Up to `count` worker processes. A call whose worker dies is made again in a new one."""

    def __init__(self, count: int) -> None:
        self._workers = [Worker() for _ in range(count)]
        self._own, unclaimed = threading.local(), list(self._workers)
        super().__init__(count, initializer=lambda: setattr(self._own, "worker", unclaimed.pop()))

    def submit(self, call: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        return super().submit(self._call, call, *arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """End all workers now, even those in the middle of a call."""
        super().shutdown(wait=False, cancel_futures=cancel_futures)
        with ThreadPoolExecutor(len(self._workers)) as closing:  # each takes a moment to exit
            list(closing.map(Worker.close, self._workers))
        super().shutdown(wait)

    def _call(self, *call: Any) -> Any:
        for _ in range(_MOST_DEATHS):
            try:
                return self._own.worker.call(*call)
            except WorkerLost as lost:
                fate = str(lost)
        raise MachineError(
            f"{_MOST_DEATHS} workers in turn died on one run (the last {fate}); if memory ran "
            "out, use fewer jobs, and otherwise try 1 job to see the fault"
        )
