"""Handing runs to an executor, and handing them over again if it loses them."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress

import cloudpickle

from tlqg_pyomo.errors import MachineError, in_brief
from tlqg_pyomo.evaluation.clusters import ClusterWatch
from tlqg_pyomo.evaluation.workers import SAME_INSTALLATION, Job, Records, run_packed

_IN_FLIGHT = 256  # runs handed out and not yet tallied
_TRIES = 3  # of a run that the executor loses; more losses than that are no accident
_LOOK_SECONDS = 1  # between looks at a cluster, while a run is awaited


def dispatch(
    pool: Executor, watch: ClusterWatch, job: Job, runs: int, take: Callable[[int, Records], None]
) -> None:
    """Have `pool` drive runs 0 to `runs` - 1, and call `take(number, records)` with each result.

    The calls come in the runs' order, so that sums round alike for any number of workers. A run
    that is lost never counts as one that missed the goal. If it cannot be had, this raises
    MachineError, after `take` has seen all that did finish.
    """
    watch.check_packages()
    packed = cloudpickle.dumps(job)  # no worker imports the user's script, so its classes go whole
    pending: deque[tuple[int, Future[Records]]] = deque()

    def submit(number: int) -> Future[Records]:
        try:
            return pool.submit(run_packed, packed, number)
        except Exception as error:  # the executor has broken, or has been shut down
            failed: Future[Records] = Future()
            failed.set_exception(error)
            return failed

    def oldest_result() -> Records:
        number, future = pending[0]
        for attempt in range(_TRIES):
            if attempt:
                pending[0] = number, (future := submit(number))
            _wait(future, watch)
            try:
                return _confirmed(job, number, future.result())
            except MachineError:
                raise
            except Exception as error:
                watch.check()
                fault = in_brief(error)
                if type(error).__name__ == "KilledWorker":  # Dask has tried it again already
                    break
        raise MachineError(
            f"the executor keeps losing run {number} ({fault}); see its logs, and "
            f"{SAME_INSTALLATION}"
        )

    try:
        for number in range(runs):
            pending.append((number, submit(number)))
            while pending and (
                len(pending) >= _IN_FLIGHT or number == runs - 1 or pending[0][1].done()
            ):
                records = oldest_result()
                take(pending.popleft()[0], records)
    finally:
        for number, future in pending:
            if not future.done():
                if watch.scheduler_answers:  # cancelling waits for the scheduler
                    future.cancel()
            elif not (future.cancelled() or future.exception() or _errors(future.result())):
                take(number, future.result())


def _wait(future: Future[Records], watch: ClusterWatch) -> None:
    """Wait until a run is done. Raises MachineError if the cluster is lost meanwhile."""
    while True:
        with suppress(Exception):  # the caller reads the outcome
            future.result(_LOOK_SECONDS)
        if future.done():
            return
        watch.check()


def _errors(records: Records) -> dict[str, str]:
    """The message of each planner whose run ended in an error."""
    return {name: record for name, record in records.items() if isinstance(record, str)}


def _confirmed(job: Job, number: int, records: Records) -> Records:
    """`records`, once any error in them has happened in this process too.

    An error that only a worker has is the fault of that machine, and raises MachineError.
    """
    if errors := _errors(records):
        for name in errors.keys() - _errors(job.run(number)).keys():
            raise MachineError(
                f"run {number} fails on a worker ({errors[name]}), but not here; "
                f"{SAME_INSTALLATION}"
            )
    return records
