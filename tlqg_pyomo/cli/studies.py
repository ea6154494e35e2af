"""`tlqg simulate`, `compare` and `sweep`."""

from contextlib import nullcontext, suppress
from typing import Annotated, Any

from typer import Argument, Exit

from tlqg_pyomo.cli.options import Seed, SolverJob, Source, flag, listed, option
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table
from tlqg_pyomo.errors import MachineError, PlanningError, ScenarioError

_ABREAST = 3  # planners whose every figure fits across a terminal
_PLANNERS = (
    "Of tlqg, blind, lqg-mp, ilqg, selqr, mlo, particle-rhc, observation-covariance, and any "
    "that you have installed. All are paired with the first."
)
_OVER = "as in --over cost.uncertainty=10,100,1000"


def simulate(
    job: SolverJob,
    source: Source,
    runs: Annotated[int, option("N", "How many runs to simulate, for each planner.")] = 100,
    seed: Seed = 0,
    jobs: Annotated[int, option("N", "How many local processes to use.")] = 1,
    scheduler: Annotated[str | None, option("ADDRESS", "Use this Dask cluster.")] = None,
    planners: Annotated[str, option("A,B", _PLANNERS)] = "tlqg",
) -> None:
    """Monte Carlo of the closed loop, against its prediction."""
    from tlqg_pyomo.evaluation.montecarlo import INTERRUPTED, check_request, study
    from tlqg_pyomo.evaluation.parallel.clusters import cluster
    from tlqg_pyomo.files import write_json
    from tlqg_pyomo.report import words
    from tlqg_pyomo.report.studies import findings, page
    from tlqg_pyomo.scenario.changes import long_enough_for

    check_request(runs, seed, listed(planners), jobs)
    if scheduler is not None and jobs != 1:
        remedy = "give --jobs or --scheduler, not both"
        raise ScenarioError(f"--jobs: a cluster has its own workers; {remedy}")
    scenario = job.scenario(source)
    with job.results(source, "summary.json", "report.html") as folder:
        workers = nullcontext() if scheduler is None else cluster(scheduler)
        with workers as pool, progress("run") as report:
            result = study(scenario, runs, seed, listed(planners), jobs, pool, None, report)
        write_json(folder / "summary.json", summary := result.summary)
        first = result.tallies[summary["paired_with"]].plan
        scenario = long_enough_for(scenario, len(first.controls))
        page.write_study(folder / "report.html", scenario, result, not job.no_plots)
        say(*words.choice_lines(scenario, first.formulation))
        say(*findings.verdict(summary, scenario.goal.radius == 0))
        if len(summary["planners"]) <= _ABREAST:
            table(*findings.observed(summary))
        if len(summary["planners"]) > 1:
            table(*findings.side_by_side(summary))
        table(*findings.requirements(summary))
        say(*(f"Warning: {warning}" for warning in findings.warnings(summary)))
    if why := summary["stopped"]:
        raise Exit(130) if why == INTERRUPTED else MachineError(f"simulate: {why}")


def compare(
    job: SolverJob,
    sources: Annotated[list[str], Argument(metavar="SCENARIO...", help="Files or examples.")],
    formulations: Annotated[str | None, option("A,B", "Default: the four built in.")] = None,
    solvers: Annotated[str | None, option("A,B", "Default: the scenario's.")] = None,
    horizons: Annotated[str | None, option("K,K", "Default: the scenario's.")] = None,
    repeats: Annotated[int, option("N", "Report the median time of N runs.")] = 1,
) -> None:
    """Solve it with each formulation and solver."""
    from tlqg_pyomo.evaluation import trends
    from tlqg_pyomo.evaluation.comparison import COLUMNS, solve_cases
    from tlqg_pyomo.files import write_json, write_text
    from tlqg_pyomo.formulations import BUILT_IN
    from tlqg_pyomo.report.comparison import page, words
    from tlqg_pyomo.report.tables import write_csv

    if not all(K.isdecimal() and len(K) < 10 for K in listed(horizons)):
        raise ScenarioError(f"--horizons: found {horizons!r}; give whole numbers, as in 25,50,100")
    scenarios = list(map(job.scenario, sources))
    chosen = listed(formulations or job.formulation) or BUILT_IN
    lengths = list(dict.fromkeys(map(int, listed(horizons))))
    names = "compare.json", "compare.csv", "compare.tex", "report.html"
    with job.results(sources[0], *names) as folder:
        with progress("solving") as report:
            solves = solve_cases(scenarios, chosen, listed(solvers), lengths, repeats, report)

        rows = [solve.row for solve in solves]
        laws = [*trends.growth(rows, "horizon"), *trends.growth(rows, "states")]
        found = {"results": rows, "growth": laws, "profiles": (profiles := trends.profiles(rows))}
        write_json(folder / "compare.json", {"scenario": scenarios[0].name, **found})
        write_csv(folder / "compare.csv", rows, COLUMNS)
        write_text(folder / "compare.tex", words.tabular(rows))
        page.write(folder / "report.html", solves, laws, profiles, not job.no_plots)
        table(*words.table(rows, ["variables", "iterations", *words.time_keys(rows), "cost"]))
        say(words.what_a_row_is(rows), *words.failures(rows), *words.verdict(rows, laws))
    if not any(row["ok"] for row in rows):
        raise PlanningError("no plan: none from the one first guess; `tlqg plan` tries more")


def _key_and_values(over: list[str]) -> tuple[str, list[Any]]:
    """The values are read as the items of a YAML list, so brackets and quotes may hold commas."""
    from tlqg_pyomo.scenario.syntax import document

    key, _, text = (part.strip() for part in over[0].partition("="))
    values = document.parse(f"[{text}]", f"--over {key}", numbered=False).plain()
    if len(over) > 1 or not (key and values):
        raise ScenarioError(f"--over: expected KEY=A,B,C once, {_OVER}; --set changes other keys")
    return key, values


def sweep(
    job: SolverJob,
    source: Source,
    over: Annotated[list[str], option("KEY=A,B,C", "A key, as for --set, and its values.")],
    fresh: Annotated[bool, flag("--fresh", "Use no warm starts. Slower.")] = False,
) -> None:
    """Plan for each value of one key, and show the trade-off."""
    from tlqg_pyomo.evaluation.sweep import Sweep
    from tlqg_pyomo.report.sweeps import page

    swept, finished = Sweep(source, job.changes(), *_key_and_values(over)), False
    with job.results(source, "sweep.csv", "report.html") as folder:
        with suppress(KeyboardInterrupt), progress("planning, values done") as report:
            swept.run(fresh, report)
            finished = True
        if swept.planned:  # otherwise earlier results stay
            page.write_table(folder / "sweep.csv", swept)
            page.write_report(folder / "report.html", swept, not job.no_plots)
            table(*page.shown_table(swept))
            say(*page.failures(swept), *page.verdict(swept))
            say(*(f"Warning: {warning}" for warning in page.warnings(swept)))
    if not finished:
        raise Exit(130)
    if not swept.planned:
        no_plan = PlanningError("\n".join(["no plan for any value:", *page.failures(swept)]))
        failures = (point.failure for point in swept.points)
        raise next((one for one in failures if isinstance(one, ScenarioError)), no_plan)
