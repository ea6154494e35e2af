"""The arguments that commands share, and the scenario and folder that they lead to."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from tlqg_pyomo.errors import ScenarioError

if TYPE_CHECKING:
    from tlqg_pyomo.scenario.types import Scenario

Source = Annotated[
    str, Argument(metavar="SCENARIO", help="A file, or the name of a bundled example.")
]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in goal.radius=0.2. Repeatable."),
]
Solver = Annotated[str | None, Option(metavar="NAME", help="ipopt, ipopt-idaes, knitro or pounce.")]
Formulation = Annotated[
    str | None, Option(metavar="NAME", help="simultaneous, textbook, single-shooting or a plug-in.")
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Where to write. Default: tlqg-out/SCENARIO.")
]
NoPlots = Annotated[bool, Option("--no-plots", help="Draw no pictures.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="Seed of the simulated noise.")]


def scenario_from(
    source: str | Mapping[str, Any],
    sets: list[str] | None,
    solver: str | None,
    formulation: str | None,
) -> "Scenario":
    from tlqg_pyomo.scenario import document
    from tlqg_pyomo.scenario.entry import Entry
    from tlqg_pyomo.scenario.load import load_changed

    changes = []
    for text in sets or ():
        key, sign, value = text.partition("=")
        if not sign:
            raise ScenarioError(f"--set {text}: expected KEY=VALUE, as in goal.radius=0.2")
        changes.append((key, document.parse(value, f"--set {key}", numbered=False)))
    if solver is not None:
        changes.append(("solver.name", Entry(solver, "--solver")))
    if formulation is not None:
        changes.append(("formulation", Entry(formulation, "--formulation")))
    return load_changed(source, changes)


def folder_for(source: str, out: Path | None) -> Path:
    from tlqg_pyomo.files import check_folder

    folder = out or Path("tlqg-out") / Path(source).stem
    check_folder(folder)
    return folder


def listed(text: str | None) -> list[str]:
    return list(dict.fromkeys(filter(None, (part.strip() for part in (text or "").split(",")))))
