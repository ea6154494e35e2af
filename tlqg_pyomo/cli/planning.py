"""`tlqg plan`, `run` and `export`."""

from contextlib import nullcontext
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from tlqg_pyomo.cli.options import Seed, SolverJob, Source, flag, option
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table
from tlqg_pyomo.errors import PlanningError, ScenarioError

if TYPE_CHECKING:
    from tlqg_pyomo.execution.plan import Plan
    from tlqg_pyomo.scenario.types import Scenario

_PLAN_FILES = ("plan.json", "plan.csv", "plan.png")
_SLOPES = "Also give the cost's slope in each parameter."
_OPTIONAL = "A file or an example. Default: the one in --plan."


def _planned(scenario: "Scenario") -> "Plan":
    from tlqg_pyomo.planning.planner import Planner

    with progress("planning, first guesses done") as report:
        return Planner(scenario, None).plan(report)


def _publish(job: SolverJob, found: "Plan", given: "Scenario", folder: Path) -> None:
    """Write the table and the picture of a plan for the scenario `given`, and print its summary."""
    from tlqg_pyomo.report import tables, words

    tables.write_csv(folder / "plan.csv", tables.plan_rows(found))
    if not job.no_plots:
        from tlqg_pyomo import canvas
        from tlqg_pyomo.report import pictures

        canvas.save(pictures.plan_picture(found, given), folder / "plan.png")
    say(*words.plan_lines(found))


def plan(
    job: SolverJob,
    source: Source,
    sensitivities: Annotated[bool, flag("--sensitivities", _SLOPES)] = False,
) -> None:
    """Solve the planning problem."""
    from tlqg_pyomo.report import slopes

    scenario = job.scenario(source)
    with job.results(source, *_PLAN_FILES) as folder:
        found = _planned(scenario)
        try:
            rows = slopes.rows(found) if sensitivities else []
        except PlanningError as error:  # the plan itself is good
            say(error, aside=True)
            rows, sensitivities = [], False
        found.save(folder / "plan.json", sensitivities=sensitivities)
        _publish(job, found, scenario, folder)
        if rows:
            table(slopes.HEADER, rows)
        if sensitivities:
            say(slopes.advice(found))


def run(
    job: SolverJob,
    source: Annotated[str | None, Argument(metavar="SCENARIO", help=_OPTIONAL)] = None,
    seed: Seed = 0,
    saved: Annotated[Path | None, option("FILE", "Track this plan.json.", "--plan")] = None,
    animate: Annotated[bool, flag("--animate", "Also write run.gif.")] = False,
    record: Annotated[bool, flag("--record", "Also write log.csv, to replay or fit.")] = False,
) -> None:
    """Plan, then simulate one robot on its way to the goal."""
    from tlqg_pyomo.cli.results import is_same
    from tlqg_pyomo.controller.controller import Controller
    from tlqg_pyomo.evaluation.simulation import simulate_run
    from tlqg_pyomo.files import replacing, write_text
    from tlqg_pyomo.planning.edits.carrying import built_as_planned
    from tlqg_pyomo.planning.storage import load_plan
    from tlqg_pyomo.report import tables, words
    from tlqg_pyomo.scenario.changes import long_enough_for
    from tlqg_pyomo.scenario.syntax.text import read_text
    from tlqg_pyomo.solvers.runner import Runner

    if source:
        scenario = job.scenario(source)
    elif saved:
        scenario = job.scenario(load_plan(saved).scenario)
    else:
        remedy = "give a SCENARIO, or a saved plan with --plan"
        raise ScenarioError(f"run: {remedy}; `tlqg examples` lists some")
    asked = compress(("run.gif", "log.csv"), (animate, record))
    names = *_PLAN_FILES, "run.csv", "run.png", *asked
    with job.results(source or str(saved), *names, plan=saved) as folder:
        Runner.of(scenario)  # an unusable solver is found now, and not at the first replan
        found = load_plan(saved, scenario) if saved else _planned(scenario)
        if not saved:
            found.save(folder / "plan.json")
        elif not is_same(saved, folder / "plan.json"):
            write_text(folder / "plan.json", read_text(saved, 10**9))
        _publish(job, found, scenario, folder)
        scenario = built_as_planned(long_enough_for(scenario, len(found.controls)), found)
        recording = replacing(folder / "log.csv") if record else nullcontext()
        with progress("simulating, step") as report, recording as log:
            robot, K = Controller(scenario, found), scenario.horizon
            done = simulate_run(scenario, robot, seed, 0, lambda t: report(t, max(t, K)), log)
        tables.write_run(folder / "run.csv", done)
        if animate or not job.no_plots:
            from tlqg_pyomo import canvas
            from tlqg_pyomo.report import pictures
        if not job.no_plots:
            canvas.save(pictures.run_picture(done), folder / "run.png")
        if animate:
            pictures.write_animation(folder / "run.gif", done)
        say(*words.run_lines(done))
    if not done.reached:
        raise PlanningError(f"goal: not reached: {done.reason}")


def export(
    saved: Annotated[Path, Argument(metavar="PLAN", help="A plan.json.")],
    bag: Annotated[Path, option("DIR", "The ROS 2 bag to create.")],
    frame: Annotated[str, option("NAME", "The frame of the poses.")] = "map",
    start: Annotated[float, option("SECONDS", "The stamp of step 0.")] = 0.0,
) -> None:
    """Write a plan as a ROS 2 bag."""
    from tlqg_pyomo.planning.storage import load_plan

    try:
        from tlqg_pyomo.report.export.bag import write_bag  # needs an extra
    except ImportError:
        remedy = 'run `pip install "rosbags>=0.11"`'
        raise ScenarioError(f"export: rosbags is not installed; {remedy}") from None
    if not frame or frame.startswith("/"):
        raise ScenarioError("--frame: ROS 2 takes a name without a leading slash, such as map")
    say(f"Wrote {', '.join(write_bag(bag, load_plan(saved), frame, start))} to {bag}")
