"""`--solver` and `--tee`, which work through the environment so that worker processes get them."""

import os
from collections.abc import Callable
from functools import partial
from typing import Annotated

from typer import Context, Option

from tlqg_pyomo.errors import ScenarioError


def _set_for_the_command(context: Context, name: str, value: str) -> None:
    undo: Callable[[], object] = partial(os.environ.pop, name, None)
    if name in os.environ:
        undo = partial(os.environ.update, {name: os.environ[name]})
    context.call_on_close(undo)
    os.environ[name] = value


def _solver_name(context: Context, given: str | None) -> str | None:
    """The solver's name. A path becomes the solver `executable`, so that no scenario holds it."""
    if given is None or not os.path.dirname(given):
        return given
    from tlqg_pyomo.solvers.table import OTHER, SOLVERS  # imports NumPy

    if not (os.path.isfile(given) and os.access(given, os.X_OK)):
        raise ScenarioError(
            f"--solver: {given} is not an executable; correct the path, or give a name that "
            "`tlqg solvers` lists"
        )
    _set_for_the_command(context, SOLVERS[OTHER].variable, os.path.abspath(given))
    return OTHER


def _show_logs(context: Context, wanted: bool) -> bool:
    if wanted:
        from tlqg_pyomo.solvers.table import TEE  # imports NumPy

        _set_for_the_command(context, TEE, "1")
    return wanted


Solver = Annotated[
    str | None,
    Option(
        metavar="NAME",
        callback=_solver_name,
        help="ipopt, another that `tlqg solvers` lists, or the path of any AMPL solver.",
    ),
]
Tee = Annotated[bool, Option("--tee", callback=_show_logs, help="Show the solver's log.")]
