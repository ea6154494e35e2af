"""Running a solver's executable for a limited time, and leaving none of its processes behind."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TextIO

from tlqg_pyomo.errors import ScenarioError

_GLANCE = 0.1  # seconds between looks at the log and the clock
_ENDINGS = (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM))


@contextlib.contextmanager
def handling(handler: Callable[..., None], *signals: int) -> Iterator[None]:
    """In the main thread, handle those of these signals for which the user has set no handler."""
    main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as undo:
        for number in signals:
            usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
            if main and signal.getsignal(number) is usual:
                undo.callback(signal.signal, number, signal.signal(number, handler))
        yield


def execute(command: list[str], folder: Path, seconds: float, tee: bool) -> tuple[int | None, str]:
    """Run `command` in `folder` for at most `seconds`, and kill whatever it leaves running.

    Returns the exit code, which is None if it ran out of time, and all that it printed. With
    `tee`, that is also printed as it comes.
    """
    environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}  # more only spin, at these sizes
    home = Path(command[0]).parent  # IDAES keeps its libraries there, and KNITRO beside it
    libraries = [home, home.parent / "lib"] if home.name == "knitroampl" else [home]
    for name in ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
        paths = [environment.get(name), *map(str, libraries)]
        environment[name] = os.pathsep.join(filter(None, paths))
    start = partial(subprocess.Popen, command, cwd=folder, env=environment, start_new_session=True)
    path = folder / "log"
    # The solver's session is its own, so it is killed on the way out, and not by the same signal.
    exits = handling(lambda number, frame: sys.exit(128 + number), *_ENDINGS)
    with exits, path.open("w") as log, path.open(errors="replace") as shown:
        try:
            process = start(stdin=subprocess.DEVNULL, stdout=log, stderr=subprocess.STDOUT)
        except OSError as error:
            cause = f"{command[0]}: cannot be run ({error.strerror})"
            raise ScenarioError(f"{cause}; reinstall it") from None
        # A wait with a timeout polls, and would notice the end of a short solve 50 ms late.
        waiter, end = threading.Thread(target=process.wait, daemon=True), time.monotonic() + seconds
        try:
            waiter.start()
            while waiter.is_alive() and (left := end - time.monotonic()) > 0:
                waiter.join(min(left, _GLANCE))
                _show(shown, tee)
            code = process.returncode
        finally:
            with contextlib.suppress(OSError):
                process.kill() if os.name == "nt" else os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        _show(shown, tee)
        return code, path.read_text(errors="replace")


def _show(log: TextIO, tee: bool) -> None:
    """With `tee`, print what has been added to the log."""
    if tee:
        with contextlib.suppress(OSError):  # the reader may have left, as `head` does
            print(log.read(), end="", flush=True)
