"""The IPOPT inside CasADi's wheel, in process, as a Pyomo solver."""

import contextlib
import io
import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.solvers import structure
from tlqg_pyomo.solvers.compiled import Compiled
from tlqg_pyomo.solvers.expressions import deep_recursion
from tlqg_pyomo.solvers.table import SOLVERS, Outcome
from tlqg_pyomo.system.tape import Array

_STATUS = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",  # like every other answer, it is verified afterwards
    "Search_Direction_Becomes_Too_Small": "solved",  # the limit of precision at UTM coordinates
    "Feasible_Point_Found": "solved",
    "Infeasible_Problem_Detected": "infeasible",
    "Maximum_Iterations_Exceeded": "iteration limit",
    "Maximum_CpuTime_Exceeded": "time limit",
    "Maximum_WallTime_Exceeded": "time limit",
}
_CONDITIONS = {
    "solved": TerminationCondition.optimal,
    "infeasible": TerminationCondition.infeasible,
    "iteration limit": TerminationCondition.maxIterations,
    "time limit": TerminationCondition.maxTimeLimit,
}
_QUIET = {"print_level": 0, "sb": "yes", "option_file_name": ""}  # "": do not read ./ipopt.opt
_CASADI = {
    "print_time": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
}


def _ipopt(problem: Mapping[str, Any], options: Mapping[str, Any], **more: Any) -> ca.Function:
    return ca.nlpsol("ipopt", "ipopt", problem, _CASADI | more | {"ipopt": _QUIET | dict(options)})


def option_fault(name: str, value: Any) -> str:
    """Why IPOPT will not take this option; empty if it will."""
    x = ca.SX.sym("x")
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            solver = _ipopt({"x": x, "f": x**2}, {name: value})
            solver(x0=1)
    except RuntimeError as error:
        if "No such IPOPT option" in str(error):
            return f"IPOPT has no option {name!r}; check the spelling in IPOPT's list of options"
    else:
        if solver.stats()["return_status"] != "Invalid_Option":
            return ""
    return f"this IPOPT does not accept {name} = {value!r}; see IPOPT's list of options"


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """CasADi stops IPOPT at Ctrl-C but swallows the KeyboardInterrupt, so raise it again."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def note(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt from None


def _number(bound: Any, otherwise: float) -> float:
    return otherwise if bound is None else bound if type(bound) is float else pyo.value(bound)


class _Session:
    """One compiled structure, with the IPOPT instances made for it."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.solvers: dict[Any, ca.Function] = {}
        self.members = {id(m) for bundle in compiled.constraints for m in bundle.members}
        self.bounding = [b for b in compiled.constraints if b.variable is not None]
        self.fixed = [p for p in compiled.parameters if p.is_variable_type()]
        pairs = [pair for b in compiled.constraints if b.variable is None for pair in b.bounds]
        self.bounds = np.array([self._pair(pair) for pair in pairs]).reshape(-1, 2)
        plain = (float, int, type(None))
        self.moving = [(i, p) for i, p in enumerate(pairs) if not all(type(b) in plain for b in p)]

    @staticmethod
    def _pair(bounds: tuple[Any, Any]) -> tuple[float, float]:
        return _number(bounds[0], -math.inf), _number(bounds[1], math.inf)

    def covers(self, model: pyo.ConcreteModel, active: set[int]) -> bool:
        """Whether the model is still this one, but for values, bounds and rows switched off."""
        c = self.compiled
        return (
            active <= self.members
            and structure.objective_of(model) is c.objective.members[0]
            and c.objective.members[0].sense * c.cost_scale > 0
            and all(v.fixed for v in self.fixed)
            and all(b.is_current() for b in (c.objective, *c.constraints, *c.links))
        )

    def run(
        self, model: pyo.ConcreteModel, active: set[int], options: Mapping[str, Any]
    ) -> Outcome:
        c = self.compiled
        guess = np.array([v.value or 0.0 for v in c.variables], float)
        box, owners = self._box(guess, active)
        for i, pair in self.moving:
            self.bounds[i] = self._pair(pair)
        on = np.array([id(row) in active for row in c.rows], bool)
        bounds = np.where(on[:, None], self.bounds * c.row_scale[:, None], [-np.inf, np.inf])
        if (box[:, 0] > box[:, 1]).any() or (bounds[:, 0] > bounds[:, 1]).any():
            return Outcome("infeasible", "two bounds contradict each other")
        finite = np.where(np.isfinite(bounds), bounds, 0)
        shift = np.where(np.isfinite(bounds[:, 0]), finite[:, 0], finite[:, 1])
        box, bounds = (box - guess[:, None]) / c.scale[:, None], bounds - shift[:, None]
        given = np.concatenate([guess, [p.value for p in c.parameters], shift])

        if (key := tuple(sorted(options.items()))) not in self.solvers:
            self._make(key, options)
        solver, began = self.solvers[key], time.perf_counter()
        with _interruptible(), contextlib.redirect_stderr(io.StringIO()):
            result = solver(
                p=given, lbx=box[:, 0], ubx=box[:, 1], lbg=bounds[:, 0], ubg=bounds[:, 1]
            )
        seconds, stats = time.perf_counter() - began, solver.stats()

        moves, on_bounds, on_rows = (result[k].full().ravel() for k in ("x", "lam_x", "lam_g"))
        if np.isfinite(moves).all():
            for variable, value in zip(c.variables, (guess + c.scale * moves).tolist()):
                variable.set_value(value, True)
        duals = model.component("dual")
        if isinstance(duals, pyo.Suffix) and duals.import_enabled():  # d(objective)/d(bound)
            duals.clear()
            duals.update(zip(c.rows, (-on_rows * c.row_scale / c.cost_scale).tolist()))
            duals.update((bundle.members[0], 0.0) for bundle in self.bounding)
            for (i, side), constraint in owners.items():
                if (on_bounds[i] > 0) == side:
                    duals[constraint] = float(-on_bounds[i] / c.scale[i] / c.cost_scale)
        message = stats["return_status"]
        history = stats.get("iterations", {}).get("inf_pr", [])
        status = _STATUS.get(message, "failed")
        return Outcome(
            status, message.replace("_", " ").lower(), stats["iter_count"], seconds, history
        )

    def _box(self, guess: Array, active: set[int]) -> tuple[Array, dict[tuple[int, int], Any]]:
        """Each variable's tightest bounds, and the constraints that they come from."""
        variables = self.compiled.variables
        box = np.array([v.bounds for v in variables], float).reshape(-1, 2)
        box = np.where(np.isnan(box), [-np.inf, np.inf], box)
        owners = {}
        for bundle in self.bounding:
            i = self.compiled.place[id(bundle.variable)]
            if id(bundle.members[0]) in active and i < len(variables):
                low, high = self._pair(bundle.bounds[0])
                if low > box[i, 0]:
                    box[i, 0], owners[i, 0] = low, bundle.members[0]
                if high < box[i, 1]:
                    box[i, 1], owners[i, 1] = high, bundle.members[0]
        fixed = np.array([v.fixed for v in variables], bool)
        box[fixed] = guess[fixed, None]
        return box, owners

    def _make(self, key: Any, options: Mapping[str, Any]) -> None:
        if len(self.solvers) > 3:
            self.solvers.clear()
        try:
            self.solvers[key] = _ipopt(self.compiled.problem, options, **self.compiled.derivatives)
        except RuntimeError:
            if fault := next(filter(None, map(option_fault, options, options.values())), ""):
                raise ScenarioError(f"solver.options: {fault}") from None
            raise


