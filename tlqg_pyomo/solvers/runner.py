"""One way to call any solver: by its name in the table, or as the user's own Pyomo object."""

import copy
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.modeling import unique_component_name

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.algebra.expressions import Objective
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.types import Options, Scenario
from tlqg_pyomo.solvers.embedded.solver import Embedded
from tlqg_pyomo.solvers.executables import Executable, locate
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.solvers.table import COMMON, SOLVERS, TIME_LIMIT, Outcome, shows_log

Choice = Any  # a name in the table, or a Pyomo solver object, which has no common base class


class Runner:
    """A solver with its options, and the compiled problem that it keeps between solves."""

    def __init__(self, solver: Choice, options: Options) -> None:
        if isinstance(solver, str) and solver not in SOLVERS:
            raise ScenarioError(f"solver: {unknown('solver', solver, SOLVERS)}")
        if not isinstance(solver, str) and not callable(getattr(solver, "solve", None)):
            raise ScenarioError("solver: expected a solver's name or a Pyomo solver object")
        self.solver, self.options = solver, dict(options)
        self.name = solver if isinstance(solver, str) else type(solver).__name__
        known = SOLVERS[solver] if isinstance(solver, str) else None
        if known and not known.in_process:
            locate(known)
        self.takes_callbacks = bool(known and known.callbacks and find_spec(known.callbacks))
        self.takes_integers = known is None or known.integers
        self.version = ""
        """The name and version of the program that made the last solve."""
        self._in_process = bool(known and known.in_process)
        self._embedded = Embedded(name=self.name)
        self._executable: Executable | None = None
        lacking = {"tolerance", "max_iterations"} - set(known.spelling if known else COMMON)
        cause = "its own name for that is not known here; use the name in its manual"
        self._warn_unused(sorted(lacking & set(options)), cause)

    def _warn_unused(self, names: list[str], cause: str) -> None:
        if names:
            warn(f"solver.options: not passed to {self.name}: {', '.join(names)}, since {cause}")

    def __getstate__(self) -> dict[str, object]:
        """A copy leaves behind what was read from a model."""
        return vars(self) | {"_executable": None}

    @staticmethod
    def of(scenario: Scenario, solver: Choice = None) -> "Runner":
        """A runner for `solver`, or by default for the scenario's own.

        Another solver gets only the options that all have in common, and a warning names the rest.
        """
        if solver is None or solver == scenario.solver:
            return Runner(scenario.solver, scenario.solver_options)
        given, named = scenario.solver_options, isinstance(solver, str)
        runner = Runner(solver, {k: v for k, v in given.items() if k in COMMON})
        cause = f"they are options of {scenario.solver}; set solver.name to pass them on"
        if not named:
            cause = "a solver object has its own options; set them on the object"
            if "time_limit" in given:
                cause += ". time_limit still ends the search between solves"
        runner._warn_unused([k for k in given if not (named and k in COMMON)], cause)  # noqa: SLF001
        return runner

    def twin(self) -> "Runner":
        """A runner with the same solver and options, which keeps a compiled model of its own."""
        twin = copy.copy(self)
        twin._embedded = self._embedded.twin()  # noqa: SLF001
        return twin

    @property
    def seconds(self) -> float:
        """The time limit of a whole plan."""
        return float(self.options.get("time_limit", TIME_LIMIT))

    def check_external(self) -> None:
        """Refuse an external block, unless this solver can call it."""
        if not (self.takes_callbacks or isinstance(self.solver, Embedded)):
            cause = "reads only NL files, which cannot hold"
            if not isinstance(self.solver, str):
                cause = "is a solver object, and those are not given"
            raise ScenarioError(
                f"solver: {self.name} {cause} the external block of the condensed formulation; use "
                "the solver ipopt or pounce (with its Python package), or the formulation "
                "simultaneous"
            )

    def embedded(self, model: pyo.ConcreteModel) -> Embedded | None:
        """The in-process solver if it is the one to solve `model`, and else None."""
        if external := recursion_block(model) is not None:
            self.check_external()
        return self._embedded if self._in_process or (external and self.takes_callbacks) else None

    def __call__(
        self,
        model: pyo.ConcreteModel,
        patience: int | None = None,
        warm: Multipliers | None = None,
        keep: bool = True,
    ) -> Outcome:
        """Solve from the model's values, and load the result into it.

        `patience` is the iteration limit, unless the user has set one. `warm` are the multipliers
        of a problem that was much the same. Unless `keep`, a model that has to be compiled for this
        solve does not displace the one that is kept.
        """
        options = {"max_iterations": patience, **self.options} if patience else self.options
        if not deadline.left():
            outcome = Outcome("time limit", "")
        elif embedded := self.embedded(model):
            verbose: Options = {"print_level": 5} if shows_log() else {}
            outcome = embedded.run(model, verbose | options, warm, keep)
        elif isinstance(self.solver, str):
            self._executable = self._executable or Executable(SOLVERS[self.solver])
            outcome = self._executable.run(model, options, warm)
        else:
            outcome = _solve_with_object(self.solver, model, shows_log())
            self.version = self.version or _version_of_object(self.solver)
        self.version = outcome.version or self.version
        if outcome.status == "time limit":  # the solver knows only what was left of it
            seconds = min(deadline.allowed(), self.seconds)
            return replace(outcome, message=f"ended at the time limit of {seconds:g} s")
        return outcome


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


def _solve_with_object(solver: Choice, model: pyo.ConcreteModel, tee: bool) -> Outcome:
    """Solve with the user's own Pyomo solver object, under the options that it holds."""
    began = time.perf_counter()
    try:
        with _adapted(solver, model):
            results = solver.solve(model, tee=True) if tee else solver.solve(model)
    except (ApplicationError, PyomoException, RuntimeError, ValueError) as error:
        if not solver.available() if hasattr(solver, "config") else not solver.available(False):
            raise ScenarioError(f"solver: the solver object is not usable ({error})") from None
        return Outcome("failed", str(error), 0, time.perf_counter() - began)
    condition = getattr(results, "solver", results).termination_condition
    words = str(getattr(condition, "name", condition))
    solved = words.lower().endswith(("optimal", "criteriasatisfied"))
    return Outcome("solved" if solved else "failed", words, 0, time.perf_counter() - began)


def _version_of_object(solver: Choice) -> str:
    """A solver object's class, with the version that it reports if it has one."""
    with suppress(Exception):  # `version` is optional, and may itself start a program
        return f"{type(solver).__name__} {'.'.join(map(str, solver.version()[:3]))}"
    return type(solver).__name__


def probe(name: str) -> str:
    """Solve a tiny problem, and return the solver's version. Raises ScenarioError if it cannot."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    model.circle = pyo.Constraint(expr=model.x**2 + model.y**2 <= 25)
    model.cost = pyo.Objective(expr=-3 * model.x - 4 * model.y)
    outcome = Runner(name, {"time_limit": 10})(model)
    if outcome.status != "solved" or abs(model.x.value - 3) > 1e-3:
        cause = f"{name} fails on a tiny problem ({outcome.message})"
        raise ScenarioError(f"{cause}; {SOLVERS[name].remedy}")
    return outcome.version


trial = probe
