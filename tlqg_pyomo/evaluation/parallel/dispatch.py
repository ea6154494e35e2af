"""Handing runs to an executor, and handing them over again if it loses them."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait

import cloudpickle

from tlqg_pyomo.errors import MachineError, ScenarioError, in_brief
from tlqg_pyomo.evaluation.parallel.clusters import ClusterWatch
from tlqg_pyomo.evaluation.parallel.workers import SAME_INSTALLATION, Job, Records, run_packed
from tlqg_pyomo.evaluation.statistics.records import Record

_IN_FLIGHT = 256  # single runs that are handed out and not yet tallied
_BATCHES_IN_FLIGHT = 32
_TRIES = 3  # of a run that the executor loses; more losses than that are no accident
_LOOK_SECONDS = 1  # between looks at a cluster, while a run is awaited


def dispatch(
    pool: Executor, watch: ClusterWatch, job: Job, take: Callable[[int, list[Records]], None]
) -> None:
    """Have `pool` simulate the runs, and call `take(chunk, records)` with each chunk's result.

    The calls come in the runs' order, so that sums round alike for any number of workers, and a
    study that stops early does not favour its quick runs. A run that is lost never counts as one
    that missed the goal. If it cannot be had, this raises MachineError.
    """
    watch.check_packages()
    try:
        packed = cloudpickle.dumps(job)  # no worker imports the user's script, so classes go whole
    except Exception as error:  # pickle has several for this
        fault = f"{' or '.join(job.entrants)} cannot be sent to a worker ({in_brief(error)})"
        raise ScenarioError(f"planners: {fault}; keep only what pickles, or use one job") from None
    pending: deque[tuple[int, Future[list[Records]]]] = deque()

    def submit(chunk: int) -> Future[list[Records]]:
        try:
            return pool.submit(run_packed, packed, chunk)
        except Exception as error:  # the executor has broken, or has been shut down
            failed: Future[list[Records]] = Future()
            failed.set_exception(error)
            return failed

    def result_of(chunk: int, future: Future[list[Records]]) -> list[Records]:
        for attempt in range(_TRIES):
            future = submit(chunk) if attempt else future
            while not future.done() and wait([future], _LOOK_SECONDS).not_done:
                watch.check()
            try:
                return _confirmed(job, chunk, future.result())
            except MachineError:
                raise
            except Exception as error:
                watch.check()
                fault = in_brief(error)
                if type(error).__name__ == "KilledWorker":  # Dask has tried it again already
                    break
        raise MachineError(
            f"the executor keeps losing run {job.numbers(chunk)[0]} ({fault}); see its logs, and "
            f"{SAME_INSTALLATION}"
        )

    most = _IN_FLIGHT if job.chunk_size == 1 else _BATCHES_IN_FLIGHT
    try:
        for chunk in range(job.chunks):
            pending.append((chunk, submit(chunk)))
            room = most if chunk < job.chunks - 1 else 0
            while pending and (len(pending) >= room or pending[0][1].done()):
                oldest, future = pending.popleft()
                take(oldest, result_of(oldest, future))
    finally:
        if watch.scheduler_answers:  # since cancelling waits for it
            for _, future in pending:
                future.cancel()


def _confirmed(job: Job, chunk: int, records: list[Records]) -> list[Records]:
    """`records`, once any error in them has happened in this process too.

    An error that only a worker has is the fault of that machine, and raises MachineError.
    """
    for number, run in zip(job.numbers(chunk), records):
        for name, record in run.items():
            if isinstance(record, str) and isinstance(job.run_alone(name, number), Record):
                raise MachineError(
                    f"run {number} fails on a worker ({record}), but not here; {SAME_INSTALLATION}"
                )
    return records
