"""The pictures of one plan and of one run."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

from tlqg_pyomo.canvas import (
    ESTIMATE,
    MARKER,
    PLAN,
    REPLAN,
    SHOWN,
    TRUE,
    Scene,
    Style,
    add_legend,
    new_figure,
    some_steps,
    styled,
)
from tlqg_pyomo.display import deviations
from tlqg_pyomo.errors import counted
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import replacing
from tlqg_pyomo.report.scene import call_features, frame, new_scene, side_view
from tlqg_pyomo.report.spread import outcomes, shown_spread
from tlqg_pyomo.scenario.types import Scenario

if TYPE_CHECKING:  # showing a plan must not import the planner
    from tlqg_pyomo.evaluation.simulation import Run

_ARROWHEAD = 0.02 * np.array([[1, 0], [0.45, 0.25], [0.45, -0.25]])  # in widths of the picture
_REPLANS = {"replan": "D", "declined replan": "o", "failed replan": "X"}  # markers
_WIDE: Style = {"linewidth": 4, "alpha": 0.6}  # or the estimate that tracks a path would hide it


def _draw_robot(scene: Scene, state: Array, color: str) -> None:
    """Its footprint or else its balls, and an arrowhead for its heading."""
    axes, robot = scene.axes, scene.scenario.robot
    if robot.footprint:
        colours: Style = {"facecolor": to_rgba(color, 0.07), "edgecolor": to_rgba(color, 0.6)}
        axes.fill(*robot.placed(robot.footprint.corners, state).T, lw=0.7, zorder=3, **colours)
    elif scene.scenario.true_world:  # with nothing to hit, they would only hide the path
        for centre, radius in zip(robot.centres(state), robot.body[:, 2]):
            axes.add_artist(Circle(tuple(centre), radius, color=color, alpha=0.15, linewidth=0))
    if robot.heading is not None:
        arrowhead = robot.placed(_ARROWHEAD * np.ptp(scene.box[:, 0]), state)
        axes.fill(*arrowhead.T, facecolor=color, edgecolor="black", linewidth=0.3, zorder=6)


def _layout(
    scenario: Scenario, box: Array, count: int, **options: Any
) -> tuple[Figure, list[Scene], list[Axes]]:
    """On the left the scene from above, and perhaps from the side; on the right, panels by step."""
    shares = [1] if scenario.robot.height is None else [2.2, 1]
    figure = new_figure(11, 3.9 + 1.9 * len(shares))
    grid = figure.add_gridspec(1, 2, width_ratios=[1.5, 1])
    panels = [*grid[1].subgridspec(count, 1).subplots(sharex=True, squeeze=False).flat]
    panels[-1].set_xlabel("step")
    panels[-1].locator_params(axis="x", integer=True)
    views = grid[0].subgridspec(len(shares), 1, height_ratios=shares)
    top, *sides = views.subplots(squeeze=False).flat
    above = new_scene(top, scenario, box, **options)
    return figure, [above, *(side_view(axes, above) for axes in sides)], panels


def _steps(plan: Plan) -> Array:
    """The steps of the run that its states belong to."""
    return plan.path.times / plan.scenario.dt


def _other_optima(plan: Plan) -> list[Array]:
    return [attempt.states for attempt in plan.attempts[1:9] if attempt.states is not None]


def _draw_plan(scene: Scene, plan: Plan) -> None:
    spread, steps = shown_spread(plan), _steps(plan)
    for path in _other_optima(plan):
        scene.path(path, "-", steps, color="#c9a7ff", linewidth=1, label="other optima")
    scene.path(plan.states, ".-", steps, color=PLAN, lw=2, markersize=5, zorder=5, label="plan")
    label = "3σ of the true state, simulated" if spread.validation else "3σ of the true state"
    scene.spread(plan.states, spread.covariances, steps, color=TRUE, zorder=3, label=label)
    label = "3σ of the estimation error"
    scene.spread(plan.states, plan.covariances, steps, color=ESTIMATE, zorder=4, label=label)
    if scene.from_above:
        for t in some_steps(len(steps)):
            _draw_robot(scene, plan.states[t], PLAN)
        call_features("draw_belief", scene, plan.states[-1], plan.covariances[-1])


def draw_plan(axes: Axes, plan: Plan, box: Array | None = None) -> None:
    """Draw a plan in its scene, with no title or legend."""
    if box is None:
        box = frame([plan.scenario], [plan.states, *_other_optima(plan)])
    _draw_plan(new_scene(axes, plan.scenario, box), plan)


def plan_title(plan: Plan) -> str:
    design = ", ".join(f"{name[:20]} = {value:.4g}" for name, value in [*plan.design.items()][:5])
    return f"{plan.scenario.name[:50]}: cost {plan.cost:.5g}\n{design}".strip()


@styled()
def plan_picture(plan: Plan, given: Scenario | None = None) -> Figure:
    """With the scenario as it was `given`, it also shows what a design has moved."""
    names, spread = plan.scenario.robot.own_states[:SHOWN], shown_spread(plan)
    box = frame([plan.scenario, given or plan.scenario], [plan.states, *_other_optima(plan)])
    figure, scenes, (*panels, last) = _layout(plan.scenario, box, len(names) + 1, given=given)
    for scene in scenes:
        _draw_plan(scene, plan)
    scenes[0].axes.set_title(plan_title(plan))
    for i, (name, panel) in enumerate(zip(names, panels)):
        panel.plot(3 * deviations(spread.covariances)[:, i], color=TRUE)
        panel.plot(3 * deviations(plan.covariances)[:, i], color=ESTIMATE)
        panel.set(ylabel=f"3σ of {name}", ylim=(0, None))
    last.stairs(plan.prediction.saturation, color="#555", fill=True)
    last.set(ylabel="predicted\nsaturation", ylim=(0, 1))
    source = f"Predicted without replanning: expected cost {plan.prediction.expected_cost:.5g}"
    if spread.validation:
        source = f"Simulated {spread.validation.runs:,} times without replanning"
    panels[0].set_title(f"{source}\n{', '.join(outcomes(plan))}".strip(), fontsize=9)
    return add_legend(figure)


def _run_frame(run: "Run") -> Array:
    return frame([run.scenario], [run.states, run.means, *(p.states for p in set(run.plans))])


def _draw_run(scene: Scene, run: "Run") -> None:
    first, *later = dict.fromkeys(run.plans)
    scene.path(first.states, color=PLAN, linewidth=2, label="first plan")
    for plan in later:
        scene.path(plan.states, "-", _steps(plan), color=REPLAN, label="replanned path", **_WIDE)
    scene.path(run.means, ".-", color=ESTIMATE, linewidth=1, markersize=3, label="estimate")
    scene.path(run.states, ".-", color=TRUE, linewidth=1.4, markersize=3, label="true path")
    for replan in run.replans:
        label = f"{replan.outcome} replan".removeprefix("taken ")
        style = MARKER | {"markeredgecolor": ESTIMATE, "markersize": 5, "label": label}
        scene.path(run.means[[replan.step]], _REPLANS[label], [replan.step], **style)
    if scene.from_above:
        call_features("draw_belief", scene, run.means[-1], run.covariances[-1])


@styled()
def run_picture(run: "Run") -> Figure:
    names = run.scenario.robot.own_states[:SHOWN]
    figure, scenes, panels = _layout(run.scenario, _run_frame(run), len(names), simulated=True)
    for scene in scenes:
        _draw_run(scene, run)
    ending = f"{'reached' if run.reached else 'missed'} the goal"
    title = f"{run.scenario.name[:50]}: {ending} after {counted(len(run.controls), 'step')}"
    scenes[0].axes.set_title(title)
    bands = 3 * deviations(run.covariances)
    for name, panel, error, band in zip(names, panels, run.errors.T, bands.T):
        panel.fill_between(range(len(band)), -band, band, color=ESTIMATE, alpha=0.25, linewidth=0)
        panel.plot(error, color=TRUE)
        panel.set_ylabel(name)
        for step in (replan.step for replan in run.replans if replan.outcome == "taken"):
            panel.axvline(step, color="#888", linewidth=0.6, linestyle=":")
    panels[0].set_title("Estimation error within its 3σ band; dotted: replans", fontsize=9)
    return add_legend(figure)


def _draw_step(scene: Scene, run: "Run", t: int) -> None:
    """One frame of an animation."""
    plan, belief = run.plans[t], (run.means[t], run.covariances[t])
    scene.path(plan.states, "-", _steps(plan), color=PLAN, label="current plan")
    scene.path(run.means[: t + 1], color=ESTIMATE, label="estimate")
    scene.path(run.states[: t + 1], color=TRUE, label="true path")
    scene.path(run.states[[t]], "o", [t], color=TRUE, markeredgecolor="black", zorder=9)
    if scene.from_above:
        scene.ellipse(*belief, scene.plane, color=ESTIMATE, linewidth=1.5, zorder=8)
        _draw_robot(scene, run.states[t], TRUE)
        call_features("draw_belief", scene, *belief)
        call_features("draw_moment", scene, np.array(t * run.scenario.dt))
    news = "" if plan is run.plans[max(t - 1, 0)] else ", replanned"
    scene.axes.set_title(f"{run.scenario.name[:40]}: step {t}{news}")


@styled()
def write_animation(path: Path, run: "Run") -> None:
    """The run as a GIF of at most about 100 frames."""
    width, height = np.ptp(box := _run_frame(run), axis=0)
    figure = new_figure(5.6, float(np.clip(5 * height / width, 2.5, 6)) + 1.1)
    pixels, axes = FigureCanvasAgg(figure), figure.add_subplot()
    scene = new_scene(axes, run.scenario, box, simulated=True, animated=True)
    scene.path(run.states, alpha=0)  # so that the axes of a timeline hold still
    lasting, frames, last = set(axes.get_children()), list[Image.Image](), len(run.states) - 1
    for t in sorted({*range(0, last, 1 + last // 100), last}):
        _draw_step(scene, run, t)
        if not frames:
            add_legend(figure).draw_without_rendering()  # the layout settles in a second pass
        pixels.draw()
        figure.set_layout_engine("none")
        image = Image.fromarray(np.asarray(pixels.buffer_rgba())).convert("RGB")
        frames.append(image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1))
        for mark in set(axes.get_children()) - lasting:
            mark.remove()
    first, *rest = frames
    milliseconds = [200] * len(rest) + [2000] if rest else 2000
    with replacing(path) as scratch:
        first.save(scratch, save_all=True, append_images=rest, duration=milliseconds, loop=0)
