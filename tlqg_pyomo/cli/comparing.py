"""`tlqg compare`."""

from pathlib import Path

from tlqg_pyomo.cli.options import Changes, folder_for, listed, scenario_from
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table, wrote
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.evaluation import trends
from tlqg_pyomo.evaluation.comparison import COLUMNS, trials
from tlqg_pyomo.files import write_json, write_text
from tlqg_pyomo.formulations import BUILT_IN
from tlqg_pyomo.report.comparison import latex, page, words
from tlqg_pyomo.report.tables import write_csv

_FILES = "compare.json", "compare.csv", "compare.tex", "report.html"


def compare(
    sources: list[str],
    changes: Changes,
    out: Path | None,
    plots: bool,
    formulations: str | None,
    solvers: str | None,
    horizons: str | None,
    repeats: int,
) -> None:
    if not all(K.isdecimal() and len(K) < 10 for K in listed(horizons)):
        raise ScenarioError(f"--horizons: found {horizons!r}; give whole numbers, as in 25,50,100")
    scenarios = [scenario_from(source, changes) for source in sources]
    first, folder = scenarios[0], folder_for(sources[0], out)
    chosen = listed(formulations) or ([str(first.formulation)] if changes[2] else BUILT_IN)
    lengths = list(dict.fromkeys(map(int, listed(horizons))))
    with progress("solving") as report:
        done = trials(scenarios, chosen, listed(solvers), lengths, repeats, report)

    rows = [trial.row for trial in done]
    fits = [*trends.growth(rows, "horizon"), *trends.growth(rows, "states")]
    profiles = trends.profiles(rows)
    as_json, as_csv, as_tex, as_page = paths = [folder / name for name in _FILES]
    write_json(
        as_json, {"scenario": first.name, "results": rows, "growth": fits, "profiles": profiles}
    )
    write_csv(as_csv, rows, COLUMNS)
    write_text(as_tex, latex.tabular(rows))
    page.write(as_page, done, fits, profiles, plots)

    table(*words.table(rows, ["variables", "iterations", *words.time_keys(rows), "cost"]))
    say(words.what_a_row_is(rows), *words.failures(rows), *words.verdict(rows, fits))
    wrote(paths)
    if not any(row["ok"] for row in rows):
        raise PlanningError(
            "no plan: no formulation and solver found one from the first guess; `tlqg plan` tries "
            "more guesses, and says why if those fail too"
        )
