"""Solving with the user's own Pyomo solver object, under the options that it holds."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.modeling import unique_component_name

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.model.algebra.expressions import Objective
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.solvers.table import Outcome, shows_log

Choice = Any  # a name in the table, or a Pyomo solver object, which has no common base class
_ENDINGS = {"solved": "(optimal|satisfied)$", "iteration limit": "iteration", "time limit": "time"}


@contextmanager
def _adapted(solver: Choice, model: pyo.ConcreteModel) -> Iterator[None]:
    """Make a model and a Pyomo solver object suit each other, for one solve.

    Such a solver warns of each scaling factor that it does not use, so that is silenced. It also
    evaluates the objective, so a user's own is swapped for one that is quick to evaluate.
    """
    with ExitStack() as undo:
        writer = logging.getLogger("pyomo.repn.plugins.nl_writer")
        writer.addFilter(quiet := lambda record: "'scaling_factor'" not in record.getMessage())
        undo.callback(writer.removeFilter, quiet)
        if settings := getattr(getattr(solver, "config", None), "writer_config", None):
            undo.callback(setattr, settings, "linear_presolve", settings.linear_presolve)
            settings.linear_presolve = False  # it would spoil the multipliers
        if not isinstance(objective := objective_of(model), Objective):
            stand_in = Objective(expr=objective.expr, sense=objective.sense)
            model.add_component(unique_component_name(model, "objective"), stand_in)
            undo.callback(model.del_component, stand_in)
            objective.deactivate()
            undo.callback(objective.activate)
        yield


def solve(solver: Choice, model: pyo.ConcreteModel) -> Outcome:
    """Solve, and let the object load its result. Raises ScenarioError if it is not usable."""
    began = time.perf_counter()
    try:
        with _adapted(solver, model):
            results = solver.solve(model, tee=True) if shows_log() else solver.solve(model)
    except (ApplicationError, PyomoException, RuntimeError, ValueError) as error:
        if not solver.available() if hasattr(solver, "config") else not solver.available(False):
            raise ScenarioError(f"solver: the solver object is not usable ({error})") from None
        return Outcome("failed", str(error), 0, time.perf_counter() - began)
    condition = getattr(results, "solver", results).termination_condition
    words = str(getattr(condition, "name", condition))
    status = next((s for s, said in _ENDINGS.items() if re.search(said, words, re.I)), "failed")
    return Outcome(status, words, 0, time.perf_counter() - began)


def version(solver: Choice) -> str:
    """A solver object's class, with the version that it reports if it has one."""
    with suppress(Exception):  # `version` is optional, and may itself start a program
        return f"{type(solver).__name__} {'.'.join(map(str, solver.version()[:3]))}"
    return type(solver).__name__
