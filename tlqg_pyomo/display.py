"""How objects of the lower layers show themselves, in a notebook or at a prompt."""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

_LISTED = 12


def viewer() -> ModuleType:
    """The module that draws plans and scenarios, which lie below it and so cannot import it.

    It is loaded on first use, so a robot that draws nothing never imports Matplotlib.
    """
    return importlib.import_module("tlqg_pyomo.report.notebook")


def shortened(text: str, most: int = 70) -> str:
    """The beginning of a long message, on one line."""
    line = " ".join(text.split())
    return line if len(line) <= most else line[: most - 3] + "..."


def listing(items: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = len(items) - _LISTED
    return ", ".join(items[:_LISTED]) + (f", and {more:,} more" if more > 0 else "")


def deviations(covariances: Any) -> Any:
    """(..., n): the standard deviations in covariances (..., n, n), which rounding may upset."""
    return abs(covariances.diagonal(axis1=-2, axis2=-1)) ** 0.5
