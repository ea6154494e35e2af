"""Pictures of the non-zeros in a model's Jacobian."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tlqg_pyomo.canvas import ESTIMATE, new_panels, styled
from tlqg_pyomo.evaluation.incidence import Incidence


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
    if any(len(name) > 6 for name in pattern.column_families):
        axes.tick_params(axis="x", rotation=90)


@styled()
def sparsity(patterns: Mapping[str, Incidence]) -> Figure:
    """A panel for each title and its non-zeros."""
    figure, panels = new_panels(len(patterns), 4, 7, 5 if len(patterns) < 3 else 8)
    for axes, (title, pattern) in zip(panels, patterns.items()):
        _spy(axes, pattern)
        rows, columns = pattern.shape
        axes.set_title(f"{title}\n{rows} by {columns}, {len(pattern.rows)} non-zeros")
    return figure
