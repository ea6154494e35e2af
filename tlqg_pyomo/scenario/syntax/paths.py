"""The files that a scenario or a map names."""

from pathlib import Path

from tlqg_pyomo.scenario.syntax.entry import Entry


def beside(entry: Entry, folder: Path) -> Path:
    """The file that `entry` names, relative to `folder`."""
    path = folder / entry.text().replace("\\", "/")
    try:
        if path.is_file():
            return path
    except OSError:
        pass
    entry.fail(f"there is no file {str(path)!r}; paths are relative to the file that names them")
