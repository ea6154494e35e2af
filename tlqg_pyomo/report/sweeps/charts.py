"""The pictures of a sweep: its paths, and the trade-off between uncertainty and effort."""

from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from tlqg_pyomo.canvas import add_legend, new_figure, styled
from tlqg_pyomo.evaluation.sweep import Point, Sweep
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.report.scene import frame, new_scene

_NAMED = 12  # values that get a label; of more, only every few do


def _colours(sweep: Sweep) -> Array:
    """(plans, 4): from blue to red, without the dark ends that the scene would hide."""
    return colormaps["turbo"](np.linspace(0.12, 0.9, len(sweep.planned)))


def _labels(sweep: Sweep) -> list[str]:
    """For each plan, its value in short, or nothing where there are too many."""
    points, every = [point for point, _ in sweep.planned], 1 + (len(sweep.planned) - 1) // _NAMED
    texts = [f"{p.value:.4g}" if type(p.value) is float else p.label[:24] for p in points]
    return ["" if i % every else text for i, text in enumerate(texts)]


@styled()
def paths(sweep: Sweep) -> Figure:
    """Each plan in the last one's scene. A landmark that lies elsewhere has its plan's colour."""
    plans, figure = [plan for _, plan in sweep.planned], new_figure(9, 6)
    shown, boxes = plans[-1].scenario, np.array([frame([p.scenario], [p.states]) for p in plans])
    scene = new_scene(figure.add_subplot(), shown, np.array([boxes.min((0, 1)), boxes.max((0, 1))]))
    for plan, colour, label in zip(plans, _colours(sweep), _labels(sweep)):
        own, marks = plan.scenario, plan.scenario.system.landmarks
        if len(own.robot.position) == len(scene.plane):
            view = replace(scene, scenario=own, plane=own.robot.position)
            view.path(plan.states, ".-", color=colour, markersize=3, label=label)
            moved = marks[~(marks[:, None] == shown.system.landmarks).all(axis=-1).any(axis=-1)]
            scene.axes.plot(*moved.T, "*", color=colour, markersize=12, markeredgecolor="black")
    scene.axes.set_title(f"The plan for each value of {sweep.key[:60]}")
    return add_legend(figure)


def judge_of(sweep: Sweep) -> Point | None:
    """If the sweep changes the weights: the point whose weights judge all plans in the trade-off.

    Under its own weights, a plan that cares more about uncertainty would seem to have more of it.
    """
    if sweep.key.partition(".")[0].lower() != "cost":
        return None

    def weighed(point: Point) -> float:  # a weight of 0 would hide what the others differ in
        Wx, Wu = point.scenario.uncertainty_weights, point.scenario.control_weights
        return float(np.mean(Wx != 0) + np.mean(Wu != 0))

    return max((point for point, _ in sweep.planned), key=weighed)


@styled()
def trade_off(sweep: Sweep) -> Figure:
    figure, judge, judged = new_figure(7, 4.4), judge_of(sweep), []
    axes = figure.add_subplot()
    for _, plan in sweep.planned:
        weights = judge.scenario.lasting(len(plan.controls)) if judge else plan.scenario
        uncertainty, effort, _ = weights.cost_parts(plan.covariances, plan.controls)
        judged.append((effort, uncertainty))
    efforts, uncertainties = np.transpose(judged)
    axes.plot(efforts, uncertainties, color="#bbb", zorder=1)
    axes.scatter(efforts, uncertainties, c=_colours(sweep), edgecolors="black", linewidths=0.5)
    for label, place in zip(_labels(sweep), judged):
        axes.annotate(label, place, (5, 4), textcoords="offset points", fontsize=8)
    axes.margins(0.1)
    axes.set(xlabel="effort", ylabel="uncertainty", title="Uncertainty against effort")
    return figure
