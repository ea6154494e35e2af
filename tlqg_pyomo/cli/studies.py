"""`tlqg simulate` and `tlqg compare`."""

from contextlib import nullcontext
from pathlib import Path

from typer import Exit

from tlqg_pyomo.cli.options import Changes, folder_for, listed, scenario_from
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table, wrote
from tlqg_pyomo.errors import MachineError, PlanningError, ScenarioError
from tlqg_pyomo.evaluation.clusters import cluster
from tlqg_pyomo.evaluation.comparison import growth, trials
from tlqg_pyomo.evaluation.montecarlo import INTERRUPTED, check_request, study
from tlqg_pyomo.files import write_json
from tlqg_pyomo.formulations import BUILT_IN
from tlqg_pyomo.report import findings, pages, words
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
    pages.write_study(paths[1], scenario, result, plots)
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


def compare(
    sources: list[str],
    changes: Changes,
    out: Path | None,
    plots: bool,
    formulations: str | None,
    solvers: str | None,
    horizons: str | None,
) -> None:
    if not all(K.isdecimal() and len(K) < 10 for K in listed(horizons)):
        raise ScenarioError(f"--horizons: found {horizons!r}; give whole numbers, as in 25,50,100")
    scenarios = [scenario_from(source, changes) for source in sources]
    scenario, folder = scenarios[0], folder_for(sources[0], out)
    chosen = listed(formulations) or ([str(scenario.formulation)] if changes[2] else BUILT_IN)
    with progress("solving") as report:
        done = trials(
            scenarios, chosen, listed(solvers), [int(K) for K in listed(horizons)], report
        )
    rows, paths = [trial.row for trial in done], [folder / "compare.json", folder / "report.html"]
    fits = [*growth(rows, "horizon"), *growth(rows, "states")]
    write_json(paths[0], {"scenario": scenario.name, "results": rows, "growth": fits})
    pages.write_comparison(paths[1], scenario, done, fits, plots)
    table(list(words.COMPARED.values()), map(words.comparison_cells, rows))
    say(*words.comparison_failures(rows), *words.comparison_verdict(rows, fits))
    wrote(paths)
    if not any(row["ok"] for row in rows):
        raise PlanningError("no plan: no formulation and solver found one; `tlqg plan` says why")
