"""The supervised worker process, with a small module of the test's own to serve."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tlqg_pyomo.processes import WorkerLost, WorkerProcess

MODULE = """
import atexit, os, pathlib, time
print("noise on standard output", flush=True)

def prepare(setup):
    exec(setup)
    return lambda message: str(eval(message)).encode()
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    (tmp_path / "served.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    started = []
    yield lambda setup="": started.append(WorkerProcess("served", setup.encode())) or started[-1]
    for worker in started:
        worker.close()


@pytest.mark.parametrize(
    "message, seconds, fate",
    [(b"os._exit(7)", None, "died with exit code 7"), (b"time.sleep(600)", 0.1, "hung")],
)
def test_a_lost_worker_is_replaced(start, message, seconds, fate):
    worker = start()
    first = worker.call(b"os.getpid()")
    assert worker.call(b"os.getpid()") == first
    with pytest.raises(WorkerLost, match=fate):
        worker.call(message, seconds)
    assert worker.call(b"os.getpid()") != first


def test_long_and_empty_replies_arrive_whole(start):
    worker = start()
    assert worker.call(b"'x' * 3_000_000") == b"x" * 3_000_000
    assert worker.call(b"''") == b""


def test_a_worker_that_cannot_prepare_says_why(start):
    with pytest.raises(WorkerLost, match="ZeroDivisionError"):
        start("1 / 0").start()


def test_an_idle_worker_tidies_up_and_is_not_started_again(start, tmp_path):
    worker = start(f"atexit.register(pathlib.Path({str(tmp_path / 'tidy')!r}).touch)")
    worker.start()
    worker.close()
    assert (tmp_path / "tidy").exists()
    with pytest.raises(WorkerLost, match="shut down"):
        worker.call(b"1")


def test_closing_ends_a_call_in_another_thread(start, tmp_path):
    worker, begun = start(), tmp_path / "begun"
    with ThreadPoolExecutor(1) as thread:
        message = f"pathlib.Path({str(begun)!r}).touch() or time.sleep(600)"
        call = thread.submit(worker.call, message.encode())
        while not (begun.exists() or call.done()):
            pass
        process = worker.process
        worker.close()
        assert isinstance(call.exception(), WorkerLost) and process.returncode is not None
