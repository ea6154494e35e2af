"""The page of a Monte Carlo study."""

from pathlib import Path

from tlqg_pyomo.errors import counted
from tlqg_pyomo.evaluation.montecarlo import Study
from tlqg_pyomo.evaluation.statistics.runs import charged_steps
from tlqg_pyomo.report import findings
from tlqg_pyomo.report.page import SHADING, Section, write_page
from tlqg_pyomo.scenario.types import Scenario


def write_study(path: Path, scenario: Scenario, study: Study, plots: bool) -> None:
    summary, planners = study.summary, study.summary["planners"]
    labels = {
        "cost": "nominal cost",
        "expected_cost": "expected cost",
        "in_goal": "ends in the goal",
        "collided": "collides",
        "saturation": "saturates, at the worst step",
    }
    predicted = [
        [label, *(findings.figure(p["predicted"][key], key) for p in planners.values())]
        for key, label in labels.items()
    ]
    tests = [
        [
            label,
            *(
                "{} ({} to {})".format(*(findings.figure(one, "") for one in (p[key], *p[ends])))
                for p in planners.values()
            ),
        ]
        for label, key, ends in (
            ("NEES per state", "nees_per_state", "nees_bounds"),
            ("NIS per reading", "nis_per_reading", "nis_bounds"),
        )
    ]
    header = ["", *planners]
    steps = charged_steps(scenario)
    sections = [
        Section(
            "Side by side",
            f"The cost is what each run paid over the same {counted(steps, 'step')}. Its "
            "difference is taken run by run, on the same noise, with a 95% interval.",
            *findings.side_by_side(summary),
        ),
        Section(
            "Observed",
            "Means with 95% intervals, judged on the true state. "
            f"Seed {summary['seed']}; every planner meets the same noise.",
            header,
            findings.measure_rows(planners),
        ),
        Section(
            "Predicted",
            "For each first plan under T-LQG's LQG alone, and not a rival's own feedback. "
            "Without goal.probability, T-LQG's ends on the goal's rim; "
            "the replans that aim inside are not counted.",
            header,
            predicted,
        ),
        Section(
            "Filter consistency",
            "1 is right. In brackets: the 99% chi-square bounds.",
            header,
            tests,
        ),
    ]
    titles, requirements = findings.requirement_table(planners)
    if requirements:
        note = (
            "Shares of all runs, judged on the true state, with 95% intervals. A constraint is "
            "given at its worst step, which is where its probability must hold."
        )
        sections.insert(2, Section("Requirements", note, titles, requirements))
    if failures := [
        [name, str(f["run"]), f["error"]] for name, p in planners.items() for f in p["failed_runs"]
    ]:
        note = "They count as runs that missed the goal."
        sections.append(Section("Failed runs", note, ["planner", "run", "error"], failures))
    if plots:
        from tlqg_pyomo import canvas  # imports Matplotlib
        from tlqg_pyomo.report import charts

        paths = charts.true_paths(study.tallies, planners)
        shown = counted(max(len(tally.paths) for tally in study.tallies.values()), "run")
        note = f"Of the first {shown}. {SHADING}"
        if any(one["constraints"] for one in planners.values()):
            by_step = Section(
                "Constraints by step",
                "The share of runs that broke each, with its 95% interval. The prediction is for "
                "T-LQG's tracker without replans or saturation. All figures are in summary.json.",
                image=canvas.data_uri(charts.breaches(planners)),
            )
            sections.insert(3, by_step)
        sections.insert(1, Section("Paths", note, image=canvas.data_uri(paths)))
        sections.append(
            Section(
                "Errors against the prediction",
                "The prediction leaves out saturation and replans. A replan leaves the first plan "
                "on purpose, which adds to the spread about it.",
                image=canvas.data_uri(charts.bands(study.tallies)),
            )
        )
    verdict = findings.verdict(summary, scenario.goal.radius == 0)
    write_page(path, f"{scenario.name}: Monte Carlo", verdict, findings.warnings(summary), sections)
