"""A supervised worker process, which background replans and Monte Carlo runs both use.

The worker is a plain subprocess that answers one message at a time over its standard pipes. Unlike
one from `multiprocessing`, it never imports the user's script, which so needs no `__main__` guard.
It ignores Ctrl-C, which the parent handles, and ends with the parent, even after SIGKILL.

`WorkerProcess` is the parent's side. The worker's side is `_serve`, which runs when this module is
the main program.
"""

import importlib
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO

from tlqg_pyomo.errors import MachineError, in_brief

_READY = b"ready"
_EXIT_SECONDS = 5  # for a worker to end its solver and remove its scratch folder


class WorkerLost(MachineError):
    """The worker gave no reply. The message says why, as in "hung" or "died with exit code 9"."""


class WorkerProcess:
    """One worker, which is started when it is needed, and again after it has died or hung.

    `module` names a module with a function `prepare(setup)`. Each new process calls that once, and
    gets the function, from bytes to bytes, with which it answers every message. `niceness` lowers
    the worker's priority. Only one thread may `start` and `call`, but any may `close`.
    """

    def __init__(self, module: str, setup: bytes = b"", niceness: int = 0) -> None:
        self._command = [sys.executable, "-P", "-m", __name__, module, str(niceness)]
        self.setup = setup  # may be replaced, for the processes that start later
        # No process may be started or used after `close`, which a finaliser can call at any point.
        self._lock = threading.RLock()
        self._busy = self._closed = False
        self.process: subprocess.Popen[bytes] | None = None

    def start(self, seconds: float | None = None) -> None:
        """Have a prepared process, within `seconds` if they are given. Raises WorkerLost."""
        with self._lock:
            if self._closed:
                raise WorkerLost("has been shut down")
            if self.process:
                return
            search_path = os.pathsep.join(str(folder) or os.curdir for folder in sys.path)
            try:
                self.process = subprocess.Popen(
                    self._command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | {"PYTHONPATH": search_path},
                )
            except OSError as error:
                raise WorkerLost(f"could not be run ({in_brief(error)})") from None
        if (reply := self._exchange(self.setup, seconds)) != _READY:
            self._discard()
            raise WorkerLost(f"could not prepare itself ({reply.decode()})")

    def call(self, message: bytes, seconds: float | None = None) -> bytes:
        """The worker's reply. Raises WorkerLost if it dies, or takes longer than `seconds`."""
        self.start()
        return self._exchange(message, seconds)

    def close(self, at_once: bool = False) -> None:
        """End the worker for good. Unless `at_once`, an idle one may run its exit handlers."""
        with self._lock:
            self._closed, process, busy = True, self.process, self._busy
        if process and (busy or at_once):
            process.terminate()
        if process and busy:
            _await_exit(process)  # the thread that is waiting for the reply closes the pipes
        else:
            self._discard()

    def _exchange(self, message: bytes, seconds: float | None) -> bytes:
        with self._lock:
            if self._closed or not (process := self.process):
                raise WorkerLost("has been shut down")
            self._busy = True
        assert process.stdin and process.stdout
        overdue = threading.Event()

        def give_up() -> None:
            overdue.set()
            process.kill()

        alarm = threading.Timer(
            min(seconds or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX), give_up
        )
        alarm.daemon = True
        alarm.start()
        try:
            _send(process.stdin, message)
            return _receive(process.stdout)
        except (EOFError, OSError):
            self._discard()
            how = "hung" if overdue.is_set() else f"died with exit code {process.returncode}"
            raise WorkerLost(how) from None
        finally:
            alarm.cancel()
            with self._lock:
                self._busy, closed = False, self._closed
            if closed:
                self._discard()

    def _discard(self) -> None:
        """Close the pipes of the present process, which ends it, and wait until it has gone."""
        with self._lock:
            process, self.process = self.process, None
        if process:
            assert process.stdin and process.stdout
            with suppress(OSError):  # a message to a dead process may still be in the buffer
                process.stdin.close()
            _await_exit(process)
            process.stdout.close()


def _await_exit(process: subprocess.Popen[bytes]) -> None:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_EXIT_SECONDS)
    process.kill()
    process.wait()


def _send(stream: IO[bytes], message: bytes) -> None:
    stream.write(len(message).to_bytes(8) + message)
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    """The next message. Raises EOFError once the other side has gone."""
    if len(header := stream.read(8)) < 8:
        raise EOFError
    size = int.from_bytes(header)
    if len(message := stream.read(size)) < size:
        raise EOFError
    return message


def _listen(
    stream: IO[bytes], messages: queue.SimpleQueue[bytes | None], busy: threading.Event
) -> None:
    """Pass on the parent's messages. This thread notices the parent's end even during a solve."""
    with suppress(EOFError):
        while True:
            message = _receive(stream)
            busy.set()
            messages.put(message)
    if busy.is_set():
        os.kill(os.getpid(), signal.SIGTERM)  # unlike os._exit, this also ends a solver's process
    messages.put(None)


def _serve(module: str, niceness: int) -> None:
    """The worker's main program: prepare, say so, and answer messages until the parent has gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(os, "nice"):
        os.nice(niceness)
    # The pipes move to private descriptors, so that a solver's log or a print cannot corrupt them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    messages: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    busy = threading.Event()
    threading.Thread(target=_listen, args=(requests, messages, busy), daemon=True).start()

    def reply(message: bytes) -> None:
        busy.clear()
        with suppress(OSError):  # the parent has gone, as the listener is about to say
            _send(replies, message)

    if (setup := messages.get()) is None:
        return
    try:
        answer = importlib.import_module(module).prepare(setup)
    except Exception as error:  # whatever it is, the parent has to report it
        reply(in_brief(error).encode())
        return
    reply(_READY)
    while (message := messages.get()) is not None:
        reply(answer(message))


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
