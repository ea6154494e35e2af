"""One way to call any solver: by its name in the table, or as the user's own Pyomo object."""

import copy
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import compress

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.external import connected, recursion_block
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.types import Options, Scenario
from tlqg_pyomo.solvers import objects
from tlqg_pyomo.solvers.embedded.session import Cache, Session
from tlqg_pyomo.solvers.executables import Executable, locate
from tlqg_pyomo.solvers.nlp import Instance, Nlp
from tlqg_pyomo.solvers.objects import Choice
from tlqg_pyomo.solvers.optimality import first_order
from tlqg_pyomo.solvers.restarts import with_restarts
from tlqg_pyomo.solvers.structure import active_rows
from tlqg_pyomo.solvers.supported import check_continuous, check_supported
from tlqg_pyomo.solvers.table import COMMON, OTHER, SOLVERS, TIME_LIMIT, Outcome

Warm = Multipliers | None

_CONDITIONS = {
    "solved": TerminationCondition.optimal,
    "infeasible": TerminationCondition.infeasible,
    "iteration limit": TerminationCondition.maxIterations,
    "time limit": TerminationCondition.maxTimeLimit,
}


class Runner:
    """A solver with its options, and the compiled problem that it keeps between solves."""

    def __init__(self, solver: Choice, options: Options) -> None:
        known = SOLVERS[solver] if isinstance(solver, str) else None
        if not (known or callable(getattr(solver, "solve", None))):
            raise ScenarioError("solver: expected a solver's name or a Pyomo solver object")
        self.solver, self.options = solver, dict(options)
        self.name: str = known.name if known else type(solver).__name__
        if known and not known.in_process:
            locate(known)
        self.takes_callbacks = bool(known and known.callbacks and find_spec(known.callbacks))
        self.version = ""
        """The name and version of the program that made the last solve."""
        self._kept: Session | None = None
        self._cache = Cache()
        lacking = {"tolerance", "max_iterations"} - set(known.spelling if known else COMMON)
        cause = "its own name for that is not known here; use the name in its manual"
        self._warn_unused(sorted(lacking & set(options)), cause)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": None}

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
        """A runner for another model, which shares the algebra that this one has worked on."""
        return copy.copy(self)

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

    def embedded(self, model: pyo.ConcreteModel) -> bool:
        """Whether `model` is solved in this process."""
        external = recursion_block(model) is not None
        return self.takes_callbacks and (external or SOLVERS[self.name].in_process)

    def prepare(self, model: pyo.ConcreteModel) -> None:
        """Compile the model as it stands, unless what is kept still covers it."""
        if isinstance(self.solver, str):
            self._kept = self._session(model, active_rows(model))

    def _session(self, model: pyo.ConcreteModel, active: set[int]) -> Session:
        """The kept compilation if it still covers the model's `active` rows, or else a new one."""
        block = connected(model)
        if self._kept and self._kept.nlp.covers(model, active):
            return self._kept
        solver = SOLVERS[self.name if isinstance(self.solver, str) else OTHER]
        nlp = Nlp(model, block, boxed=(embedded := self.embedded(model)))
        discrete = compress(nlp.variables, nlp.discrete)
        refused = [v for v in discrete if not (solver.integers and v.is_integer())]
        check_continuous(refused, self.name)
        return (Session if embedded else Executable)(nlp, solver, self._cache, embedded)

    def _run(
        self, model: pyo.ConcreteModel, options: Options, warm: Warm, keep: bool, check: bool
    ) -> Outcome:
        """Solve with a solver of the table."""
        session = self._session(model, active := active_rows(model))
        if keep:
            self._kept = session
        instance = session.nlp.instance(active, warm if session.warm_starts else None)
        if instance.is_contradictory:
            return Outcome("infeasible", "two bounds contradict each other")
        outcome = session.run(instance := session.begin(instance), options)
        return _loaded(model, session, instance, outcome, check)

    def _run_object(self, model: pyo.ConcreteModel) -> Outcome:
        """Solve with the user's own object, and take the values that it loads as its answer."""
        if (outcome := objects.solve(self.solver, model)).status == "failed":
            return outcome
        self._kept = session = self._session(model, active := active_rows(model))
        instance = session.begin(session.nlp.instance(active, None))
        values = np.array([variable.value or 0.0 for variable in session.nlp.variables])
        unrounded = values - instance.given[: len(values)]  # 0, but for integers that are not whole
        outcome = replace(outcome, moves=unrounded)
        return _loaded(model, session, instance, outcome, check=True)

    def __call__(
        self,
        model: pyo.ConcreteModel,
        patience: int | None = None,
        warm: Warm = None,
        keep: bool = True,
        check: bool = False,
    ) -> Outcome:
        """Solve from the model's values, and load the result into it.

        `patience` is the iteration limit, unless the user has set one. `warm` are the multipliers
        of a problem that was much the same. Unless `keep`, a model that has to be compiled for this
        solve does not displace the one that is kept. With `check`, an answer has its `residual`.
        """
        options = {"max_iterations": patience, **self.options} if patience else self.options
        if recursion_block(model) is not None:
            self.check_external()
        if not deadline.left():
            outcome = Outcome("time limit", "")
        elif isinstance(self.solver, str):
            solve = partial(self._run, model, warm=warm, keep=keep, check=check)
            by_ipopt = keep and self.name.startswith("ipopt")
            outcome = with_restarts(model, solve, options) if by_ipopt else solve(options)
        else:
            outcome = self._run_object(model)
            self.version = self.version or objects.version(self.solver)
        self.version = outcome.version or self.version
        if outcome.status == "time limit":  # the solver knows only what was left of it
            seconds = min(deadline.allowed(), self.seconds)
            return replace(outcome, message=f"ended at the time limit of {seconds:g} s")
        return outcome


def _loaded(
    model: pyo.ConcreteModel, session: Session, instance: Instance, outcome: Outcome, check: bool
) -> Outcome:
    """Put a result into the model. An answer that lacks multipliers gets least-squares ones."""
    if outcome.has_answer and outcome.moves is not None and (check or not outcome.multipliers):
        residual, estimated = first_order(session.program, instance, outcome.moves)
        outcome = replace(outcome, residual=residual, multipliers=outcome.multipliers or estimated)
    return session.nlp.load(model, instance, outcome)


@pyo.SolverFactory.register("tlqg.ipopt", doc="IPOPT in process, with repeated steps compiled once")
class Embedded(Runner):
    """The built-in IPOPT as a Pyomo solver, for any smooth model."""

    def __init__(self, options: Options | None = None) -> None:
        super().__init__("ipopt", options or {})

    def __copy__(self) -> "Embedded":
        return Embedded(self.options)

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def solve(
        self, model: pyo.ConcreteModel, tee: bool = False, options: Options | None = None
    ) -> SolverResults:
        """Pyomo's usual entry point."""
        check_supported(model)
        chosen = {"print_level": 5 if tee else 0, **self.options, **(options or {})}
        outcome, results = self._run(model, chosen, None, keep=True, check=False), SolverResults()
        report, solved = results.solver, outcome.status == "solved"
        report.status = SolverStatus.ok if solved else SolverStatus.warning
        report.termination_condition = _CONDITIONS.get(outcome.status, TerminationCondition.error)
        report.message = outcome.message
        return results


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
