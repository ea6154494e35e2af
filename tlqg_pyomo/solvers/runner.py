"""One way to call any solver: by its name in the table, or as the user's own Pyomo object."""

import copy
from dataclasses import replace
from importlib.util import find_spec

import pyomo.environ as pyo

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.types import Options, Scenario
from tlqg_pyomo.solvers import objects
from tlqg_pyomo.solvers.embedded.solver import Embedded
from tlqg_pyomo.solvers.executables import Executable, locate
from tlqg_pyomo.solvers.objects import Choice
from tlqg_pyomo.solvers.table import COMMON, SOLVERS, TIME_LIMIT, Outcome, shows_log


class Runner:
    """A solver with its options, and the compiled problem that it keeps between solves."""

    def __init__(self, solver: Choice, options: Options) -> None:
        named = isinstance(solver, str)
        if named and solver not in SOLVERS:
            raise ScenarioError(f"solver: {unknown('solver', solver, SOLVERS)}")
        if not named and not callable(getattr(solver, "solve", None)):
            raise ScenarioError("solver: expected a solver's name or a Pyomo solver object")
        self.solver, self.options = solver, dict(options)
        self.name: str = solver if named else type(solver).__name__
        known = SOLVERS[solver] if named else None
        if known and not known.in_process:
            locate(known)
        self.takes_callbacks = bool(known and known.callbacks and find_spec(known.callbacks))
        self.takes_integers = known is None or known.integers
        self.version = ""
        """The name and version of the program that made the last solve."""
        self._embedded, self._executable = Embedded(name=self.name), Executable(self.name)
        lacking = {"tolerance", "max_iterations"} - set(known.spelling if known else COMMON)
        cause = "its own name for that is not known here; use the name in its manual"
        self._warn_unused(sorted(lacking & set(options)), cause)

    def _warn_unused(self, names: list[str], cause: str) -> None:
        if names:
            warn(f"solver.options: not passed to {self.name}: {', '.join(names)}, since {cause}")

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
        twin._embedded, twin._executable = self._embedded.twin(), Executable(self.name)  # noqa: SLF001
        return twin

    @property
    def seconds(self) -> float:
        """The time limit of a whole plan."""
        return float(self.options.get("time_limit", TIME_LIMIT))

    def check_external(self) -> None:
        """Refuse an external block, unless this solver can call it."""
        if not (self.takes_callbacks or isinstance(self.solver, Embedded)):
            cause = "reads only NL files" if isinstance(self.solver, str) else "is a solver object"
            raise ScenarioError(
                f"solver: {self.name} {cause}, so it cannot call the external block of condensed; "
                "use the solver ipopt or pounce (with its Python package), or the formulation "
                "simultaneous"
            )

    def embedded(self, model: pyo.ConcreteModel) -> Embedded | None:
        """The in-process solver if it is the one to solve `model`, and else None."""
        if external := recursion_block(model) is not None:
            self.check_external()
        in_process = self.takes_callbacks and (external or SOLVERS[self.name].in_process)
        return self._embedded if in_process else None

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
            outcome = embedded.run(model, {**verbose, **options}, warm, keep)
        elif isinstance(self.solver, str):
            outcome = self._executable.run(model, options, warm)
        else:
            outcome = objects.solve(self.solver, model)
            self.version = self.version or objects.version(self.solver)
        self.version = outcome.version or self.version
        if outcome.status == "time limit":  # the solver knows only what was left of it
            seconds = min(deadline.allowed(), self.seconds)
            return replace(outcome, message=f"ended at the time limit of {seconds:g} s")
        return outcome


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
