"""Dask clusters: connecting to one, and noticing that it has gone."""

import logging
import math
import pkgutil
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

from tlqg_pyomo.errors import MachineError, ScenarioError, in_brief
from tlqg_pyomo.evaluation.parallel.workers import SAME_INSTALLATION, run_packed

_ANSWER_SECONDS = 5
_RETURN_SECONDS = 30  # for a lost worker or scheduler to come back; a restart takes a few
# These log a traceback for each run that is lost. Dask sets each one's level by itself.
_NOISY = ("distributed", "distributed.client", "tornado.application")


@contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """An executor on the Dask cluster at `address`. Raises ScenarioError if it is not usable."""
    try:
        from distributed import Client
    except ImportError:
        raise ScenarioError(
            '--scheduler: Dask is not installed; run `pip install "dask[distributed]"`'
        ) from None
    for name in _NOISY:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        raise ScenarioError(
            f"--scheduler: no Dask scheduler answers at {address}; check the address, and "
            "start one with `dask scheduler`"
        ) from None
    try:
        with suppress(TimeoutError):
            client.wait_for_workers(1, _ANSWER_SECONDS)
        if not client.nthreads():
            raise ScenarioError(f"--scheduler: {address} has no workers; run `dask worker`")
        yield client.get_executor(pure=False)
    finally:
        with suppress(OSError):  # a scheduler that has gone does not answer the farewell
            client.close()


class ClusterWatch:
    """Notices that a Dask cluster has lost its scheduler or all of its workers.

    Dask itself would wait for them for ever. With any other executor, this does nothing.
    `scheduler_answers` says whether it did when it was last asked.
    """

    def __init__(self, executor: Executor | None) -> None:
        client = getattr(executor, "_client", executor)  # Dask's executor has no public way to it
        self._client: Any = client if hasattr(client, "nthreads") else None
        self._had_workers = False  # a cluster's first worker may wait long in a batch queue
        self._lost_since = math.inf
        self._ask_scheduler()

    def check_packages(self) -> None:
        """Raises MachineError if a worker cannot import this package, as a run would kill it."""
        name, found = f"{run_packed.__module__}:{run_packed.__name__}", {}
        if self._client:
            with suppress(Exception):  # a scheduler that has gone is for `check` to find
                options = {"on_error": "return", "callback_timeout": _RETURN_SECONDS}
                found = self._client.run(pkgutil.resolve_name, name, **options)
        for address, error in found.items():
            if isinstance(error, Exception) and not isinstance(error, OSError):  # not merely lost
                raise MachineError(
                    f"the Dask worker {address} cannot import tlqg_pyomo ({in_brief(error)}); "
                    f"{SAME_INSTALLATION}"
                )

    def check(self) -> None:
        """Raises MachineError if the scheduler or its last worker is gone for good."""
        self._ask_scheduler()
        is_closed = not self.scheduler_answers and self._client.status == "closed"
        if is_closed or time.monotonic() - self._lost_since >= _RETURN_SECONDS:
            lost = "worker" if self.scheduler_answers else "scheduler"
            remedy = f"see its logs, start one with `dask {lost}`, and simulate again"
            raise MachineError(f"the Dask cluster has no {lost} any more; {remedy}")

    def _ask_scheduler(self) -> None:
        workers: dict[str, int] | None = None if self._client else {}
        if self._client:
            with suppress(Exception):  # a client without its scheduler fails in many ways
                workers = self._client.nthreads(callback_timeout=_ANSWER_SECONDS)
        self.scheduler_answers = workers is not None
        if workers:
            self._had_workers, self._lost_since = True, math.inf
        elif self._had_workers or not self.scheduler_answers:
            self._lost_since = min(self._lost_since, time.monotonic())
