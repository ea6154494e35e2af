"""`tlqg inspect`, `solvers`, `examples` and `new`."""

import json
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from tlqg_pyomo.cli.options import Overrides, Source, flag, option
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import table
from tlqg_pyomo.errors import ScenarioError, counted


def inspect(
    overrides: Overrides,
    source: Source,
    as_json: Annotated[bool, flag("--json", "Print the lists as JSON.")] = False,
    show: Annotated[str | None, option("NAME", "Print this constraint's algebra.")] = None,
    step: Annotated[int | None, option("T", "The step for --show. Default: its first.")] = None,
    latex: Annotated[Path | None, option("FILE", "Write the problem as LaTeX.")] = None,
    sparsity: Annotated[Path | None, option("FILE", "Draw the Jacobian: PNG, SVG or PDF.")] = None,
    nl: Annotated[Path | None, option("FILE", "Write an NL file, with .row and .col.")] = None,
) -> None:
    """List the model's variables and constraints."""
    from tlqg_pyomo.files import together, write_text
    from tlqg_pyomo.planning.planner import Planner
    from tlqg_pyomo.planning.search.choice import formulation_for
    from tlqg_pyomo.report import inspection, words
    from tlqg_pyomo.solvers.table import SOLVERS

    if sparsity and sparsity.suffix.lower() not in (".png", ".svg", ".pdf"):
        remedy = "end it in .png, .svg or .pdf"
        raise ScenarioError(f"--sparsity: cannot tell the format of {sparsity}; {remedy}")
    if step is not None and not show:
        raise ScenarioError("--step: it goes with --show NAME; add that")
    scenario = overrides.scenario(source)
    calls_back = bool(SOLVERS[scenario.solver].callbacks) and not nl
    formulation = formulation_for(scenario, None) if calls_back else "simultaneous"
    problem = Planner(scenario, None).state(scenario.formulation or formulation)
    say(*words.choice_lines(scenario, problem.formulation.name), aside=True)
    found = inspection.describe(problem)
    if show:
        from tlqg_pyomo.report.export.algebra import constraint_text

        shown = constraint_text(problem, show, step)
    with together():
        if latex:
            from tlqg_pyomo.report.export.latex import document

            write_text(latex, document(problem))
        if sparsity:
            from tlqg_pyomo import canvas
            from tlqg_pyomo.evaluation.incidence import incidence
            from tlqg_pyomo.report.export.sparsity import sparsity as picture

            canvas.save(picture({found["formulation"]: incidence(problem)}), sparsity)
        exported = inspection.write_nl(problem.model, nl) if nl else ()
    if show or as_json:
        say(shown if show else json.dumps(found, indent=1))
    else:
        _list_components(found)
    say(*(f"Wrote {path}" for path in (latex, sparsity, *exported) if path), aside=True)


def _list_components(found: dict[str, Any]) -> None:
    freedom = counted(found["degrees_of_freedom"], "degree")
    say(f"{found['scenario']}, {found['formulation']}: {freedom} of freedom\n")
    for kind, own in {"variable": ["fixed"], "expression": [], "constraint": ["active"]}.items():
        keys = "name", "count", *own, "description"
        table([kind, "count", *own, ""], [[one[key] for key in keys] for one in found[f"{kind}s"]])


def solvers() -> None:
    """Try each solver on a tiny problem."""
    from tlqg_pyomo.solvers.runner import probe
    from tlqg_pyomo.solvers.table import SOLVERS

    def state(name: str) -> list[object]:
        try:
            return [name, True, probe(name)]
        except ScenarioError as error:
            return [name, False, str(error).removeprefix("solver: ")]

    table(["solver", "usable", "version, or what to do"], list(map(state, SOLVERS)))


def examples() -> None:
    """List the bundled examples, robots and sensors."""
    from tlqg_pyomo.features.sensors.spec import KINDS
    from tlqg_pyomo.scenario import bundled

    for title, kind in (("example", "scenarios"), ("robot", "robots"), ("sensor", "sensors")):
        rows = [[name, bundled.description(path)] for name, path in bundled.files(kind).items()]
        if kind == "sensors":
            rows += [[name, one.description] for name, one in KINDS.items()]
        table([title, ""], sorted(rows))


def new(file: Annotated[Path, Argument(metavar="FILE", help="The scenario to create.")]) -> None:
    """Write a commented scenario to edit."""
    from tlqg_pyomo.files import create

    create(file, (resources.files("tlqg_pyomo.data") / "template.yaml").read_text(encoding="utf-8"))
    say(f"Wrote {file}. Edit it, then: tlqg run {file}")
