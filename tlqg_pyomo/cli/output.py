"""Printing to a reader that may leave early, as `head` does."""

import errno
import os
import sys
from typing import TextIO

from tlqg_pyomo.errors import MachineError

_NO_READER = (errno.EPIPE, errno.EINVAL)  # the second is how Windows says it


def say(*lines: object, aside: bool = False, stream: TextIO | None = None) -> None:
    """Print lines, to stderr if `aside`, or to a `stream`, and flush.

    What nobody reads is dropped, so that a command finishes its work and exits with its own code.
    So is what stderr cannot take. Any other failure, as on a full disk, raises MachineError.
    """
    stream = stream or (sys.stderr if aside else sys.stdout)
    try:
        print("".join(f"{line}\n" for line in lines), end="", file=stream, flush=True)
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # or Python's last flush would fail again
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is sys.stdout and error.errno not in _NO_READER:
            raise MachineError(
                f"standard output: the write failed ({error.strerror}); free some space, or send "
                "it elsewhere"
            ) from None
