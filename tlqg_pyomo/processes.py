"""A supervised worker process, which background replans and Monte Carlo runs both use.

The worker is a plain subprocess that makes one call at a time, sent over its standard pipes. Unlike
one from `multiprocessing` or loky, it ends with the parent even after SIGKILL, and never holds up
the parent's exit. It ignores Ctrl-C, which the parent handles. It never imports the user's script,
which so needs no `__main__` guard.

`Worker` is the parent's side. The worker's side is `_serve`, which runs when this module is the
main program. Each message is pickled twice, so that one that fails to load leaves the pipe in step.
"""

import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tlqg_pyomo.errors import MachineError, in_brief

_EXIT_SECONDS = 5  # for a worker to end its solver and remove its scratch folder
# How a pipe fails once its other end has gone, perhaps within a message, or once another thread or
# a finaliser has closed it.
_PIPE_CLOSED = (EOFError, OSError, pickle.UnpicklingError, ValueError, RuntimeError)


class WorkerLost(MachineError):
    """The worker gave no reply. The message says why, as in "hung" or "died with exit code 9"."""


class Worker:
    """A process that is started when it is needed, and again after it has died or hung.

    `niceness` lowers its priority. Only one thread may `call`, but any may `close`.
    """

    def __init__(self, niceness: int = 0) -> None:
        self._command = [sys.executable, "-P", "-m", __name__, str(niceness)]
        # No process may be started or used after `close`, which a finaliser can call at any point.
        self._lock = threading.RLock()
        self._closed = False
        self.process: subprocess.Popen[bytes] | None = None

    def call(self, function: Callable[..., Any], *arguments: Any, seconds: float = math.inf) -> Any:
        """What the function returns or raises in the worker.

        Raises WorkerLost if that dies, or takes longer than `seconds`. The next call then has a new
        process, without the state that earlier calls have left.
        """
        request, began = pickle.dumps((function, arguments)), time.monotonic()
        with self._lock:
            if self._closed:
                raise WorkerLost("has been shut down")
            process = self.process = self.process or _started(self._command)
        assert process.stdin and process.stdout
        alarm = threading.Timer(min(seconds, threading.TIMEOUT_MAX), process.kill)
        alarm.daemon = True
        alarm.start()
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            reply = pickle.load(process.stdout)
        except _PIPE_CLOSED:
            hung = time.monotonic() - began >= seconds
            self.process = None
            _end(process)
            how = "hung" if hung else f"died with exit code {process.returncode}"
            raise WorkerLost(how) from None
        finally:
            alarm.cancel()
        result, error = pickle.loads(reply)
        if error:
            raise error
        return result

    def close(self, at_once: bool = False) -> None:
        """End the worker for good. Unless `at_once`, an idle one may run its exit handlers."""
        with self._lock:
            self._closed, process = True, self.process
        if process:
            if at_once:
                process.terminate()
            _end(process)


def _started(command: list[str]) -> subprocess.Popen[bytes]:
    search_path = os.pathsep.join(str(folder) or os.curdir for folder in sys.path)
    env = os.environ | {"PYTHONPATH": search_path}
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env)
    except OSError as error:
        raise WorkerLost(f"could not be run ({in_brief(error)})") from None


def _end(process: subprocess.Popen[bytes]) -> None:
    """Close a worker's pipes, which ends it even during a call, and wait until it has gone."""
    assert process.stdin and process.stdout
    with suppress(*_PIPE_CLOSED):  # a message to a dead process may still be in the buffer
        process.stdin.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_EXIT_SECONDS)
    process.kill()
    process.wait()
    with suppress(*_PIPE_CLOSED):
        process.stdout.close()


def _serve(niceness: int) -> None:
    """The worker's main program: make the parent's calls until the parent has gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(os, "nice"):
        os.nice(niceness)
    # The pipes move to private descriptors, so that a solver's log or a print cannot corrupt them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox, busy = queue.SimpleQueue[bytes | None](), threading.Event()

    def listen() -> None:
        """A thread of its own notices the parent's end even during a solve."""
        with suppress(*_PIPE_CLOSED):
            while request := pickle.load(requests):
                busy.set()
                inbox.put(request)
        if busy.is_set():  # unlike os._exit, this signal also ends a solver's process
            os.kill(os.getpid(), signal.SIGTERM)
        inbox.put(None)

    threading.Thread(target=listen, daemon=True).start()
    while request := inbox.get():
        try:
            function, arguments = pickle.loads(request)
            reply = pickle.dumps((function(*arguments), None))
        except Exception as error:  # whatever it is, the parent has to report it
            reply = pickle.dumps((None, error))
        busy.clear()
        with suppress(OSError):  # the parent has gone, as the listener is about to say
            pickle.dump(reply, replies)
            replies.flush()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
