"""The supervised worker process."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tlqg_pyomo.processes import Worker, WorkerLost


@pytest.fixture
def worker():
    yield (one := Worker())
    one.close()


@pytest.mark.parametrize(
    "call, seconds, fate",
    [((os._exit, 7), 600, "died with exit code 7"), ((time.sleep, 600), 0.1, "hung")],
)
def test_a_lost_worker_is_replaced(worker, call, seconds, fate):
    first = worker.call(os.getpid)
    assert worker.call(os.getpid) == first
    with pytest.raises(WorkerLost, match=fate):
        worker.call(*call, seconds=seconds)
    assert worker.call(os.getpid) != first


def test_long_and_empty_replies_arrive_whole_whatever_is_printed(worker):
    worker.call(exec, "print('noise on standard output', flush=True)")
    assert worker.call(eval, "b'x' * 3_000_000") == b"x" * 3_000_000
    assert worker.call(bytes) == b""


def test_an_error_reaches_the_caller_and_spares_the_worker(worker):
    first = worker.call(os.getpid)
    with pytest.raises(ZeroDivisionError):
        worker.call(eval, "1 / 0")
    with pytest.raises(ModuleNotFoundError):
        worker.call(pickle.loads, b"cmy_rules\nrule\n.")
    assert worker.call(os.getpid) == first


def test_an_idle_worker_tidies_up_and_is_not_started_again(worker, tmp_path):
    tidy = tmp_path / "tidy"
    worker.call(exec, f"import atexit, pathlib; atexit.register(pathlib.Path({str(tidy)!r}).touch)")
    worker.close()
    assert tidy.exists()
    with pytest.raises(WorkerLost, match="shut down"):
        worker.call(int)


def test_closing_ends_a_call_in_another_thread(worker, tmp_path):
    begun = tmp_path / "begun"
    with ThreadPoolExecutor(1) as thread:
        program = f"import pathlib, time; pathlib.Path({str(begun)!r}).touch(); time.sleep(600)"
        call = thread.submit(worker.call, exec, program)
        while not (begun.exists() or call.done()):
            time.sleep(0.01)
        process = worker.process
        worker.close()
        assert isinstance(call.exception(), WorkerLost) and process.returncode is not None
