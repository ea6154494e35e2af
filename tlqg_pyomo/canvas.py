"""What all pictures share: colours, figures and files."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from tlqg_pyomo.files import replacing

PLAN, REPLAN, TRUE, ESTIMATE, WALL = "#ffd400", "#2fd05a", "#ff6a00", "#1e9bff", "#c0392b"
GOAL, MAPPED = "#e040fb", "#00c9a7"
Style = dict[str, Any]  # keywords for Matplotlib
_FONTS: Any = {"font.size": 9, "legend.fontsize": 8}
_NO_FORMULAS: Any = {"text.parse_math": False, "text.usetex": False}


@contextmanager
def plain_text() -> Iterator[None]:
    """Users' names stay text: a dollar sign starts no formula, and a rare letter no warning."""
    with matplotlib.rc_context(_NO_FORMULAS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def styled() -> Iterator[None]:
    """Plain text, in the font sizes of the reports."""
    with plain_text(), matplotlib.rc_context(_FONTS):
        yield


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save(figure: Figure, path: Path) -> None:
    with styled(), replacing(path) as scratch:
        figure.savefig(scratch)


def data_uri(figure: Figure) -> str:
    with styled():
        figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def legend(figure: FigureBase, axes: Axes, columns: int = 5) -> None:
    patch: Style = {"facecolor": "#d9dbde", "edgecolor": "none", "ncols": columns}
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", **patch)
