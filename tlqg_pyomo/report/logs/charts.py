"""The pictures of a replay: its path, its innovations and its errors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tlqg_pyomo import canvas
from tlqg_pyomo.canvas import ESTIMATE, SHOWN, TRUE, WALL, Style
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.figures import LAGS, Innovations
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.report.scene import frame, new_scene

_BAND: Style = {"color": "#d9dbde", "linewidth": 0, "zorder": 0}
_HELD_OUT: Style = {"color": "#fff3c4", "linewidth": 0, "zorder": -1}
_BEFORE, _MOST_READINGS = "#9aa0a8", 12
_SINCE = "seconds since the log's first row"


def _seconds(track: Track) -> Array:
    return track.log.times - track.log.times[0]


def _stacked(rows: int, height: float, columns: int = 1, **layout: object) -> tuple[Figure, Array]:
    """A figure with rows of panels over one time axis. Fixed margins are far quicker to draw."""
    figure = Figure(figsize=(10, total := rows * height + 0.7), dpi=100)
    margins = {"left": 0.08, "right": 0.985, "bottom": 0.5 / total, "top": 1 - 0.2 / total}
    grid = {**margins, "hspace": 0.12, "wspace": 0.13, **layout}
    return figure, figure.subplots(rows, columns, sharex="col", squeeze=False, gridspec_kw=grid)


@canvas.styled()
def path(track: Track, before: Track | None = None) -> Figure:
    """The estimate and the true path on the map, or each state against time without a position."""
    scenario, truth = track.scenario, track.log.truth
    lines = [(truth, TRUE, "true"), (track.means, ESTIMATE, "estimate")]
    lines = [(before.means, _BEFORE, "estimate before the fit"), *lines] if before else lines
    if not (position := scenario.robot.position):
        figure, panels = _stacked(min(truth.shape[1], SHOWN), 1.6)
        for i, (axes,) in enumerate(panels):
            for states, colour, label in lines:
                axes.plot(_seconds(track), states[:, i], color=colour, linewidth=1, label=label)
            axes.set(ylabel=scenario.robot.states[i], xlabel=_SINCE)
        panels[0, 0].legend()
        return figure

    axes = (figure := canvas.new_figure(8, 6.4)).add_subplot()
    box = frame([scenario], [track.means, truth])
    scene = new_scene(axes, scenario, box, shaded=False, animated=True)
    for states, colour, label in lines:
        if np.isfinite(states[:, position]).any():
            scene.path(states, color=colour, linewidth=1, label=label)
    if track.lost.any():
        scene.path(track.means[track.lost], ".", color=WALL, label="lost")
    canvas.add_legend(figure)
    return figure


@canvas.styled()
def innovations(track: Track, readings: Sequence[Innovations]) -> Figure:
    """A row for each reading: its innovations over time, and their autocorrelation."""
    shown = readings[:_MOST_READINGS]
    figure, panels = _stacked(len(shown), 1.7, 2, width_ratios=[3.5, 1])
    seconds = _seconds(track)[track.log.steps]
    for reading, (over_time, by_lag) in zip(shown, panels):
        relative, rejected = track.relative[:, reading.columns], track.rejected[:, reading.columns]
        edge = max(4.0, 4 * reading.size)
        for kept, marker, colour, size in (~rejected, ".", ESTIMATE, 2.5), (rejected, "x", WALL, 4):
            updates, copies = np.nonzero(kept & np.isfinite(relative))
            values = relative[updates, copies].clip(-edge, edge)
            over_time.plot(seconds[updates], values, marker, color=colour, markersize=size)
        over_time.axhspan(-2, 2, **_BAND)
        over_time.set(ylabel=reading.name, ylim=(-1.08 * edge, 1.08 * edge))
        by_lag.axhspan(-reading.by_chance, reading.by_chance, **_BAND)
        by_lag.vlines(np.arange(1, LAGS + 1), 0, reading.correlations, ESTIMATE, linewidth=3)
        by_lag.set(ylim=(-0.5, 1), xticks=[1, 5, 10, 15, 20])
    panels[-1, 0].set_xlabel(_SINCE)
    panels[-1, 1].set_xlabel("autocorrelation, by lag")
    return figure


@canvas.styled()
def errors(track: Track, held_out: Array) -> Figure:
    """Each true state's error within the filter's own three standard deviations, and the NEES.

    The steps in the mask `held_out` are shaded.
    """
    known = np.flatnonzero(np.isfinite(track.errors).any(axis=0))[:SHOWN]
    (figure, panels), seconds = _stacked(len(known) + 1, 1.4), _seconds(track)
    marker = "" if track.log.measured[:, known].mean() > 0.9 else "."  # a lone point has no line
    line: Style = {"color": ESTIMATE, "linewidth": 0.7, "marker": marker, "markersize": 3}
    for i, (axes,) in zip(known, panels):
        axes.fill_between(seconds, -3 * track.stds[:, i], 3 * track.stds[:, i], **_BAND)
        axes.plot(seconds, track.errors[:, i], **line)
        axes.set_ylabel(f"error in {track.scenario.robot.states[i]}")
    last = panels[-1, 0]
    last.plot(seconds, np.log10(track.nees.clip(0.01)), **line)
    last.axhline(0, color="black", linewidth=0.8)
    last.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    last.yaxis.set_major_formatter(lambda power, _: f"{10**power:g}")
    last.set(ylabel="NEES per state", xlabel=_SINCE)
    for (axes,) in panels:
        full_height = axes.get_xaxis_transform()
        axes.fill_between(seconds, 0, 1, where=held_out, transform=full_height, **_HELD_OUT)
    return figure
