"""Progress on stderr, and tables on stdout. Rich is imported when it is used."""

import shutil
import sys
import textwrap
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from tlqg_pyomo.cli.output import say

_QUIET_SECONDS = 5  # between lines of progress where stderr is not a terminal


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, or now and then a line in a log. Yields a function of done and total."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    stderr, ended = sys.stderr, threading.Event()  # a solve turns sys.stderr away while it lasts
    columns = label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(file=stderr), transient=True, refresh_per_second=4)
    number, task = bar.add_task(label, total=None), bar.tasks[0]

    def report() -> None:  # on a thread, so that it also speaks during one long solve
        while not stderr.isatty() and not ended.wait(_QUIET_SECONDS):
            count = "" if task.total is None else f": {task.completed} of {task.total}"
            say(f"{label}{count} ({task.elapsed:.0f} s)", stream=stderr)

    threading.Thread(target=report, daemon=True).start()
    try:
        with bar if stderr.isatty() else nullcontext():
            yield lambda done, total: bar.update(number, completed=done, total=total)
    finally:
        ended.set()


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table, if it has rows. Only the last column wraps, so no name or figure is cut."""
    if not rows:
        return
    cells = [["yes" if c is True else "no" if c is False else str(c) for c in row] for row in rows]
    *widths, _ = (max(map(len, column)) + 2 for column in zip(header, *cells))
    room = max(shutil.get_terminal_size().columns - sum(widths), 40) if sys.stdout.isatty() else 200
    for *first, last in (header, *cells):
        wrapped = ("\n" + " " * sum(widths)).join(textwrap.wrap(last, room))
        say(("".join(map(str.ljust, first, widths)) + wrapped).rstrip())
    say("")
