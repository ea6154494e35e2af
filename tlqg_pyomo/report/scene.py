"""The scene that a path is drawn in: sensing, obstacles, landmarks and the goal, or else time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Ellipse, Patch, Rectangle
from shapely.plotting import patch_from_polygon

from tlqg_pyomo.canvas import GOAL, MAPPED, Style
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.draw import draw_obstacles
from tlqg_pyomo.report.shading import shade
from tlqg_pyomo.scenario.types import Goal, Scenario, Stopover

SHOWN = 6  # states that get a panel or a line of their own
_MAPPED = "3σ of a landmark; dotted: at first"


def trace(
    axes: Axes,
    scenario: Scenario,
    states: Array,
    form: str = "-",
    plane: Sequence[int] = (),
    times: Array | None = None,
    **style: Any,
) -> list[Line2D]:
    """A path in `plane`, which is by default the position; without one, each state against time."""
    if plane := plane or scenario.robot.position:
        return axes.plot(*states[:, plane].T, form, **style)
    times = scenario.dt * np.arange(len(states)) if times is None else times
    label = style.pop("label", None)
    lines = axes.plot(times, states[:, :SHOWN], form, **style)
    lines[0].set_label(label)
    return lines


def _timeline(axes: Axes, scenario: Scenario) -> None:
    goal, end = scenario.goal, scenario.times[-1]
    for name, value in zip(scenario.robot.states[:SHOWN], scenario.mean):
        axes.annotate(name, (0, value), (4, 6), textcoords="offset points", zorder=9)
    shown = goal.index[goal.index < SHOWN]
    marks: Style = {"fmt": "+", "color": GOAL, "capsize": 4, "label": "goal", "zorder": 7}
    widths = goal.half_widths[goal.index < SHOWN]
    axes.errorbar([end] * len(shown), goal.nearest(scenario.mean)[shown], widths, **marks)
    for stop in scenario.stops:  # at levels, since each plan has its own times for them
        for value in stop.state[stop.index < SHOWN]:
            axes.axhline(value, color=GOAL, linestyle=":", linewidth=1)
            axes.annotate(f"stop {stop.number}", (end / 2, value), color=GOAL, va="bottom")
    axes.set(xlabel="time", ylabel="state", facecolor="#8b8d91")


def _placed_stops(scenario: Scenario) -> list[tuple[Stopover, Array]]:
    """The stops that name a whole position, each with that position."""
    plane, origin = scenario.robot.plane, np.zeros(len(scenario.mean))
    placed = (stop for stop in scenario.stops if set(plane) <= set(stop.index))
    return [(stop, stop.nearest(origin)[plane]) for stop in placed]


def _draw_stops(axes: Axes, scenario: Scenario) -> None:
    """Each stop's outline and number. Stops at one place share a label."""
    numbers: dict[tuple[float, float], list[str]] = {}
    for stop, at in _placed_stops(scenario):
        style: Style = {"color": GOAL, "linewidth": 1.5, "linestyle": "--", "zorder": 7}
        axes.add_artist(goal_patch(stop, scenario.robot.plane, at, **style))
        numbers.setdefault((at[0], at[1]), []).append(str(stop.number))
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": GOAL}
    for centre, labels in numbers.items():
        axes.annotate(
            ", ".join(labels), centre, (9, 9), textcoords="offset points", bbox=box, zorder=9
        )


def goal_patch(goal: Goal, pair: Array | list[int], centre: Array, **style: Any) -> Patch:
    """The goal as two of its states see it: a circle, or a box if one has its own tolerance."""
    if not goal.within.keys() & set(pair):
        return Circle(tuple(centre), goal.radius, fill=False, **style)
    half = np.array([goal.widest_in([i]) for i in pair])
    return Rectangle(tuple(centre - half), 2 * half[0], 2 * half[1], fill=False, **style)


