"""The pictures of a Monte Carlo study, and of a model's sparsity."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tlqg_pyomo.canvas import ESTIMATE, PLAN, TRUE, WALL, Style, legend, new_figure, styled
from tlqg_pyomo.evaluation.statistics.tally import Tally
from tlqg_pyomo.features.obstacles.draw import draw_clutter
from tlqg_pyomo.files import Json
from tlqg_pyomo.report import findings
from tlqg_pyomo.report.inspection import Incidence
from tlqg_pyomo.report.scene import SHOWN, frame, scene, trace

_ABREAST = 4  # planners
_MOST_CONSTRAINTS = 12  # in one picture


def _grid(count: int) -> tuple[int, int, float]:
    """Rows and columns for so many planners, and the width of each."""
    rows = -(-count // _ABREAST)
    columns = -(-count // rows)
    return rows, columns, min(7, 12 / columns)


@styled()
def true_paths(tallies: Mapping[str, Tally], figures: Mapping[str, Json]) -> Figure:
    scenario = next(iter(tallies.values())).plan.scenario
    paths = [
        path
        for tally in tallies.values()
        for path in (tally.plan.states, *(p for p, well in tally.paths if well))
    ]
    box = frame(scenario, paths)
    rows, columns, width = _grid(len(tallies))
    height = min(6, width * np.ptp(box[:, 1]) / np.ptp(box[:, 0])) + 0.6
    figure = new_figure(width * columns, rows * height + 0.6)
    for i, (name, tally) in enumerate(tallies.items(), 1):
        axes = figure.add_subplot(rows, columns, i)
        scene(axes, scenario, box)
        draw_clutter(axes, scenario, box)
        for path, well in tally.paths:
            trace(axes, scenario, path, color=ESTIMATE if well else TRUE, linewidth=0.7, alpha=0.6)
        axes.plot([], [], color=ESTIMATE, label="true path")
        axes.plot([], [], color=TRUE, label="missed or collided")
        trace(axes, scenario, tally.plan.states, color=PLAN, linewidth=2, label="first plan")
        cost, share = (findings.figure(figures[name][key], key) for key in ("cost", "in_goal"))
        axes.set_title(f"{name}\ncost {cost}, {share} in the goal")
    legend(figure, axes, 6)
    return figure


@styled()
def bands(tallies: Mapping[str, Tally]) -> Figure:
    names = next(iter(tallies.values())).plan.scenario.robot.own_states[:SHOWN]
    rows, columns, width = _grid(len(tallies))
    figure = new_figure(width * columns, rows * (1.7 * len(names) + 0.3) + 0.6)
    grid = figure.subplots(rows * len(names), columns, squeeze=False, sharex=True, sharey="row")
    panels = np.concatenate([part.T for part in np.split(grid, rows)])
    for spare in panels[len(tallies) :].flat:
        spare.remove()
    kinds = {
        "state": (TRUE, "about the first plan"),
        "estimation": (ESTIMATE, "about the estimate"),
    }
    for column, (planner, tally) in zip(panels, tallies.items()):
        for kind, spread in tally.spreads().items():
            color, words = kinds[kind]
            for i, axes in enumerate(column):
                predicted = spread["predicted"][:, i]
                band: Style = {"color": color, "alpha": 0.25, "label": f"predicted σ {words}"}
                axes.fill_between(range(len(predicted)), predicted, linewidth=0, **band)
                axes.plot(spread["observed"][:, i], color=color, label=f"observed RMS {words}")
        column[0].set_title(planner)
        column[-1].set_xlabel("step")
    for axes, name in zip(grid[:, 0], names * rows):
        axes.set_ylabel(name)
    legend(figure, grid[0, 0], 2)
    return figure


@styled()
def breaches(planners: Mapping[str, Json]) -> Figure:
    """A panel for each constraint, or for those broken most: the share of runs that broke it."""
    found: dict[str, dict[str, Json]] = {}
    for planner, figures in planners.items():
        for name, one in figures["constraints"].items():
            found.setdefault(name, {})[planner] = one
    names = sorted(found, key=lambda name: min(min(one["held"]) for one in found[name].values()))
    rows, columns, width = _grid(len(names := names[:_MOST_CONSTRAINTS]))
    figure, labelled = new_figure(width * columns, 2.6 * rows + 0.6), {}
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, place)
        for planner, one in found[name].items():
            steps, color = one["steps"], f"C{list(planners).index(planner)}"
            broken, predicted = (1 - np.array(one[key], float) for key in ("held", "predicted"))
            most, least = 1 - np.array(one["intervals"]).T
            axes.vlines(steps, least, most, color, alpha=0.3, linewidth=3)
            (labelled[f"{planner}, observed"],) = axes.plot(steps, broken, ".-", color=color)
            if np.isfinite(predicted).any():
                (labelled[f"{planner}, predicted"],) = axes.plot(
                    steps, predicted, "x:", color=color
                )
            if one["asked"]:
                labelled["allowed"] = axes.axhline(1 - one["asked"], color=WALL, linestyle="--")
        axes.set(title=name[:40], xlabel="step", ylabel="share that broke it", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    for label, line in labelled.items():  # one legend for all panels
        style: Style = {"linestyle": line.get_linestyle(), "marker": line.get_marker()}
        axes.plot([], [], color=line.get_color(), label=label, **style)
    legend(figure, axes, 4)
    return figure


def _spy(axes: Axes, pattern: Incidence) -> None:
    height, width = (max(side, 1) for side in pattern.shape)
    cells = np.zeros((min(height, 500), min(width, 500)), bool)
    cells[pattern.rows * len(cells) // height, pattern.columns * cells.shape[1] // width] = True
    axes.imshow(cells, "Greys", extent=(0, width, height, 0), aspect="auto", vmin=0, vmax=1)
    for families, axis, line in (
        (pattern.row_families, axes.yaxis, axes.axhline),
        (pattern.column_families, axes.xaxis, axes.axvline),
    ):
        sizes = np.array(list(families.values()))
        gap = min(0.04, 1 / max(len(sizes), 1)) * sizes.sum()  # a small family's label moves aside
        offsets = gap * np.arange(len(sizes))
        ticks = np.maximum.accumulate(np.cumsum(sizes) - sizes / 2 - offsets)
        ticks = np.minimum(ticks, sizes.sum() - offsets.max(initial=0)) + offsets
        axis.set_ticks(ticks, [name[:24] for name in families])
        for end in np.cumsum(sizes)[:-1]:
            line(end, color=ESTIMATE, linewidth=0.4)
    axes.tick_params(length=0)
    axes.tick_params(axis="x", rotation=90 * any(len(name) > 6 for name in pattern.column_families))


@styled()
def sparsity(*rows: Mapping[str, Incidence]) -> Figure:
    """A row of panels for each mapping from a title to the non-zeros of a Jacobian."""
    columns = max(map(len, rows))
    figure = new_figure(min(7 * columns, 13), 5 if len(rows) == 1 else 4.6 * len(rows))
    for i, patterns in enumerate(rows):
        for place, (name, pattern) in enumerate(patterns.items(), i * columns + 1):
            _spy(axes := figure.add_subplot(len(rows), columns, place), pattern)
            axes.set_title(
                f"{name}\n{pattern.shape[0]} by {pattern.shape[1]}, {len(pattern.rows)} non-zeros"
            )
    return figure
