"""`tlqg plan` and `tlqg run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from tlqg_pyomo.cli.options import (
    Formulation,
    NoPlots,
    Out,
    Seed,
    Sets,
    Solver,
    Source,
    folder_for,
    scenario_from,
)
from tlqg_pyomo.errors import PlanningError, ScenarioError

if TYPE_CHECKING:
    from tlqg_pyomo.planning.plan import Plan
    from tlqg_pyomo.scenario.types import Scenario


def _planned(scenario: "Scenario") -> "Plan":
    from tlqg_pyomo.cli.terminal import progress

    with progress("planning from first guess") as report:
        from tlqg_pyomo.planning.planner import plan_reporting

        return plan_reporting(scenario, None, report)


def _publish(found: "Plan", folder: Path, plots: bool, saved: Path | None = None) -> list[Path]:
    """Print and write a plan. One that was read from `saved` is copied as it is."""
    from tlqg_pyomo.files import write_text
    from tlqg_pyomo.report import tables, words
    from tlqg_pyomo.scenario.text import read_text

    print(*words.plan_lines(found), sep="\n", flush=True)
    paths = [folder / "plan.json", folder / "plan.csv", folder / "plan.png"]
    write_text(paths[0], read_text(saved, 10**9)) if saved else found.save(paths[0])
    tables.write_plan(paths[1], found)
    if plots:
        from tlqg_pyomo.report import canvas, pictures

        canvas.save(pictures.plan_picture(found), paths[2])
    return paths[: 2 + plots]


def plan(
    source: Source,
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Solve the planning problem."""
    from tlqg_pyomo.cli.terminal import wrote

    scenario, folder = scenario_from(source, sets, solver, formulation), folder_for(source, out)
    wrote(_publish(_planned(scenario), folder, not no_plots))


def run(
    source: Annotated[
        str | None,
        Argument(metavar="SCENARIO", help="A file or an example. Default: the one in --plan."),
    ] = None,
    seed: Seed = 0,
    saved: Annotated[
        Path | None, Option("--plan", metavar="FILE", help="Drive this plan.json.")
    ] = None,
    animate: Annotated[bool, Option("--animate", help="Also write run.gif.")] = False,
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Plan, then drive one simulated robot to the goal."""
    from tlqg_pyomo.cli.terminal import progress, wrote
    from tlqg_pyomo.controller import Controller
    from tlqg_pyomo.evaluation.simulation import drive
    from tlqg_pyomo.planning.planner import runner_for
    from tlqg_pyomo.planning.storage import load_plan
    from tlqg_pyomo.report import tables, words

    if source:
        scenario, folder = scenario_from(source, sets, solver, formulation), folder_for(source, out)
    elif saved:
        scenario = scenario_from(load_plan(saved).scenario.content, sets, solver, formulation)
        folder = folder_for(
            saved.resolve().parent.name if saved.stem == "plan" else saved.name, out
        )
    else:
        raise ScenarioError(
            "run: give a SCENARIO, or a saved plan with --plan; `tlqg examples` lists some"
        )
    runner_for(scenario, None)  # an unusable solver is found now, and not at the first replan
    found = load_plan(saved, scenario) if saved else _planned(scenario)
    paths = _publish(found, folder, not no_plots, saved)
    with progress("driving, step") as report:
        driven = drive(
            scenario,
            Controller(scenario, found),
            seed,
            0,
            lambda t: report(t, max(t, scenario.horizon)),
        )
    print(*words.run_lines(driven), sep="\n", flush=True)
    paths.append(folder / "run.csv")
    tables.write_run(paths[-1], driven)
    if animate or not no_plots:
        from tlqg_pyomo.report import canvas, pictures
    if not no_plots:
        paths.append(folder / "run.png")
        canvas.save(pictures.run_picture(driven), paths[-1])
    if animate:
        paths.append(folder / "run.gif")
        pictures.write_animation(paths[-1], driven)
    wrote(paths)
    if not driven.reached:
        raise PlanningError(f"goal: not reached: {driven.reason}")
