"""`tlqg simulate`."""

from contextlib import nullcontext
from pathlib import Path

from typer import Exit

from tlqg_pyomo.cli.options import Changes, folder_for, listed, scenario_from
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table, wrote
from tlqg_pyomo.errors import MachineError, ScenarioError
from tlqg_pyomo.evaluation.montecarlo import INTERRUPTED, check_request, study
from tlqg_pyomo.evaluation.parallel.clusters import cluster
from tlqg_pyomo.files import write_json
from tlqg_pyomo.report import findings, words
from tlqg_pyomo.report.study import write_study
from tlqg_pyomo.scenario.changes import long_enough_for

_ABREAST = 3  # planners whose every figure fits across a terminal


def simulate(
    source: str,
    changes: Changes,
    out: Path | None,
    plots: bool,
    runs: int,
    seed: int,
    jobs: int,
    scheduler: str | None,
    planners: str,
) -> None:
    check_request(runs, seed, listed(planners), jobs)
    if scheduler is not None and jobs != 1:
        raise ScenarioError(
            "--jobs: a cluster has its own workers; give --jobs or --scheduler, not both"
        )
    scenario, folder = scenario_from(source, changes), folder_for(source, out)
    with (
        nullcontext() if scheduler is None else cluster(scheduler) as pool,
        progress("run") as report,
    ):
        result = study(scenario, runs, seed, listed(planners), jobs, pool, None, report)
    summary, paths = result.summary, [folder / "summary.json", folder / "report.html"]
    write_json(paths[0], summary)
    first = result.tallies[summary["paired_with"]].plan
    scenario = long_enough_for(scenario, len(first.controls))
    write_study(paths[1], scenario, result, plots)
    say(*words.choice_lines(scenario, first.formulation))
    say(*findings.verdict(summary, scenario.goal.radius == 0))
    if len(summary["planners"]) <= _ABREAST:
        table(["", *summary["planners"]], findings.measure_rows(summary["planners"]))
    if len(summary["planners"]) > 1:
        say("")
        table(*findings.side_by_side(summary))
    header, rows = findings.requirement_table(summary["planners"])
    if rows:
        say("")
        table(header, rows)
    for warning in findings.warnings(summary):
        say(f"Warning: {warning}")
    wrote(paths)
    if summary["stopped"] == INTERRUPTED:
        raise Exit(130)
    if summary["stopped"]:
        raise MachineError(f"simulate: {summary['stopped']}")
