"""The scenario and the folder that the shared arguments lead to."""

from pathlib import Path

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.files import check_folder
from tlqg_pyomo.scenario.load import Source
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario

Changes = tuple[list[str] | None, str | None, str | None]  # --set, --solver and --formulation


def scenario_from(source: Source, given: Changes) -> Scenario:
    from tlqg_pyomo.planning.loading import load_changed  # a replay does without the planner

    return load_changed(source, read_changes(given))


def read_changes(given: Changes) -> list[tuple[str, Entry]]:
    """Each dotted key that the arguments change, with its new value."""
    sets, solver, formulation = given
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
    return changes


def folder_for(source: str, out: Path | None) -> Path:
    folder = out or Path("tlqg-out") / Path(source).stem
    check_folder(folder)
    return folder


def listed(text: str | None) -> list[str]:
    return list(dict.fromkeys(filter(None, (part.strip() for part in (text or "").split(",")))))
