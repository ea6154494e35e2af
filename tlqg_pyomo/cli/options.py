"""The options that commands share. Each is declared once, as a field of a dataclass.

A command takes such a dataclass as its first parameter, and `with_shared_options` shows Typer the
fields in its place. Nothing here imports NumPy until it is used, so that `--help` is quick.
"""

import functools
import inspect
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from tlqg_pyomo.errors import ScenarioError

if TYPE_CHECKING:
    from tlqg_pyomo.scenario.load import Source as Loadable
    from tlqg_pyomo.scenario.syntax.entry import Entry
    from tlqg_pyomo.scenario.types import Scenario


def option(placeholder: str, description: str, *names: str, **more: Any) -> Any:
    """An option with a value. By default it is named after its parameter."""
    return Option(*names, metavar=placeholder, help=description, **more)


def flag(name: str, description: str, **more: Any) -> Any:
    """An option without a value."""
    return Option(name, help=description, **more)


def _set_for_the_command(context: Context, name: str, value: str) -> None:
    """Through the environment, so that worker processes get it too."""
    from unittest import mock

    context.with_resource(mock.patch.dict(os.environ, {name: value}))


def _solver_name(context: Context, given: str | None) -> str | None:
    """The solver's name. A path becomes the solver `executable`, so that no scenario holds it."""
    if given is None or not os.path.dirname(given):
        return given
    from tlqg_pyomo.solvers.table import OTHER, SOLVERS

    if not (os.path.isfile(given) and os.access(given, os.X_OK)):
        remedy = "correct the path, or give a name that `tlqg solvers` lists"
        raise ScenarioError(f"--solver: {given} is not an executable; {remedy}")
    _set_for_the_command(context, SOLVERS[OTHER].variable, os.path.abspath(given))
    return OTHER


def _show_logs(context: Context, wanted: bool) -> bool:
    if wanted:
        from tlqg_pyomo.solvers.table import TEE

        _set_for_the_command(context, TEE, "1")
    return wanted


Source = Annotated[str, Argument(metavar="SCENARIO", help="A file, or a bundled example's name.")]
Seed = Annotated[int, option("N", "Seed of the simulated noise.", min=0)]
_SET = "Change a key, as in goal.radius=0.2. Repeatable."
_SOLVER = "ipopt, another that `tlqg solvers` lists, or the path of any AMPL solver."
_FORMULATION = "simultaneous, condensed, textbook, single-shooting or a plug-in."


@dataclass
class Overrides:
    """What any command may change in its scenario."""

    sets: Annotated[list[str] | None, option("KEY=VALUE", _SET, "--set")] = None
    solver: Annotated[str | None, option("NAME", _SOLVER, callback=_solver_name)] = None
    formulation: Annotated[str | None, option("NAME", _FORMULATION)] = None

    def changes(self) -> list[tuple[str, "Entry"]]:
        """Each dotted key that is changed, with its new value."""
        from tlqg_pyomo.scenario.syntax import document
        from tlqg_pyomo.scenario.syntax.entry import Entry

        changes = []
        for text in self.sets or ():
            key, sign, value = text.partition("=")
            if not sign:
                raise ScenarioError(f"--set {text}: expected KEY=VALUE, as in goal.radius=0.2")
            changes.append((key, document.parse(value, f"--set {key}", numbered=False)))
        if self.solver is not None:
            changes.append(("solver.name", Entry(self.solver, "--solver")))
        if self.formulation is not None:
            changes.append(("formulation", Entry(self.formulation, "--formulation")))
        return changes

    def scenario(self, source: "Loadable | Scenario") -> "Scenario":
        from tlqg_pyomo.planning.loading import load_changed

        return load_changed(source, self.changes())


@dataclass
class Job(Overrides):
    """Those of a command that writes a folder of results."""

    out: Annotated[Path | None, option("DIR", "Where to write. Default: tlqg-out/SCENARIO.")] = None
    no_plots: Annotated[bool, flag("--no-plots", "Draw no pictures.")] = False

    def results(
        self, source: str, *names: str, plan: Path | None = None
    ) -> AbstractContextManager[Path]:
        """As `results.results`. Without plots, the pictures among `names` are left out."""
        from tlqg_pyomo.cli.results import results

        wanted = [name for name in names if not (self.no_plots and name.endswith(".png"))]
        return results(self.out, Path(source), wanted, plan)


@dataclass
class SolverJob(Job):
    """Those of a command that also solves."""

    tee: Annotated[bool, flag("--tee", "Show the solver's log.", callback=_show_logs)] = False


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: if its first parameter is a dataclass, with its fields."""
    first, *own = inspect.signature(command).parameters.values() or [None]
    if first is None or not is_dataclass(first.annotation):
        return command
    group: Any = first.annotation
    shared = inspect.signature(group).parameters

    @functools.wraps(command)
    def call(**values: Any) -> None:
        command(group(**{name: values.pop(name) for name in shared}), **values)

    parameters = [*own, *shared.values()]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {one.name: one.annotation for one in parameters}
    return call


def listed(text: str | None) -> list[str]:
    """The distinct items between commas."""
    return list(dict.fromkeys(filter(None, (part.strip() for part in (text or "").split(",")))))
