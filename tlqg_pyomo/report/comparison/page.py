"""The HTML report of a comparison."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from tlqg_pyomo.evaluation.comparison import Trial
from tlqg_pyomo.evaluation.trends import Rows
from tlqg_pyomo.report.comparison import words
from tlqg_pyomo.report.page import SHADING, Section, write_page
from tlqg_pyomo.solvers.counts import EVALUATIONS, HESSIAN

_IN_ONE_PICTURE = 20  # scenarios; Matplotlib limits the height of an image


def write(path: Path, trials: Sequence[Trial], fits: Rows, profiles: Rows, plots: bool) -> None:
    rows = [trial.row for trial in trials]
    sizes = "states", "variables", "constraints", "nonzeros", HESSIAN
    sections = [
        Section(
            "Results",
            f"{words.what_a_row_is(rows)} Build is all the time outside the solver. CPU covers "
            "both, with child processes. Violation is the worst on a NumPy rollout, in scaled "
            "units. An empty cell is a figure that the solver did not report.",
            *words.table(rows, [*words.time_keys(rows), "cost", "violation"]),
        ),
        Section("Size", "The Hessian is counted in one triangle.", *words.table(rows, sizes)),
        Section(
            "Work",
            "Summed over the rounds: the iterations, and the evaluations of the objective f, the "
            "constraints g, their derivatives, and the Hessian of the Lagrangian L.",
            *words.table(rows, ["rounds", "iterations", *EVALUATIONS]),
        ),
    ]
    if plots:
        sections[1:1] = _pictures(trials, fits, profiles)
    names = list(dict.fromkeys(row["scenario"] for row in rows))
    title = ", ".join(names) if len(names) <= 3 else f"{len(names)} scenarios"
    verdict, failures = words.verdict(rows, fits), words.failures(rows)
    write_page(path, f"{title}: formulations and solvers", verdict, failures, sections)


def _one_problem_each(trials: Sequence[Trial]) -> list[list[Trial]]:
    """For each scenario, its trials at the first horizon that has a plan, or else at the first."""
    horizons: dict[str, int] = {}
    for row in [t.row for t in trials if t.row["ok"]] + [t.row for t in trials]:
        horizons.setdefault(row["scenario"], row["horizon"])
    return [
        [t for t in trials if (t.row["scenario"], t.row["horizon"]) == (name, horizons[name])]
        for name in dict.fromkeys(t.row["scenario"] for t in trials)
    ]


def _pictures(trials: Sequence[Trial], fits: Rows, profiles: Rows) -> Iterator[Section]:
    from tlqg_pyomo.canvas import data_uri  # these import Matplotlib
    from tlqg_pyomo.report.charts import sparsity
    from tlqg_pyomo.report.comparison import charts

    styles = charts.styles_of([trial.row for trial in trials])
    if profiles and len(profiles[0]["ratios"]) > 1:
        note = (
            f"After Dolan and Moré: the share of the {len(profiles[0]['ratios'])} problems that "
            "each method solved within a factor of the best. Higher is better. Any verified plan "
            "counts as solved, whatever its cost."
        )
        image = data_uri(charts.profiles(profiles, styles))
        yield Section("Performance profiles", note, image=image)
    problems = _one_problem_each(trials)
    for first in range(0, len(problems), _IN_ONE_PICTURE):
        some = problems[first : first + _IN_ONE_PICTURE]
        patterns = [
            {
                f"{words.problem(t.row)[-40:]}\n{t.row['formulation']}": t.pattern
                for t in problem
                if t.pattern
            }
            for problem in some
        ]
        if any(patterns):
            image = data_uri(charts.overlay(some, styles))
            yield Section("Paths and convergence", SHADING, image=image)
            image = data_uri(sparsity(*filter(None, patterns)))
            yield Section("Sparsity", "The constraints' Jacobian.", image=image)
    if fits:
        note = "The time of one iteration, over --horizons and over the scenarios' states."
        yield Section("Growth", note, image=data_uri(charts.growth(fits, styles=styles)))
