"""What all pictures share: colours, figures, and the `Scene` that features draw in.

A feature's "draw" role may define any of these:

| Hook | Is for |
| --- | --- |
| `draw(scene)` | the view from above |
| `draw_side(scene)` | the view from the side, of a robot that has a height |
| `draw_timeline(scene)` | the states against time, of a robot that has no position |
| `draw_belief(scene, mean, covariance)` | from above: what a belief knows of the world |
| `draw_moment(scene, time)` | from above: what moves, in one frame of an animation |
| `extent(scenario, points)` | positions (count, 2) that a picture of `points` must also show |
"""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Ellipse

from tlqg_pyomo.display import deviations
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import replacing
from tlqg_pyomo.scenario.types import Scenario

PLAN, REPLAN, TRUE, ESTIMATE, WALL = "#ffd400", "#2fd05a", "#ff6a00", "#1e9bff", "#c0392b"
GOAL, MAPPED = "#e040fb", "#00c9a7"
SHOWN = 6  # states that get a panel or a line of their own
Style = dict[str, Any]  # keywords for Matplotlib
MARKER: Style = {"color": "white", "markeredgecolor": "black", "zorder": 7}
_FONTS: Any = {"font.size": 9, "legend.fontsize": 8}
_NO_FORMULAS: Any = {"text.parse_math": False, "text.usetex": False}
_LEGEND_COLUMN = 2.0  # inches


@dataclass(frozen=True, eq=False)
class Scene:
    """One view of a scenario, on Matplotlib axes."""

    axes: Axes
    scenario: Scenario
    box: Array  # (2, 2): the low and the high corner of the view from above
    plane: Sequence[int]  # the two states along the axes; none if each is drawn against time
    given: Scenario | None = None  # as it was before planning, if a design may have changed it
    simulated: bool = False  # whether it is of the true world, which the planner may not know
    animated: bool = False  # whether `draw_moment` will show what moves
    shaded: bool = True  # whether the background shows how well the robot senses

    @property
    def from_above(self) -> bool:
        return bool(self.plane) and self.plane == self.scenario.robot.position

    def once(self, label: str | None) -> str | None:
        """The label, unless the legend has it already."""
        return None if label in self.axes.get_legend_handles_labels()[1] else label

    def path(self, states: Array, form: str = "-", steps: Any = None, **style: Any) -> None:
        """Draw states (count, nx) in Matplotlib's format `form`. Their `steps` count from 0."""
        label = self.once(style.pop("label", None))
        if self.plane:
            lines = self.axes.plot(*states[:, self.plane].T, form, **style)
        else:
            times = self.scenario.dt * np.array(range(len(states)) if steps is None else steps)
            lines = self.axes.plot(times, states[:, :SHOWN], form, **style)
        lines[0].set_label(label)

    def spread(self, means: Array, covariances: Array, steps: Array, **style: Any) -> None:
        """Draw three standard deviations about a path: ellipses in a plane, or bands over time."""
        label = style.pop("label", None)
        if self.plane:
            for t in some_steps(len(means)):
                self.ellipse(means[t], covariances[t], self.plane, label=label, lw=0.7, **style)
            return
        for mean, band in zip(means.T[:SHOWN], 3 * deviations(covariances).T):
            edges = self.scenario.dt * steps, mean - band, mean + band
            self.axes.fill_between(*edges, color=style["color"], alpha=0.4, label=self.once(label))

    def ellipse(self, mean: Array, covariance: Array, pair: Sequence[int], **style: Any) -> None:
        """Draw the 3-sigma ellipse of two states."""
        values, vectors = np.linalg.eigh(covariance[np.ix_(pair, pair)])
        width, height = 6 * np.sqrt(np.maximum(values, 0))
        angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
        style |= {"angle": angle, "fill": False, "label": self.once(style.get("label"))}
        self.axes.add_patch(Ellipse(tuple(mean[list(pair)]), width, height, **style))


def some_steps(count: int) -> range:
    """Those at which a path gets an ellipse or a body, so that they do not hide it."""
    return range(0, count, 1 + count // 32)


def near(places: Array, points: Array, reach: float) -> Array:
    """Those of `places` (count, 2) within `reach` times the size of `points` of their middle."""
    size = np.ptp(points, axis=0).max() or 1.0
    return places[np.abs(places - points.mean(axis=0)).max(axis=1) < reach * size]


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
    """It leaves a strip free at the top, where the title of a tall scene would be cut off."""
    return Figure((width, height), 110, layout=ConstrainedLayoutEngine(rect=(0, 0, 1, 0.985)))


def new_panels(count: int, abreast: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels in even rows. They shrink from this size to fit a page."""
    rows = -(-count // abreast)
    columns = -(-count // rows)
    shrink = min(1, 12 / (columns * width))
    figure = new_figure(columns * width * shrink, rows * (height * shrink + 0.6) + 0.6)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def add_legend(figure: Figure) -> Figure:
    """Put one legend below all panels, with each label once."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        handles |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels())}
    columns = int(figure.get_figwidth() / _LEGEND_COLUMN + 0.5)
    style: Style = {"facecolor": "#d9dbde", "edgecolor": "none", "ncols": columns}
    figure.legend(handles.values(), list(handles), loc="outside lower center", **style)
    return figure


def save(figure: Figure, path: Path) -> None:
    with styled(), replacing(path) as scratch:
        figure.savefig(scratch)


def data_uri(figure: Figure) -> str:
    with styled():
        figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
