"""The folder that a command writes its results to."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from tlqg_pyomo import files
from tlqg_pyomo.cli.output import say


@contextmanager
def results(
    out: Path | None, source: Path, names: Sequence[str], plan: Path | None
) -> Iterator[Path]:
    """The folder for these results of the scenario `source`. They appear when the block ends.

    This fails now, before any long work, if they could not be written. A `plan` that was given as
    input may be one of them, in which case the block leaves it alone.
    """
    name = source.resolve().parent.name if source == plan and source.stem == "plan" else source.stem
    folder = out or _default_folder(name, source)
    wanted = [name for name in names if not (plan and is_same(plan, folder / name))]
    files.check_free(folder, wanted, scenario := _identity(source, folder))
    with files.together(scenario) as written:
        yield folder
        listed = ", ".join(path.name for path in written)
    if listed:
        say(f"Wrote {listed} to {folder}")


def is_same(a: Path, b: Path) -> bool:
    return os.path.realpath(a) == os.path.realpath(b)


def _default_folder(name: str, source: Path) -> Path:
    """It gets a number if another scenario of this name has results there."""
    folders = (Path("tlqg-out", f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
    return next(one for one in folders if not files.of_others(one, _identity(source, one)))


def _identity(source: Path, folder: Path) -> str:
    """What tells a scenario from the others in `folder`, also after their project has moved."""
    if not os.path.isfile(source):
        return f"the example {source}"
    if is_same(source.parent, folder) and source.name in (ledger := files.ledger(folder)):
        return ledger[source.name]["scenario"]  # as for a plan that is run where it was made
    with suppress(ValueError):  # on Windows, if they are on different drives
        return os.path.relpath(source.resolve(), os.path.realpath(folder))
    return str(source.resolve())
