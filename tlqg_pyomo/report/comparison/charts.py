"""The pictures of a comparison. A method has the same colour in all of them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from tlqg_pyomo.canvas import Style, legend, new_figure, styled
from tlqg_pyomo.evaluation.comparison import Trial
from tlqg_pyomo.evaluation.trends import Rows
from tlqg_pyomo.files import Json
from tlqg_pyomo.report.comparison import words
from tlqg_pyomo.report.scene import frame, scene, trace

_ABREAST = 3  # panels of growth
_MEASURES = {
    "seconds": "time to build and solve",
    "iterations": "iterations",
    "objective_evaluations": "evaluations of the objective",
}


def _label(row: Mapping[str, Json]) -> str:
    return row.get("name") or words.method(row)


def styles_of(rows: Rows) -> dict[str, Style]:
    """Each method's line. They get ever thinner, since they often coincide."""
    names = list(dict.fromkeys(map(_label, rows)))
    return {
        name: {
            "color": f"C{i % 10}",
            "linestyle": ("-", "--", ":")[i // 10 % 3],
            "linewidth": 1.2 + 3.5 * (1 - (i + 1) / len(names)),
            "label": name,
        }
        for i, name in enumerate(names)
    }


def _legend(figure: Figure, axes: Axes, styles: Mapping[str, Style]) -> None:
    """One legend for all panels, which lists every method."""
    for style in styles.values():
        axes.plot([], [], **style)
    legend(figure, axes, 4)


@styled()
def overlay(problems: Sequence[Sequence[Trial]], styles: Mapping[str, Style]) -> Figure:
    """A row for each problem: the paths that its trials found, and their convergence."""
    figure = new_figure(11, 3.4 * len(problems) + 0.8)
    for (left, right), trials in zip(figure.subplots(len(problems), 2, squeeze=False), problems):
        scenario, name = trials[0].scenario, words.problem(trials[0].row)[-60:]
        scene(left, scenario, frame(scenario, [t.states for t in trials if t.states is not None]))
        for trial in trials:
            style: Style = styles[_label(trial.row)] | {"label": None}
            if trial.states is not None:
                trace(left, scenario, trial.states, ",", **style)
            right.semilogy(np.maximum(trial.infeasibility, 1e-16), **style | {"linewidth": 1.3})
        right.yaxis.set_major_formatter("{x:g}")  # the default needs mathtext, which is off
        right.minorticks_off()
        right.locator_params(axis="x", integer=True)
        left.set_title(name)
        right.set(title="convergence", xlabel="iteration", ylabel="scaled infeasibility")
    _legend(figure, right, styles)
    return figure


@styled()
def profiles(found: Rows, styles: Mapping[str, Style]) -> Figure:
    """A panel for each measure, from `trends.profiles`."""
    measures = list(dict.fromkeys(one["measure"] for one in found))
    figure = new_figure(max(7, 3.7 * len(measures)), 4)
    for axes, measure in zip(figure.subplots(1, len(measures), squeeze=False)[0], measures):
        own = [one for one in found if one["measure"] == measure]
        end = 1.3 * max([2, *(ratio for one in own for ratio in one["ratios"] if ratio)])
        for one in own:
            factors = sorted({1, *filter(None, one["ratios"]), end})
            ratios = np.array([ratio or np.inf for ratio in one["ratios"]])
            shares = [np.mean(ratios <= factor) for factor in factors]
            axes.step(factors, shares, where="post", **styles[_label(one)] | {"label": None})
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.set(title=_MEASURES[measure], xlabel="factor on the best", xlim=(1, end))
        axes.set_ylim(-0.03, 1.03)
    figure.axes[0].set_ylabel("share of the problems")
    _legend(figure, axes, styles)
    return figure


@styled()
def growth(
    fits: Rows, work: str = "an iteration", styles: Mapping[str, Style] | None = None
) -> Figure:
    """Time against size, from `trends.growth` or from fits with a `name`.

    There is a panel along the horizon for each scenario, and one along the states for each horizon.
    """
    kinds, styles = {"horizon": "horizon K", "states": "states n"}, styles or styles_of(fits)
    panels: dict[tuple[str, str], list[Mapping[str, Json]]] = {}
    for fit in sorted(fits, key=lambda fit: fit["along"]):
        panels.setdefault((fit["along"], words.held(fit)), []).append(fit)
    columns, rows = min(len(panels), _ABREAST), -(-len(panels) // _ABREAST)
    figure = new_figure(min(5.5 * columns + 1, 12), (4.4 if rows == 1 else 3.4) * rows)
    for place, ((kind, held), own) in enumerate(panels.items(), 1):
        axes, sizes = figure.add_subplot(rows, columns, place), set[int]()
        for fit in own:
            name, (x, seconds) = _label(fit), zip(*fit["points"])
            line = {"linewidth": 1.5, "label": ": ".join(filter(None, (name, words.power(fit))))}
            axes.loglog(x, 1000 * np.array(seconds), marker="o", **styles[name] | line)
            sizes |= set(x)
        axes.set(title=held[:50], xlabel=kinds[kind], ylabel=f"milliseconds {work}")
        axes.set_xticks(sorted(sizes), map(str, sorted(sizes)))
        low, high = axes.get_ylim()
        marks = (1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 4, 5, 7)
        axes.yaxis.set_major_locator(LogLocator(subs=marks))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.legend()
    return figure
