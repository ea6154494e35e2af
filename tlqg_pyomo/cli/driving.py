"""`tlqg plan`, `run` and `export`."""

from contextlib import nullcontext
from pathlib import Path

from tlqg_pyomo.cli.options import Changes, folder_for, scenario_from
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table, wrote
from tlqg_pyomo.controller.controller import Controller
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.evaluation.simulation import drive
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.files import replacing, write_text
from tlqg_pyomo.planning.edits.carrying import built_as_planned
from tlqg_pyomo.planning.planner import Planner
from tlqg_pyomo.planning.storage import load_plan
from tlqg_pyomo.report import slopes, tables, words
from tlqg_pyomo.scenario.changes import long_enough_for
from tlqg_pyomo.scenario.syntax.text import read_text
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner


def _planned(scenario: Scenario) -> Plan:
    with progress("planning, first guesses done") as report:
        return Planner(scenario, None).plan(report)


def _publish(
    found: Plan,
    given: Scenario,
    folder: Path,
    plots: bool,
    saved: Path | None = None,
    sensitivities: bool = False,
) -> list[Path]:
    """Write a plan for the scenario `given`, then print it. One from `saved` is copied as it is."""
    paths = [folder / "plan.json", folder / "plan.csv", folder / "plan.png"]
    if saved:
        write_text(paths[0], read_text(saved, 10**9))
    else:
        found.save(paths[0], sensitivities=sensitivities)
    tables.write_plan(paths[1], found)
    if plots:
        from tlqg_pyomo import canvas
        from tlqg_pyomo.report import pictures

        canvas.save(pictures.plan_picture(found, given), paths[2])
    say(*words.plan_lines(found))
    return paths[: 2 + plots]


def plan(source: str, changes: Changes, out: Path | None, plots: bool, sensitivities: bool) -> None:
    scenario, folder = scenario_from(source, changes), folder_for(source, out)
    found = _planned(scenario)
    try:
        rows = slopes.rows(found) if sensitivities else []
    except PlanningError as error:  # the plan itself is good
        say(error, aside=True)
        rows, sensitivities = [], False
    paths = _publish(found, scenario, folder, plots, sensitivities=sensitivities)
    if rows:
        table(slopes.HEADER, rows)
    if sensitivities:
        say(slopes.advice(found))
    wrote(paths)


def run(
    source: str | None,
    changes: Changes,
    out: Path | None,
    plots: bool,
    seed: int,
    saved: Path | None,
    animate: bool,
    record: bool,
) -> None:
    if source:
        scenario, folder = scenario_from(source, changes), folder_for(source, out)
    elif saved:
        scenario = scenario_from(load_plan(saved).scenario.content, changes)
        folder = folder_for(
            saved.resolve().parent.name if saved.stem == "plan" else saved.name, out
        )
    else:
        raise ScenarioError(
            "run: give a SCENARIO, or a saved plan with --plan; `tlqg examples` lists some"
        )
    Runner.of(scenario)  # an unusable solver is found now, and not at the first replan
    found = load_plan(saved, scenario) if saved else _planned(scenario)
    paths = _publish(found, scenario, folder, plots, saved)
    scenario = built_as_planned(long_enough_for(scenario, len(found.controls)), found)
    recording = replacing(folder / "log.csv") if record else nullcontext()
    with progress("driving, step") as report, recording as log:
        robot, K = Controller(scenario, found), scenario.horizon
        driven = drive(scenario, robot, seed, 0, lambda t: report(t, max(t, K)), log)
    paths += [folder / "log.csv"] * record + [folder / "run.csv"]
    tables.write_run(paths[-1], driven)
    if animate or plots:
        from tlqg_pyomo import canvas
        from tlqg_pyomo.report import pictures
    if plots:
        paths.append(folder / "run.png")
        canvas.save(pictures.run_picture(driven), paths[-1])
    if animate:
        paths.append(folder / "run.gif")
        pictures.write_animation(paths[-1], driven)
    say(*words.run_lines(driven))
    wrote(paths)
    if not driven.reached:
        raise PlanningError(f"goal: not reached: {driven.reason}")


def export(saved: Path, folder: Path, frame: str, start: float) -> None:
    try:
        from tlqg_pyomo.report.bag import write_bag  # needs an extra
    except ImportError:
        raise ScenarioError(
            'export: rosbags is not installed; run `pip install "rosbags>=0.11"`'
        ) from None
    if not frame or frame.startswith("/"):
        raise ScenarioError("--frame: ROS 2 takes a name without a leading slash, such as map")
    say(f"Wrote {', '.join(write_bag(folder, load_plan(saved), frame, start))} to {folder}")
