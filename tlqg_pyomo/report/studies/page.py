"""The page of a Monte Carlo study."""

from collections.abc import Iterator
from pathlib import Path

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.montecarlo import Study
from tlqg_pyomo.evaluation.simulation import charged_steps
from tlqg_pyomo.report.page import Section, write_page
from tlqg_pyomo.report.studies import findings
from tlqg_pyomo.scenario.types import Scenario


def _sections(scenario: Scenario, study: Study, plots: bool) -> Iterator[Section]:
    summary, planners = study.summary, study.summary["planners"]
    steps = counted(charged_steps(scenario), "step")
    note = f"The cost is paid over the same {steps}. Its difference is run by run, on one noise."
    yield Section("Side by side", note, *findings.side_by_side(summary))
    if plots:
        from tlqg_pyomo.canvas import data_uri  # these import Matplotlib
        from tlqg_pyomo.report.studies import charts

        shown = counted(max(len(tally.paths) for tally in study.tallies.values()), "run")
        yield Section("Paths", f"Of the first {shown}.", image=data_uri(charts.true_paths(study)))
    note = f"Means with 95% intervals, judged on the true state. The seed is {summary['seed']}."
    yield Section("Observed", note, *findings.observed(summary))
    header, rows = findings.requirements(summary)
    if rows:
        note = "Shares of all runs, with 95% intervals. A constraint's is that of its worst step."
        yield Section("Requirements", note, header, rows)
    if plots and any(one["constraints"] for one in planners.values()):
        note = "With 95% intervals. Predicted for T-LQG's tracker, with no replans or saturation."
        yield Section("Constraints by step", note, image=data_uri(charts.violations(planners)))
    failed = [(name, run) for name, one in planners.items() for run in one["failed_runs"]]
    if rows := [[name, str(run["run"]), run["error"]] for name, run in failed]:
        yield Section("Failed runs", "They count as misses.", ["planner", "run", "error"], rows)
    if plots:
        note = "The prediction leaves out saturation, and replans, which leave the first plan."
        yield Section("Errors against the prediction", note, image=data_uri(charts.bands(study)))


def write_study(path: Path, scenario: Scenario, study: Study, plots: bool) -> None:
    verdict = [*findings.verdict(study.summary, scenario.goal.radius == 0)]
    sections, title = [*_sections(scenario, study, plots)], f"{scenario.name}: Monte Carlo"
    write_page(path, title, verdict, findings.warnings(study.summary), sections)