def frame(scenario: Scenario, paths: Sequence[Array], more: Array | None = None) -> Array:
    """(2, 2): low and high corners that show the paths, the goal and the landmarks near them.

    `more` are further positions (count, 2), which count as landmarks.
    """
    plane = scenario.robot.plane
    start_spread = 3 * np.sqrt(scenario.covariance.diagonal()[plane])
    around_stops = [
        at + side * stop.widest_in(plane)
        for stop, at in _placed_stops(scenario)
        for side in (-1, 1)
    ]
    reach = np.array([start_spread, [scenario.goal.widest_in([i]) for i in plane]])
    points = np.vstack(
        [
            scenario.ends - reach,
            scenario.ends + reach,
            *around_stops,
            *(path[:, plane] for path in paths),
        ]
    )
    span, marks = np.ptp(points, axis=0).max() or 1.0, scenario.system.landmarks
    marks = marks if more is None else np.vstack([marks, more])
    points = np.vstack([points, marks[np.abs(marks - points.mean(axis=0)).max(axis=1) < 2 * span]])
    for shape in scenario.world.moving if scenario.world else ():
        centres = shape.corners.mean(axis=0) + shape.offset(scenario.times)
        points = np.vstack(
            [points, centres[np.abs(centres - points.mean(axis=0)).max(axis=1) < span / 2]]
        )
    half = np.ptp(points, axis=0) / 2
    half = np.maximum(half, 0.45 * half.max()) + 0.1 * span + scenario.robot.cover[:, 2].max()
    return (points.min(axis=0) + points.max(axis=0)) / 2 + [-half, half]


def scene(axes: Axes, scenario: Scenario, box: Array, ghosts: bool = True) -> None:
    """Lighter shading is better sensing. `ghosts` shows where moving obstacles will be."""
    if not scenario.robot.position:
        return _timeline(axes, scenario)
    shade(axes, scenario, box)
    draw_obstacles(axes, scenario, box, ghosts)
    for zone in (zone for sensor in scenario.system.sensors for zone in sensor.blind):
        axes.add_artist(patch_from_polygon(zone, fill=False, edgecolor="#999", hatch="//"))
    white: Style = {"color": "white", "markeredgecolor": "black"}
    if len(marks := scenario.system.landmarks):
        size = 5 if scenario.robot.mapped else 12  # a large star would hide its ellipse
        axes.plot(*marks.T, "*", markersize=size, label="landmark", zorder=6, **white)
    _draw_stops(axes, scenario)
    start, end = scenario.ends
    axes.plot(*start, "o", label="start", zorder=7, **white)
    if "goal" not in scenario.lacks and set(scenario.robot.plane) <= set(scenario.goal.index):
        goal: Style = {"color": GOAL, "linewidth": 1.5, "zorder": 7}
        axes.add_artist(goal_patch(scenario.goal, scenario.robot.plane, end, **goal))
        axes.plot(*end, "+", markersize=8, markeredgewidth=1.5, label="goal", **goal)
    across, up = (scenario.robot.states[i] for i in scenario.robot.plane)
    axes.set(xlim=box[:, 0], ylim=box[:, 1], xlabel=across, ylabel=up, aspect="equal")


def ellipse(mean: Array, covariance: Array, plane: Sequence[int], **style: Any) -> Ellipse:
    """The 3-sigma ellipse of the two states in `plane`."""
    values, vectors = np.linalg.eigh(covariance[np.ix_(plane, plane)])
    width, height = 6 * np.sqrt(np.maximum(values, 0))
    angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
    return Ellipse(tuple(mean[list(plane)]), width, height, angle=angle, fill=False, **style)


def draw_landmarks(axes: Axes, scenario: Scenario, mean: Array, covariance: Array) -> list[Artist]:
    """The ellipses of the uncertain landmarks in one belief, inside those of the start."""
    planes = [
        row[:2].tolist() for s in scenario.system.sensors if s.mapped.size for row in s.mapped
    ]
    beliefs = {":": (scenario.mean, scenario.covariance), "-": (mean, covariance)}
    if planes and _MAPPED not in axes.get_legend_handles_labels()[1]:
        axes.plot([], [], color=MAPPED, label=_MAPPED)
    return [
        axes.add_artist(ellipse(*belief, plane, color=MAPPED, linestyle=line, zorder=7))
        for plane in planes
        for line, belief in beliefs.items()
    ]


def side_view(axes: Axes, scenario: Scenario, above: Axes) -> None:
    """The frame for a path seen from the side, under its view from `above`."""
    (across, _), up = scenario.robot.plane, scenario.robot.height
    assert up is not None
    white: Style = {"color": "white", "markeredgecolor": "black"}
    for sensor in scenario.system.sensors:
        if sensor.has_landmarks:
            axes.plot(*sensor.landmarks[:, [0, 2]].T, "*", markersize=12, **white)
    axes.plot(*scenario.mean[[across, up]], "o", zorder=7, **white)
    if {across, up} <= set(scenario.goal.index):
        end = scenario.goal.nearest(scenario.mean)[[across, up]]
        axes.add_patch(goal_patch(scenario.goal, [across, up], end, color=GOAL, linewidth=1.5))
    names = scenario.robot.states
    axes.set(xlim=above.get_xlim(), xlabel=names[across], ylabel=names[up], facecolor="#6d6f73")
    axes.set_title("from the side", fontsize=9)
