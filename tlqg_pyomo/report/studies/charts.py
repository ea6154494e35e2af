"""The pictures of a Monte Carlo study."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tlqg_pyomo.canvas import (
    ESTIMATE,
    PLAN,
    SHOWN,
    TRUE,
    WALL,
    Style,
    add_legend,
    new_figure,
    new_panels,
    styled,
)
from tlqg_pyomo.evaluation.montecarlo import Study
from tlqg_pyomo.files import Json
from tlqg_pyomo.report.scene import frame, new_scene
from tlqg_pyomo.report.studies import findings

_ABREAST = 4  # panels
_MOST_CONSTRAINTS = 12  # in one picture
_ERRORS = {"state": (TRUE, "about the first plan"), "estimation": (ESTIMATE, "about the estimate")}


@styled()
def true_paths(study: Study) -> Figure:
    """A panel for each planner. Runs that went astray may leave it."""
    tallies = study.tallies.values()
    scenario, paths = next(iter(tallies)).plan.scenario, [tally.plan.states for tally in tallies]
    box = frame([scenario], paths + [path for t in tallies for path, well in t.paths if well])
    width, height = np.ptp(box, axis=0)
    figure, panels = new_panels(len(tallies), _ABREAST, 7, min(7, 7 * height / width))
    for axes, (name, tally) in zip(panels, study.tallies.items()):
        scene, figures = new_scene(axes, scenario, box, simulated=True), study.summary["planners"]
        for path, well in tally.paths:
            color, label = (ESTIMATE, "true path") if well else (TRUE, "missed or collided")
            scene.path(path, color=color, label=label, linewidth=0.8, alpha=0.8)
        scene.path(tally.plan.states, color=PLAN, linewidth=2, label="first plan")
        cost, share = (findings.figure(figures[name][key], key) for key in ("cost", "in_goal"))
        axes.set_title(f"{name}\ncost {cost}, {share} in the goal")
    return add_legend(figure)


@styled()
def bands(study: Study) -> Figure:
    """A row for each planner and a column for each state: its errors, predicted and observed."""
    names = next(iter(study.tallies.values())).plan.scenario.robot.own_states[:SHOWN]
    figure = new_figure(min(5 * len(names) + 2, 12), 2.1 * len(study.tallies) + 1)
    grid = figure.subplots(len(study.tallies), len(names), squeeze=False, sharex=True, sharey="col")
    for row, (planner, tally) in zip(grid, study.tallies.items()):
        for kind, spread in tally.spreads().items():
            color, words = _ERRORS[kind]
            band: Style = {"color": color, "alpha": 0.25, "label": f"predicted σ {words}"}
            for axes, predicted, observed in zip(row, spread["predicted"].T, spread["observed"].T):
                axes.fill_between(range(len(predicted)), predicted, linewidth=0, **band)
                axes.plot(observed, color=color, label=f"observed RMS {words}")
        row[0].set_ylabel(planner)
    for column, name in zip(grid.T, names):
        column[0].set_title(name)
        column[-1].set_xlabel("step")
    return add_legend(figure)


@styled()
def violations(planners: Mapping[str, Json]) -> Figure:
    """A panel for each constraint, or for those violated most: the share of runs, by step."""
    found: dict[str, dict[str, Json]] = {}
    for planner, figures in planners.items():
        for name, one in figures["constraints"].items():
            found.setdefault(name, {})[planner] = one
    names = sorted(found, key=lambda name: min(min(one["held"]) for one in found[name].values()))
    figure, panels = new_panels(min(len(names), _MOST_CONSTRAINTS), _ABREAST, 7, 2.6)
    for axes, name in zip(panels, names):
        for planner, one in found[name].items():
            steps, color = one["steps"], f"C{list(planners).index(planner)}"
            observed, predicted = (1 - np.array(one[key], float) for key in ("held", "predicted"))
            most, least = 1 - np.array(one["intervals"]).T
            axes.vlines(steps, least, most, color, alpha=0.3, linewidth=3)
            axes.plot(steps, observed, ".-", color=color, label=f"{planner}, observed")
            if np.isfinite(predicted).any():
                axes.plot(steps, predicted, "x:", color=color, label=f"{planner}, predicted")
            if one["asked"]:
                axes.axhline(1 - one["asked"], color=WALL, linestyle="--", label="allowed")
        axes.set(title=name[:40], xlabel="step", ylabel="share that violated it", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return add_legend(figure)
