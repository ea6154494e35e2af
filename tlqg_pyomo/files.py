"""Writing results, so that none is lost and none is half there.

A file appears whole or not at all. Within `together`, so do several, and they replace only what an
earlier `together` wrote. For that, each folder has a ledger with the checksum of every such file
and the scenario that it came from.
"""

import errno
import hashlib
import json
import math
import os
import tempfile
import uuid
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from tlqg_pyomo.errors import MachineError, ScenarioError

Json = Any  # dicts, lists and scalars, in whatever shape a file gives them

LEDGER = ".tlqg.json"
# Within `together`: each file that has been written, and the scratch file that holds it so far.
_STAGED: ContextVar[dict[Path, Path] | None] = ContextVar("staged", default=None)
_READABLE = 1_000_000  # characters, beyond which indenting is slow and helps nobody
# The failures that another path would mend. Any other is the machine's.
_BAD_PLACE = (
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENOTEMPTY, errno.EACCES),
    *(errno.EPERM, errno.EROFS, errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL),
)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Tells a bad place, which is the user's to mend, from a failure of the machine."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        if error.errno in _BAD_PLACE:
            raise ScenarioError(f"{path}: cannot write here ({cause}); write elsewhere") from None
        raise MachineError(f"{path}: the write failed ({cause}); free some space") from None


def _scratch(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:8]}{path.suffix}")


def _entry(path: Path, scenario: str) -> dict[str, str]:
    with path.open("rb") as file:
        return {"sha256": hashlib.file_digest(file, "sha256").hexdigest(), "scenario": scenario}


def ledger(folder: Path) -> dict[str, dict[str, str]]:
    """By name, the `sha256` and `scenario` of each file here that is still as we wrote it."""
    with suppress(OSError, ValueError, LookupError, TypeError):  # there is none, or it is damaged
        listed = json.loads((folder / LEDGER).read_bytes())
        files = [path for path in folder.iterdir() if path.name in listed and path.is_file()]
        found = {path.name: _entry(path, str(listed[path.name]["scenario"])) for path in files}
        return {name: one for name, one in found.items() if one == listed[name]}
    return {}


def of_others(folder: Path, scenario: str) -> set[str]:
    """The names of the results in `folder` that came from any other scenario."""
    return {name for name, one in ledger(folder).items() if one["scenario"] not in ("", scenario)}


def check_free(folder: Path, names: Collection[str], scenario: str = "") -> None:
    """Raise if these files could not be written, would replace a user's, or would mix results."""
    with _writing(folder):
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        tempfile.TemporaryFile(dir=nearest).close()
    for name in sorted({*names} - {*ledger(folder)}):
        if os.path.lexists(folder / name):
            raise ScenarioError(
                f"{folder / name}: tlqg did not write this, or it has been changed since, so it is "
                "left as it is; move it away, or write elsewhere, as with --out"
            )
    if scenario and (left := of_others(folder, scenario) - {*names}):
        raise ScenarioError(
            f"{folder}: has results of another scenario ({', '.join(sorted(left))}), which these "
            "would be mixed with; move them away, or choose another folder with --out"
        )


@contextmanager
def together(scenario: str = "") -> Iterator[Collection[Path]]:
    """The files that the block writes appear when it has succeeded, or else none does.

    It yields their paths, as far as they are known. `scenario` names what they are results of.
    Within another such block, this one is a part of that. Raises as `check_free` does.
    """
    if (staged := _STAGED.get()) is not None:
        yield staged
        return
    staged = {}
    outside = _STAGED.set(staged)
    try:
        yield (paths := staged.keys())
        for folder in {path.parent for path in paths}:
            own = {path.name: staged[path] for path in paths if path.parent == folder}
            check_free(folder, own, scenario)
            new = {name: _entry(scratch, scenario) for name, scratch in own.items()}
            write_json(folder / LEDGER, ledger(folder) | new)
        _swap_in(staged)
    finally:
        _STAGED.reset(outside)
        for scratch in staged.values():
            scratch.unlink(missing_ok=True)


def _swap_in(staged: dict[Path, Path]) -> None:
    """Give each scratch file its name. If one cannot have it, all that was there comes back."""
    earlier = {path: _scratch(path) for path in staged if os.path.lexists(path)}
    with ExitStack() as undo:
        for path, scratch in staged.items():
            with _writing(path):
                if path in earlier:
                    path.replace(earlier[path])
                    undo.callback(earlier[path].replace, path)
                scratch.replace(path)
                undo.callback(path.unlink)
        undo.pop_all()
    for aside in earlier.values():
        aside.unlink()


@contextmanager
def replacing(path: Path, at_once: bool = False) -> Iterator[Path]:
    """A scratch file beside `path`, which takes its place once the block has succeeded.

    Within `together`, it waits for the other files, unless it is wanted `at_once`.
    """
    scratch, staged = _scratch(path), None if at_once else _STAGED.get()
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path if staged is None else staged.setdefault(path, _scratch(path)))
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def replacing_folder(folder: Path) -> Iterator[Path]:
    """Likewise for a folder, which the block makes. One that holds anything is left as it is."""
    with _writing(folder):
        if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
            raise ScenarioError(f"{folder}: already exists, and is left as it is; choose another")
        folder = folder.resolve()
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch:
            yield (made := Path(scratch) / folder.name)
            if folder.exists():
                folder.rmdir()
            made.replace(folder)


def write_text(path: Path, text: str, at_once: bool = False) -> None:
    with replacing(path, at_once) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def create(path: Path, text: str) -> None:
    """Write a new file. One that exists is left as it is, and raises ScenarioError."""
    if os.path.lexists(path):
        raise ScenarioError(f"{path}: already exists, and is left as it is; choose another name")
    write_text(path, text, at_once=True)


def as_text(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def plain(value: object) -> Json:
    """`value` in JSON's own types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: object) -> None:
    text = json.dumps(content := plain(content), allow_nan=False)
    if len(text) < _READABLE:
        text = json.dumps(content, indent=1)
    write_text(path, text + "\n")
