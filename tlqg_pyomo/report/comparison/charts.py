"""The pictures of a comparison. A method has the same colour in all of them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from tlqg_pyomo.canvas import Style, add_legend, new_panels, styled
from tlqg_pyomo.evaluation.comparison import Case
from tlqg_pyomo.evaluation.trends import Rows
from tlqg_pyomo.files import Json
from tlqg_pyomo.report.comparison import words
from tlqg_pyomo.report.scene import frame, new_scene

_SIZES = {"horizon": "horizon K", "states": "states n"}


def _label(row: Mapping[str, Json]) -> str:
    return row.get("name") or words.method(row)


def styles_of(rows: Rows) -> dict[str, Style]:
    """Each method's line. They get ever thinner, since they often coincide."""
    names, styles = list(dict.fromkeys(map(_label, rows))), {}
    for i, name in enumerate(names):
        dashes, width = ("-", "--", ":")[i // 10 % 3], 1.2 + 3.5 * (1 - (i + 1) / len(names))
        styles[name] = {"color": f"C{i % 10}", "ls": dashes, "lw": width, "label": name}
    return styles


def _plain_numbers(axis: Axis) -> None:
    """A logarithmic axis is labelled in mathtext by default, which is off."""
    axis.set_major_formatter("{x:g}")
    axis.axes.minorticks_off()


@styled()
def overlay(cases: Sequence[Case], styles: Mapping[str, Style]) -> Figure:
    """The paths that the solves of one problem found, and their convergence."""
    figure, (left, right) = new_panels(2, 2, 5.5, 3.4)
    scenario, paths = cases[0].scenario, [s.states for s in cases if s.states is not None]
    scene = new_scene(left, scenario, frame([scenario], paths))
    for case in cases:
        style = styles[_label(case.row)]
        if case.states is not None:
            scene.path(case.states, ",", **style)
        right.semilogy(np.maximum(case.infeasibility, 1e-16), **style | {"lw": 1.3})
    _plain_numbers(right.yaxis)
    right.locator_params(axis="x", integer=True)
    right.set(xlabel="iteration", ylabel="scaled infeasibility")
    return add_legend(figure)


@styled()
def profiles(found: Rows, styles: Mapping[str, Style]) -> Figure:
    """A panel for each measure, from `trends.profiles`."""
    measures = list(dict.fromkeys(one["measure"] for one in found))
    figure, panels = new_panels(len(measures), 3, 6, 4.4)
    for axes, measure in zip(panels, measures):
        own = [one for one in found if one["measure"] == measure]
        end = 1.3 * max([2, *(ratio for one in own for ratio in one["ratios"] if ratio)])
        for one in own:
            factors = sorted({1, *filter(None, one["ratios"]), end})
            ratios = np.array([ratio or np.inf for ratio in one["ratios"]])
            shares = [np.mean(ratios <= factor) for factor in factors]
            axes.step(factors, shares, where="post", **styles[_label(one)])
        axes.set_xscale("log", base=2)
        _plain_numbers(axes.xaxis)
        axes.set(xlabel="factor on the best", xlim=(1, end), ylim=(-0.03, 1.03))
        axes.set(title=measure.replace("_", " "), ylabel="share of the problems")
    return add_legend(figure)


@styled()
def growth(
    laws: Rows, work: str = "an iteration", styles: Mapping[str, Style] | None = None
) -> Figure:
    """Time against size, from `trends.growth` or from power laws with a `name`.

    There is a panel along the horizon for each scenario, and one along the states for each horizon.
    """
    groups: dict[tuple[str, str], list[Mapping[str, Json]]] = {}
    for law in sorted(laws, key=lambda law: law["along"]):
        groups.setdefault((law["along"], words.held(law)), []).append(law)
    (figure, panels), styles = new_panels(len(groups), 3, 6, 3.4), styles or styles_of(laws)
    for axes, ((along, held), own) in zip(panels, groups.items()):
        for law in own:
            name, (x, seconds) = _label(law), np.transpose(law["points"])
            line = {"lw": 1.5, "label": ": ".join(filter(None, (name, words.power(law))))}
            axes.loglog(x, 1000 * seconds, marker="o", **styles[name] | line)
        axes.set(title=held[:50], xlabel=_SIZES[along], ylabel=f"milliseconds {work}")
        sizes = sorted({size for law in own for size, _ in law["points"]})
        axes.set_xticks(sizes, map(str, sizes))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        _plain_numbers(axes.yaxis)
        axes.legend()
    return figure
