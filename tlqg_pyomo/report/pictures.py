"""The pictures of one plan and of one run."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from tlqg_pyomo.canvas import (
    ESTIMATE,
    MAPPED,
    PLAN,
    REPLAN,
    TRUE,
    Style,
    legend,
    new_figure,
    styled,
)
from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.draw import draw_clutter, draw_moved
from tlqg_pyomo.features.obstacles.ellipses import inflated_ellipse
from tlqg_pyomo.files import replacing
from tlqg_pyomo.report.bodies import body_patches, heading_patches
from tlqg_pyomo.report.scene import SHOWN, draw_landmarks, ellipse, frame, scene, side_view, trace
from tlqg_pyomo.report.shading import is_shaded
from tlqg_pyomo.report.spread import shown_chances, shown_spread
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.system import Robot


def _sampled(plan: Plan) -> range:
    return range(0, len(plan.states), 1 + len(plan.states) // 32)


def _draw_beliefs(axes: Axes, plan: Plan, plane: list[int]) -> None:
    line: Style = {"color": PLAN, "linewidth": 2, "markersize": 5, "zorder": 5}
    trace(axes, plan.scenario, plan.states, ".-", plane, label="plan", **line)
    true_spread = shown_spread(plan).covariances
    for spread, color in ((true_spread, TRUE), (plan.covariances, ESTIMATE)):
        for i, mean in enumerate(plan.states.T[:SHOWN] if not plane else ()):
            band = 3 * np.sqrt(np.abs(spread[:, i, i]))
            axes.fill_between(plan.path.times, mean - band, mean + band, color=color, alpha=0.4)
    for t in _sampled(plan) if plane else ():
        mean, P, spread = plan.states[t], plan.covariances[t], true_spread[t]
        axes.add_patch(ellipse(mean, P, plane, color=ESTIMATE, linewidth=0.8, zorder=4))
        axes.add_patch(ellipse(mean, spread, plane, color=TRUE, linewidth=0.6, zorder=3))


def draw_plan(axes: Axes, plan: Plan, box: Array | None = None) -> None:
    scenario, attempts = plan.scenario, plan.attempts
    others = [a.states for a in attempts[1:9] if a.states is not None]
    paths = [plan.states, *others]
    scene(axes, scenario, frame(scenario, paths) if box is None else box)
    if scenario.obstacles and scenario.avoidance == "barrier":
        _barrier_ellipses(axes, plan)
    for i, path in enumerate(others):
        trace(
            axes, scenario, path, color="#c9a7ff", linewidth=1, label=None if i else "other optima"
        )
    _draw_beliefs(axes, plan, scenario.robot.position)
    robot, width = scenario.robot, float(np.ptp(axes.get_xlim()))
    for state in plan.states[_sampled(plan)]:
        body = body_patches(robot, state, PLAN) if scenario.world or robot.footprint else []
        for patch in body + heading_patches(robot, state, PLAN, width):
            axes.add_artist(patch)
    draw_landmarks(axes, scenario, plan.states[-1], plan.covariances[-1])
    axes.plot([], [], color=ESTIMATE, label="3σ of the estimate's error")
    driven = ", as driven" * bool(shown_spread(plan).trial)
    axes.plot([], [], color=TRUE, label=f"3σ of the true state{driven}")


def _barrier_ellipses(axes: Axes, plan: Plan) -> None:
    for shape in plan.scenario.world.shapes if plan.scenario.world else ():
        if not shape.slack and shape.track is None:
            e = inflated_ellipse(shape, plan.scenario.robot.cover[:, 2].max())
            spread = e.axes.T @ e.axes / 9  # the covariance whose 3-sigma ellipse it is
            axes.add_artist(ellipse(e.centre, spread, [0, 1], color="#ff8a80", linestyle=":"))


def _with_panels(robot: Robot, count: int) -> tuple[Figure, list[Axes], list[Axes]]:
    """The views of the path, which are from above and perhaps from the side, and the panels."""
    figure = new_figure(11, 5.6 if robot.height is None else 7.5)
    grid = figure.add_gridspec(count, 2, width_ratios=[1.5, 1])
    panels = [figure.add_subplot(grid[i, 1]) for i in range(count)]
    for panel in panels[:-1]:
        panel.sharex(panels[-1])
        panel.tick_params(labelbottom=False)
    panels[-1].set_xlabel("step")
    panels[-1].locator_params(axis="x", integer=True)
    shares = [1] if robot.height is None else [2.2, 1]
    views = grid[:, 0].subgridspec(len(shares), 1, height_ratios=shares)
    return figure, [figure.add_subplot(views[i]) for i in range(len(shares))], panels


def _moved_landmarks(plan: Plan, given: Scenario) -> tuple[Array, Array]:
    """(count, 2) twice: the places in `given` of the landmarks that the design moved, and now."""
    first, chosen = given.system.landmarks, plan.scenario.system.landmarks
    moved = (first != chosen).any(axis=1)
    return first[moved], chosen[moved]


def _draw_moves(axes: Axes, first: Array, chosen: Array) -> None:
    arrow: Style = {"arrowstyle": "->", "color": MAPPED, "shrinkA": 8, "shrinkB": 8, "lw": 1.5}
    for here, there in zip(first, chosen):
        axes.annotate("", tuple(there), tuple(here), arrowprops=arrow, annotation_clip=False)
    star: Style = {"marker": "*", "linestyle": "", "markersize": 14, "zorder": 7}
    axes.plot(*first.T, color=MAPPED, fillstyle="none", label="landmark as given", **star)
    axes.plot(*chosen.T, color=MAPPED, markeredgecolor="black", label="as designed", **star)


@styled()
def plan_picture(plan: Plan, given: Scenario | None = None) -> Figure:
    """With the scenario as it was `given`, it also shows where a design has moved landmarks."""
    names, prediction = plan.scenario.robot.own_states[:SHOWN], plan.prediction
    robot, spread = plan.scenario.robot, shown_spread(plan)
    figure, (axes, *side), (*panels, last) = _with_panels(robot, len(names) + 1)
    first, chosen = _moved_landmarks(plan, given or plan.scenario)
    if moved := bool(robot.position and len(first)):
        draw_plan(axes, plan, frame(plan.scenario, [plan.states], first))
        _draw_moves(axes, first, chosen)
    else:
        draw_plan(axes, plan)
    if robot.height is not None:
        _draw_beliefs(side[0], plan, [robot.plane[0], robot.height])
        side_view(side[0], plan.scenario, axes)
    design = ", ".join(f"{name[:20]} = {value:.4g}" for name, value in [*plan.design.items()][:5])
    shading = " (lighter is better sensing)" * is_shaded(axes)
    axes.set_title(f"{plan.scenario.name[:50]}: cost {plan.cost:.5g}{shading}\n{design}".strip())
    for i, (name, panel) in enumerate(zip(names, panels)):
        for covariances, color in ((spread.covariances, TRUE), (prediction.estimation, ESTIMATE)):
            panel.plot(3 * np.sqrt(np.abs(covariances[:, i, i])), color=color)
        panel.set(ylabel=f"3σ of {name}", ylim=(0, None))
    last.stairs(prediction.saturation, color="#555", fill=True)
    last.set(ylabel="predicted\n" * bool(spread.trial) + "saturation", ylim=(0, 1))
    in_goal, collided = shown_chances(plan)
    chances = [f"expected cost {prediction.expected_cost:.5g}"] * (not spread.trial)
    chances += [f"in goal {in_goal:.0%}"] * (plan.scenario.goal.radius > 0)
    chances += [f"collision {collided:.1%}"] * (plan.scenario.world is not None)
    source = "Predicted without replanning"
    if spread.trial:
        source = f"Driven {spread.trial.runs:,} times without replanning, as controls saturate"
    panels[0].set_title(f"{source}\n{', '.join(chances)}".strip(), fontsize=9)
    legend(figure, axes, 5 if robot.mapped or moved else 8)
    return figure


def _plans(run: Run) -> list[Plan]:
    """Each plan that was in force, once, in order."""
    return list(dict.fromkeys(run.plans))


def _run_frame(run: Run) -> Array:
    return frame(run.scenario, [run.states, run.means, *(plan.states for plan in _plans(run))])


def _draw_run(axes: Axes, run: Run, plane: list[int]) -> None:
    draw = partial(trace, axes, run.scenario, plane=plane)
    draw(run.plans[0].states, color=PLAN, linewidth=2, label="first plan")
    for i, plan in enumerate(_plans(run)[1:]):
        wide: Style = {"linewidth": 4, "alpha": 0.6}  # or the estimate that tracks it would hide it
        label = None if i else "replanned path"
        draw(plan.states, times=plan.path.times, color=REPLAN, label=label, **wide)
    draw(run.means, ".-", color=ESTIMATE, linewidth=1, markersize=3, label="estimate")
    draw(run.states, ".-", color=TRUE, linewidth=1.4, markersize=3, label="true path")
    for outcome, marker in {"taken": "D", "declined": "o", "failed": "X"}.items():
        if steps := [r.step for r in run.replans if r.outcome == outcome]:
            label = f"{outcome} replan".removeprefix("taken ")
            style: Style = {"color": "white", "markeredgecolor": ESTIMATE, "markersize": 5}
            times = run.scenario.dt * np.array(steps)
            draw(run.means[steps], marker, times=times, label=label, zorder=8, **style)


def _draw_step(axes: Axes, run: Run, t: int) -> list[Artist]:
    """One frame of an animation."""
    scenario, plan, robot = run.scenario, run.plans[t], run.scenario.robot
    draw, now = partial(trace, axes, scenario, linewidth=1.8), np.array(t * scenario.dt)
    marks: list[Artist] = [
        *draw(plan.states, times=plan.path.times, color=PLAN),
        *draw(run.means[: t + 1], color=ESTIMATE),
        *draw(run.states[: t + 1], color=TRUE),
        *draw(run.states[[t]], "o", times=now[None], color=TRUE, markeredgecolor="black", zorder=9),
    ]
    if robot.position:
        belief = run.means[t], run.covariances[t]
        bold: Style = {"linewidth": 1.5, "zorder": 8}
        marks.append(axes.add_artist(ellipse(*belief, robot.plane, color=ESTIMATE, **bold)))
        marks += draw_landmarks(axes, scenario, *belief)
        marks += map(axes.add_artist, body_patches(robot, run.states[t], TRUE))
        width = float(np.ptp(axes.get_xlim()))
        marks += map(axes.add_artist, heading_patches(robot, run.states[t], TRUE, width))
        for shape in scenario.true_world.moving if scenario.true_world else ():
            marks.append(draw_moved(axes, shape, now, is_clutter=shape in scenario.truth.obstacles))
    return marks


@styled()
def run_picture(run: Run) -> Figure:
    robot, names = run.scenario.robot, run.scenario.robot.own_states[:SHOWN]
    figure, (axes, *side), panels = _with_panels(robot, len(names))
    scene(axes, run.scenario, box := _run_frame(run))
    draw_clutter(axes, run.scenario, box)
    axes.set_title(
        f"{run.scenario.name[:50]}: {'reached' if run.reached else 'missed'} the goal "
        f"after {counted(len(run.controls), 'step')}"
    )
    _draw_run(axes, run, robot.position)
    draw_landmarks(axes, run.scenario, run.means[-1], run.covariances[-1])
    if robot.height is not None:
        _draw_run(side[0], run, [robot.plane[0], robot.height])
        side_view(side[0], run.scenario, axes)
    for i, (name, panel) in enumerate(zip(names, panels)):
        band = 3 * np.sqrt(np.abs(run.covariances[:, i, i]))
        panel.fill_between(range(len(band)), -band, band, color=ESTIMATE, alpha=0.25, linewidth=0)
        panel.plot(run.errors[:, i], color=TRUE)
        panel.set_ylabel(name)
        for step in (replan.step for replan in run.replans if replan.outcome == "taken"):
            panel.axvline(step, color="#888", linewidth=0.6, linestyle=":")
    panels[0].set_title("Estimation error within its 3σ band; dotted: replans", fontsize=9)
    legend(figure, axes, 5 if robot.mapped else 8)
    return figure


@styled()
def write_animation(path: Path, run: Run) -> None:
    """The run as a GIF of at most about 100 frames."""
    box = _run_frame(run)
    figure = new_figure(
        5.6, float(np.clip(5 * np.ptp(box[:, 1]) / np.ptp(box[:, 0]), 2.5, 6)) + 0.9
    )
    canvas, axes = FigureCanvasAgg(figure), figure.add_subplot()
    scene(axes, run.scenario, box, ghosts=False)
    draw_clutter(axes, run.scenario, box, ghosts=False)
    if not run.scenario.robot.position:  # so that the axes hold still
        trace(axes, run.scenario, run.states, alpha=0)
    for label, color in {"plan in force": PLAN, "estimate": ESTIMATE, "true path": TRUE}.items():
        axes.plot([], [], color=color, linewidth=1.8, label=label)
    legend(figure, axes, 3)
    frames, last = [], len(run.states) - 1
    for t in sorted({*range(0, last, 1 + last // 100), last}):
        marks = _draw_step(axes, run, t)
        axes.set_title(
            f"{run.scenario.name[:40]}: step {t}"
            + ", replanned" * (run.plans[t] is not run.plans[max(t - 1, 0)])
        )
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        for mark in marks:
            mark.remove()
    first, *rest = (image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1) for image in frames)
    with replacing(path) as scratch:
        first.save(
            scratch,
            save_all=True,
            append_images=rest,
            duration=[200] * len(rest) + [2000] if rest else 2000,
            loop=0,
        )
