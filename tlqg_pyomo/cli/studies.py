"""`tlqg simulate` and `tlqg compare`."""

from contextlib import nullcontext
from typing import Annotated

from typer import Exit, Option

from tlqg_pyomo.cli.options import (
    Formulation,
    NoPlots,
    Out,
    Seed,
    Sets,
    Solver,
    Source,
    folder_for,
    listed,
    scenario_from,
)
from tlqg_pyomo.errors import PlanningError, ScenarioError


def simulate(
    source: Source,
    runs: Annotated[
        int, Option(metavar="N", help="How many robots to drive, for each planner.")
    ] = 100,
    seed: Seed = 0,
    jobs: Annotated[int, Option(metavar="N", help="How many local processes to use.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    planners: Annotated[str, Option(metavar="A,B", help="Of tlqg, blind and lqg-mp.")] = "tlqg",
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Monte Carlo of the closed loop, against its prediction."""
    from tlqg_pyomo.cli.terminal import progress, table, wrote
    from tlqg_pyomo.evaluation.montecarlo import check_request, study
    from tlqg_pyomo.evaluation.workers import cluster
    from tlqg_pyomo.files import write_json
    from tlqg_pyomo.report import pages, words

    check_request(runs, seed, listed(planners), jobs)
    if scheduler is not None and jobs != 1:
        raise ScenarioError(
            "--jobs: a cluster has its own workers; give --jobs or --scheduler, not both"
        )
    scenario, folder = scenario_from(source, sets, solver, formulation), folder_for(source, out)
    with (
        nullcontext() if scheduler is None else cluster(scheduler) as pool,
        progress("run") as report,
    ):
        result = study(scenario, runs, seed, listed(planners), jobs, pool, None, report)
    summary, paths = result.summary, [folder / "summary.json", folder / "report.html"]
    write_json(paths[0], summary)
    print(*words.verdict(summary, scenario.goal.radius == 0), sep="\n")
    table(["", *summary["planners"]], words.measure_rows(summary["planners"]))
    for warning in words.warnings(summary):
        print(f"Warning: {warning}")
    pages.write_study(paths[1], scenario, result, not no_plots)
    wrote(paths)
    if summary["partial"]:
        raise Exit(130)


def compare(
    source: Source,
    formulations: Annotated[
        str | None, Option(metavar="A,B", help="Default: the three built in.")
    ] = None,
    solvers: Annotated[str | None, Option(metavar="A,B", help="Default: the scenario's.")] = None,
    horizons: Annotated[str | None, Option(metavar="K,K", help="Default: the scenario's.")] = None,
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
    out: Out = None,
    no_plots: NoPlots = False,
) -> None:
    """Solve it with each formulation and solver."""
    from tlqg_pyomo.cli.terminal import progress, table, wrote
    from tlqg_pyomo.evaluation.comparison import trials
    from tlqg_pyomo.files import write_json
    from tlqg_pyomo.formulations import BUILT_IN
    from tlqg_pyomo.report import pages, words

    if not all(K.isdecimal() and len(K) < 10 for K in listed(horizons)):
        raise ScenarioError(f"--horizons: found {horizons!r}; give whole numbers, as in 25,50,100")
    scenario, folder = scenario_from(source, sets, solver, formulation), folder_for(source, out)
    chosen = listed(formulations) or ([scenario.formulation] if formulation else BUILT_IN)
    with progress("solving") as report:
        done = trials(scenario, chosen, listed(solvers), [int(K) for K in listed(horizons)], report)
    rows, paths = [trial.row for trial in done], [folder / "compare.json", folder / "report.html"]
    table(list(words.COMPARED.values()), map(words.comparison_cells, rows))
    print(*words.comparison_failures(rows), *words.comparison_verdict(rows), sep="\n")
    write_json(paths[0], {"scenario": scenario.name, "results": rows})
    pages.write_comparison(paths[1], scenario, done, not no_plots)
    wrote(paths)
    if not any(row["ok"] for row in rows):
        raise PlanningError("no plan: no formulation and solver found one; `tlqg plan` says why")
