"""How objects of the lower layers show themselves in a notebook.

A plan and a scenario lie below `report`, which draws them, and so cannot import it. They call the
`Viewer` here instead. The package's `__init__` says how to load one, and that happens on first use,
so a robot that draws nothing never imports Matplotlib.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

_Row = TypeVar("_Row")
_SHOWN_ROWS = 4


class Viewer(Protocol):
    """What `report.notebook` provides."""

    def plot_plan(self, plan: Any, axes: Any) -> Any: ...
    def plan_rows(self, plan: Any) -> list[dict[str, object]]: ...
    def plan_html(self, plan: Any) -> str: ...
    def scenario_html(self, scenario: Any) -> str: ...
    def save_replay(self, replay: Any, folder: Path, plots: bool) -> list[Path]: ...
    def save_fit(self, fit: Any, folder: Path, plots: bool) -> list[Path]: ...


_load: Callable[[], Viewer]


def set_viewer(load: Callable[[], Viewer]) -> None:
    global _load
    _load = load


def viewer() -> Viewer:
    return _load()


class Rows(tuple[_Row, ...]):
    """A tuple of records whose repr shows only the first few."""

    __slots__ = ()

    def __repr__(self) -> str:
        if len(self) <= _SHOWN_ROWS:
            return super().__repr__()
        shown = [*map(repr, self[:_SHOWN_ROWS]), f"... and {len(self) - _SHOWN_ROWS:,} more"]
        return "(" + ",\n ".join(shown) + ")"


def shortened(text: str) -> str:
    """The beginning of a long message, on one line."""
    line = " ".join(text.split())
    return line if len(line) <= 70 else line[:67] + "..."
