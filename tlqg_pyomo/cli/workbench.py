"""`tlqg inspect`, `solvers`, `examples` and `new`."""

import json
import os
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tlqg_pyomo.cli.options import Formulation, Sets, Solver, Source, scenario_from
from tlqg_pyomo.errors import ScenarioError


def inspect(
    source: Source,
    as_json: Annotated[bool, Option("--json", help="Print the lists as JSON.")] = False,
    show: Annotated[
        str | None, Option(metavar="NAME", help="Print this constraint's algebra.")
    ] = None,
    step: Annotated[
        int | None, Option(metavar="T", help="The step for --show. Default: its first.")
    ] = None,
    latex: Annotated[
        Path | None, Option(metavar="FILE", help="Write the problem as LaTeX.")
    ] = None,
    sparsity: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the Jacobian, as PNG, SVG or PDF.")
    ] = None,
    nl: Annotated[
        Path | None, Option(metavar="FILE", help="Write an NL file, with .row and .col names.")
    ] = None,
    sets: Sets = None,
    solver: Solver = None,
    formulation: Formulation = None,
) -> None:
    """List the model's variables and constraints."""
    from tlqg_pyomo.cli.terminal import table
    from tlqg_pyomo.files import write_text
    from tlqg_pyomo.planning import inspection
    from tlqg_pyomo.planning.planner import build_model

    if sparsity and sparsity.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ScenarioError(
            f"--sparsity: cannot tell the format of {sparsity}; end it in .png, .svg or .pdf"
        )
    if step is not None and not show:
        raise ScenarioError("--step: it goes with --show NAME; add that")
    model = build_model(scenario_from(source, sets, solver, formulation))
    if show or latex:
        from tlqg_pyomo.report import algebra
    found = inspection.describe(model)
    if show:
        print(algebra.constraint_text(model, show, step))
    elif as_json:
        print(json.dumps(found, indent=1))
    else:
        print(
            f"{found['scenario']}, {found['formulation']}: "
            f"{found['degrees_of_freedom']} degrees of freedom\n"
        )
        table(
            ["variable", "count", "fixed", ""],
            ([v["name"], v["count"], v["fixed"], v["description"]] for v in found["variables"]),
        )
        print()
        table(
            ["expression", "count", ""],
            ([e["name"], e["count"], e["description"]] for e in found["expressions"]),
        )
        print()
        rows = (
            [c["name"], c["count"], "yes" if c["active"] else "no", c["description"]]
            for c in found["constraints"]
        )
        table(["constraint", "count", "active", ""], rows)
    if latex:
        write_text(latex, algebra.latex(model))
    if sparsity:
        from tlqg_pyomo.report import canvas, charts

        canvas.save(charts.sparsity({found["formulation"]: inspection.incidence(model)}), sparsity)
    for path in filter(None, (latex, sparsity, *(inspection.write_nl(model, nl) if nl else ()))):
        print(f"Wrote {path}", file=sys.stderr)


def solvers() -> None:
    """Try each solver on a tiny problem."""
    from tlqg_pyomo.cli.terminal import table
    from tlqg_pyomo.solvers.runner import trial
    from tlqg_pyomo.solvers.table import SOLVERS

    def state(name: str) -> list[str]:
        try:
            return [name, "yes", trial(name)]
        except ScenarioError as error:
            return [name, "no", str(error).removeprefix("solver: ")]

    table(["solver", "usable", "version, or what to do"], map(state, SOLVERS))


def examples() -> None:
    """List the bundled examples, robots and sensors."""
    from tlqg_pyomo.cli.terminal import table
    from tlqg_pyomo.scenario import bundled

    for title, kind in (("example", "scenarios"), ("robot", "robots"), ("sensor", "sensors")):
        table(
            [title, ""],
            ([name, bundled.description(path)] for name, path in bundled.files(kind).items()),
        )
        print()


def new(
    file: Annotated[Path, Argument(metavar="FILE", help="The scenario file to create.")],
) -> None:
    """Write a commented scenario to edit."""
    from tlqg_pyomo.files import write_text

    if os.path.lexists(file):
        raise ScenarioError(f"{file}: already exists, and is left as it is; choose another name")
    write_text(
        file,
        resources.files("tlqg_pyomo.data").joinpath("template.yaml").read_text(encoding="utf-8"),
    )
    print(f"Wrote {file}. Edit it, then: tlqg run {file}")
