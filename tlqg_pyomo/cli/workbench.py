"""`tlqg inspect`, `solvers` and `examples`."""

import json
from pathlib import Path

from tlqg_pyomo.cli.options import Changes, scenario_from
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import table
from tlqg_pyomo.errors import ScenarioError, counted
from tlqg_pyomo.files import write_text
from tlqg_pyomo.planning.planner import Planner
from tlqg_pyomo.planning.search.choice import formulation_for
from tlqg_pyomo.report import inspection, words
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.solvers.runner import trial
from tlqg_pyomo.solvers.table import SOLVERS


def inspect(
    source: str,
    changes: Changes,
    as_json: bool,
    show: str | None,
    step: int | None,
    latex: Path | None,
    sparsity: Path | None,
    nl: Path | None,
) -> None:
    if sparsity and sparsity.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ScenarioError(
            f"--sparsity: cannot tell the format of {sparsity}; end it in .png, .svg or .pdf"
        )
    if step is not None and not show:
        raise ScenarioError("--step: it goes with --show NAME; add that")
    scenario = scenario_from(source, changes)
    calls_back = bool(SOLVERS[scenario.solver].callbacks) and not nl
    formulation = formulation_for(scenario, None) if calls_back else "simultaneous"
    problem = Planner(scenario, None).state(scenario.formulation or formulation)
    say(*words.choice_lines(scenario, problem.formulation.name), aside=True)
    if show or latex:
        from tlqg_pyomo.report import algebra
    found = inspection.describe(problem)
    shown = algebra.constraint_text(problem, show, step) if show else ""
    if latex:
        write_text(latex, algebra.latex(problem))
    if sparsity:
        from tlqg_pyomo import canvas
        from tlqg_pyomo.report import charts

        canvas.save(
            charts.sparsity({found["formulation"]: inspection.incidence(problem)}), sparsity
        )
    exported = inspection.write_nl(problem.model, nl) if nl else ()
    if show:
        say(shown)
    elif as_json:
        say(json.dumps(found, indent=1))
    else:
        say(
            f"{found['scenario']}, {found['formulation']}: "
            f"{counted(found['degrees_of_freedom'], 'degree')} of freedom\n"
        )
        table(
            ["variable", "count", "fixed", ""],
            ([v["name"], v["count"], v["fixed"], v["description"]] for v in found["variables"]),
        )
        say("")
        table(
            ["expression", "count", ""],
            ([e["name"], e["count"], e["description"]] for e in found["expressions"]),
        )
        say("")
        rows = (
            [c["name"], c["count"], "yes" if c["active"] else "no", c["description"]]
            for c in found["constraints"]
        )
        table(["constraint", "count", "active", ""], rows)
    for path in filter(None, (latex, sparsity, *exported)):
        say(f"Wrote {path}", aside=True)


def solvers() -> None:
    def state(name: str) -> list[str]:
        try:
            return [name, "yes", trial(name)]
        except ScenarioError as error:
            return [name, "no", str(error).removeprefix("solver: ")]

    table(["solver", "usable", "version, or what to do"], map(state, SOLVERS))


def examples() -> None:
    for title, kind in (("example", "scenarios"), ("robot", "robots"), ("sensor", "sensors")):
        rows = [[name, bundled.description(path)] for name, path in bundled.files(kind).items()]
        rows += [["lidar", "A planar lidar, matched against the map."]] * (kind == "sensors")
        table([title, ""], sorted(rows, key=lambda row: row[0]))
        say("")
