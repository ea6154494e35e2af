"""Writing results so that a file appears whole or not at all."""

import errno
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tlqg_pyomo.errors import MachineError, ScenarioError

Json = Any  # dicts, lists and scalars, in whatever shape a file gives them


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


def check_folder(folder: Path) -> None:
    """Fail now, before any long work, if `folder` could not be made or written to."""
    with _writing(folder):
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        tempfile.TemporaryFile(dir=nearest).close()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file beside `path`, which takes its place once the block has succeeded."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}{path.suffix}")
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path)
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


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def create(path: Path, text: str) -> None:
    """Write a new file. One that exists is left as it is, and raises ScenarioError."""
    if os.path.lexists(path):
        raise ScenarioError(f"{path}: already exists, and is left as it is; choose another name")
    write_text(path, text)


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
