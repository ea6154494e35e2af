"""Drawing what is in the robot's way: the map, the obstacles, and the clutter of a simulation."""

from collections.abc import Iterable, Sequence

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.transforms import Affine2D
from shapely.affinity import translate
from shapely.plotting import patch_from_polygon

from tlqg_pyomo.canvas import WALL, Style
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.grid import Grid
from tlqg_pyomo.geometry.world import Shape
from tlqg_pyomo.scenario.types import Scenario

_MAP_WALL, _UNEXPLORED = "#000000", "#8aa39e"  # much as RViz shows them
_SOLID: Style = {"facecolor": WALL, "edgecolor": WALL, "linewidth": 0.5}
_UNSEEN: Style = {"facecolor": "none", "edgecolor": WALL, "hatch": "xx", "linewidth": 1}
_KEEP_OUT: Style = {"facecolor": "#8e44ad30", "edgecolor": "#8e44ad", "hatch": r"\\\\"}
_CLUTTER: Style = {"facecolor": "#c8955a", "edgecolor": "#5d3a12", "linewidth": 0.8}
_GHOSTS = 5  # places at which a moving obstacle is shown
_MOST_PIXELS = 800  # along a side of a map's image; more cells are merged, and walls win


def _draw_outlines(
    axes: Axes, outlines: Iterable[shapely.Geometry], box: Array, style: Style, label: str = ""
) -> None:
    """Draw those that are in the `box`. If there are any, the legend gets the `label`."""
    view = shapely.box(*box.ravel())
    shown = [outline for outline in outlines if outline.intersects(view)]
    for outline in shown:
        axes.add_artist(patch_from_polygon(outline, **style))
    if shown and label and label not in axes.get_legend_handles_labels()[1]:
        axes.fill([], [], label=label, **style)


def _draw_grid(axes: Axes, grid: Grid, box: Array) -> None:
    """Walls and unexplored space, which includes all outside the map. Free cells stay clear."""
    size, view = np.array(grid.blocked.shape[::-1]), shapely.box(*box.ravel())
    extent = shapely.transform(shapely.box(0, 0, *size), lambda c: grid.to_points(c - 0.5))
    unexplored: Style = {"facecolor": _UNEXPLORED, "edgecolor": _UNEXPLORED, "linewidth": 0.5}
    _draw_outlines(axes, [view - extent], box, unexplored | {"zorder": 0.4})

    corners = grid.to_cells(shapely.get_coordinates(view)) + 0.5
    low = np.floor(corners.min(axis=0)).clip(0, size - 1).astype(int)
    high = np.ceil(corners.max(axis=0)).clip(low + 1, size).astype(int)
    crop = np.s_[low[1] : high[1], low[0] : high[0]]
    kinds = 2 * grid.blocked[crop].view(np.uint8) - grid.unknown[crop]  # free, unexplored, wall
    merged = -(-max(kinds.shape) // _MOST_PIXELS)
    for axis in (0, 1):
        kinds = np.maximum.reduceat(kinds, np.arange(0, kinds.shape[axis], merged), axis)
    colours = (255 * to_rgba_array([_UNEXPLORED + "00", _UNEXPLORED, _MAP_WALL])).astype(np.uint8)
    placed = Affine2D().scale(grid.cell).rotate(grid.origin[2]).translate(*grid.origin[:2])
    axes.imshow(
        colours[kinds], origin="lower", extent=(low[0], high[0], low[1], high[1]),
        transform=placed + axes.transData, zorder=0.5,
    )  # fmt: skip
    axes.fill([], [], color=_MAP_WALL, label="wall")
    if (kinds == 1).any() or not extent.covers(view):
        axes.fill([], [], label="unexplored", **unexplored)


def draw_moved(
    axes: Axes, shape: Shape, time: Array, alpha: float = 1.0, is_clutter: bool = False
) -> Artist:
    """Draw a moving shape where it is at this time."""
    outline = translate(shape.outline, *shape.offset(time))
    style = _CLUTTER if is_clutter else _UNSEEN if shape.unseen else _SOLID
    return axes.add_artist(patch_from_polygon(outline, alpha=alpha, **style))


def _draw_tracks(
    axes: Axes, shapes: Sequence[Shape], times: Array, ghosts: bool, is_clutter: bool = False
) -> None:
    """The way of each shape that moves and, with `ghosts`, its outline at a few of the times."""
    for shape in (shape for shape in shapes if shape.track is not None):
        centres = shape.corners.mean(axis=0) + shape.offset(times)
        axes.plot(*centres.T, ":", color=_CLUTTER["facecolor"] if is_clutter else WALL, linewidth=1)
        some = np.linspace(0, times[-1], _GHOSTS) if ghosts else np.empty(0)
        for time in some[np.unique(shape.offset(some), axis=0, return_index=True)[1]]:
            draw_moved(axes, shape, time, 0.25, is_clutter)
            place = tuple(shape.corners.mean(axis=0) + shape.offset(time))
            axes.annotate(f"t = {time:.3g}", place, ha="center", va="center", fontsize=7)


def draw_obstacles(axes: Axes, scenario: Scenario, box: Array, ghosts: bool) -> None:
    """All that the planner knows to be in the way, within the `box` (2, 2) of two corners."""
    if not (world := scenario.world):
        return
    grid, of_map, still = scenario.map.grid, set(scenario.map.shapes), world.still.shapes
    solid = [s.outline for s in still if not (s.unseen or (grid and s in of_map))]
    if grid:
        _draw_grid(axes, grid, box)
    elif world.area:
        solid.append(shapely.box(*box.ravel()) - world.area)
    masks = [s.outline for s in still if s.unseen and s in of_map]
    _draw_outlines(axes, masks, box, _KEEP_OUT, "keep-out mask")
    unseen = [s.outline for s in still if s.unseen and s not in of_map]
    _draw_outlines(axes, unseen, box, _UNSEEN, "unseen obstacle")
    _draw_outlines(axes, solid, box, _SOLID, "obstacle" if grid else "")
    _draw_tracks(axes, world.moving, scenario.times, ghosts)


def draw_clutter(axes: Axes, scenario: Scenario, box: Array, ghosts: bool = True) -> None:
    """The shapes of `truth.obstacles`, which only the simulated robot meets."""
    shapes = scenario.truth.obstacles
    still = [shape.outline for shape in shapes if shape.track is None]
    _draw_outlines(axes, still, box, _CLUTTER, "clutter, not on the map")
    _draw_tracks(axes, shapes, scenario.times, ghosts, is_clutter=True)