@pyo.SolverFactory.register("tlqg.ipopt", doc="IPOPT in process, with repeated steps compiled once")
class EmbeddedIpopt:
    """Solves any smooth Pyomo model, and keeps it compiled for as long as its structure lasts."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = dict(options or {})
        self._kept: _Session | None = None
        self._templates: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.options,)

    def available(self, exception_flag: bool = False) -> bool:
        return bool(ca.has_nlpsol("ipopt"))

    def _session(self, model: pyo.ConcreteModel, active: set[int]) -> _Session:
        if self._kept and self._kept.covers(model, active):
            return self._kept
        if len(self._templates) > 100:
            self._templates.clear()
        with deep_recursion():
            objective = structure.read_objective(structure.objective_of(model))
            known = self._kept.compiled.constraints if self._kept else ()
            constraints = structure.read_constraints(model, known)
            links = structure.read_links([objective, *constraints])
        scaling = model.component("scaling_factor")
        scaling = scaling if isinstance(scaling, pyo.Suffix) else pyo.ComponentMap()
        return _Session(Compiled(objective, constraints, links, scaling, self._templates))

    @property
    def prepared(self) -> bool:
        return self._kept is not None

    def prepare(self, model: pyo.ConcreteModel) -> None:
        """Compile the model as it stands, and keep that."""
        self._kept = self._session(model, _active(model))

    def run(
        self, model: pyo.ConcreteModel, options: Mapping[str, Any], keep: bool = True
    ) -> Outcome:
        """Solve, and load the answer. Without `keep`, a changed structure is compiled for once only."""
        active = _active(model)
        session = self._session(model, active)
        if keep:
            self._kept = session
        return session.run(model, active, SOLVERS["ipopt"].translate(options))

    def solve(
        self, model: pyo.ConcreteModel, tee: bool = False, options: Mapping[str, Any] | None = None
    ) -> SolverResults:
        """Pyomo's usual entry point."""
        outcome = self.run(model, {"print_level": 5 * tee, **self.options, **(options or {})})
        results = SolverResults()
        results.solver.status = (
            SolverStatus.ok if outcome.status == "solved" else SolverStatus.warning
        )
        results.solver.termination_condition = _CONDITIONS.get(
            outcome.status, TerminationCondition.error
        )
        results.solver.message = outcome.message
        return results


def _active(model: pyo.ConcreteModel) -> set[int]:
    families = model.component_objects(pyo.Constraint, active=True)
    return {id(row) for family in families for row in family.values() if row.active}
