"""The files that a scenario or a map names."""

import os
from pathlib import Path

from tlqg_pyomo.scenario.syntax.entry import Entry


def beside(entry: Entry, folder: Path) -> Path:
    """The file that `entry` names, relative to `folder`."""
    path = folder / entry.text().replace("\\", "/")
    if os.path.isfile(path):  # unlike Path.is_file, it raises nothing for an impossible name
        return path
    entry.fail(f"there is no file {str(path)!r}; paths are relative to the file that names them")
