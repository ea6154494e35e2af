"""The HTML report of a comparison."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from tlqg_pyomo.display import listing
from tlqg_pyomo.evaluation.comparison import Case
from tlqg_pyomo.evaluation.trends import Rows
from tlqg_pyomo.report.comparison import words
from tlqg_pyomo.report.page import Section, write_page
from tlqg_pyomo.solvers.counts import EVALUATIONS, HESSIAN

_RESULTS = (
    "Build is all the time outside the solver. CPU covers both, with child processes. Violation is "
    "the worst on a NumPy rollout, in scaled units. An empty cell was not reported by the solver."
)


def write(path: Path, cases: Sequence[Case], laws: Rows, profiles: Rows, plots: bool) -> None:
    rows = [case.row for case in cases]
    results = words.table(rows, [*words.time_keys(rows), "cost", "violation"])
    sizes = words.table(rows, ["states", "variables", "constraints", "nonzeros", HESSIAN])
    work = words.table(rows, ["rounds", "iterations", *EVALUATIONS])
    sections = [
        Section("Results", f"{words.what_a_row_is(rows)} {_RESULTS}", *results),
        *(_pictures(cases, laws, profiles) if plots else ()),
        Section("Size", "The Hessian is counted in one triangle.", *sizes),
        Section("Work", "Summed over the rounds.", *work),
    ]
    title = listing(list(dict.fromkeys(row["scenario"] for row in rows)))
    verdict, failures = words.verdict(rows, laws), words.failures(rows)
    write_page(path, f"{title}: formulations and solvers", verdict, failures, sections)


def _pictures(cases: Sequence[Case], laws: Rows, profiles: Rows) -> Iterator[Section]:
    from tlqg_pyomo.canvas import data_uri  # these import Matplotlib
    from tlqg_pyomo.report.comparison import charts
    from tlqg_pyomo.report.export.sparsity import sparsity

    rows = [case.row for case in cases]
    styles = charts.styles_of(rows)
    if profiles and len(profiles[0]["ratios"]) > 1:
        note = (
            f"After Dolan and Moré: the share of the {len(profiles[0]['ratios'])} problems that "
            "each method solved, at any cost, within a factor of the best. Higher is better."
        )
        image = data_uri(charts.profiles(profiles, styles))
        yield Section("Performance profiles", note, image=image)
    shown: dict[str, str] = {}  # for each scenario, its first problem that has a plan, if any has
    for row in sorted(rows, key=lambda row: not row["ok"]):
        shown.setdefault(row["scenario"], words.problem(row))
    for name in shown.values():
        own = [case for case in cases if words.problem(case.row) == name]
        if patterns := {s.row["formulation"]: s.pattern for s in own if s.pattern}:
            image = data_uri(charts.overlay(own, styles))
            yield Section(name, "Paths and convergence.", image=image)
            note = "The constraints' Jacobian."
            yield Section(f"{name}: sparsity", note, image=data_uri(sparsity(patterns)))
    if laws:
        note = "The time of one iteration, over --horizons and over the scenarios' states."
        yield Section("Growth", note, image=data_uri(charts.growth(laws, styles=styles)))
