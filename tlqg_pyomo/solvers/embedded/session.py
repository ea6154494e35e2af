"""One compiled problem in a solver: the model's values in, and the answer out."""

import math
import time

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.external import Recursion
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import structure
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.ipopt import Ipopt
from tlqg_pyomo.solvers.embedded.pounce import Pounce
from tlqg_pyomo.solvers.embedded.program import Bounds, Program, tied_outputs
from tlqg_pyomo.solvers.embedded.secant import SecantProgram
from tlqg_pyomo.solvers.table import WARM, Outcome
from tlqg_pyomo.system.algebra import one_thread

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
# With an external block, covariances are always true ones, so steps may leave the constraints far.
_EXTERNAL: Options = {"constr_viol_tol": 1e-8, "theta_max_fact": 1e4}
_SECANT: Options = {**_EXTERNAL, "tol": 1e-5, "mu_strategy": "monotone"}
_QUASI_NEWTON: Options = {
    **_EXTERNAL,
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 20,
    "mu_oracle": "loqo",  # the default costs two more solves with all that history
    "tol": 2e-3,  # the cost is then right to about six digits, and more take as long again
}


def _number(bound: Term, otherwise: float) -> float:
    return otherwise if bound is None else bound if type(bound) is float else pyo.value(bound)


class Session:
    """One compiled structure, with the solver that was made for it."""

    def __init__(self, compiled: Compiled, block: Recursion | None, solver: str) -> None:
        self.compiled, self._block, self._solver = compiled, block, solver
        self.defaults = (_SECANT if compiled.curved else _QUASI_NEWTON) if block else {}
        self._connected = (block.inputs, len(block.outputs)) if block else ([], 0)
        self.program: Program | None = None
        self.solve: Ipopt | Pounce = Ipopt(compiled, None)
        self.members = {id(m) for group in compiled.constraints for m in group.members}
        self.bounding = [b for b in compiled.constraints if b.variable is not None]
        self.fixed = [p for p in compiled.parameters if p.is_variable_type()]
        pairs = [pair for b in compiled.constraints if b.variable is None for pair in b.bounds]
        self.bounds = np.array([self._pair(pair) for pair in pairs]).reshape(-1, 2)
        plain = (float, int, type(None))
        self.moving = [(i, p) for i, p in enumerate(pairs) if not all(type(b) in plain for b in p)]

    @staticmethod
    def _pair(bounds: tuple[Term, Term]) -> tuple[float, float]:
        return _number(bounds[0], -math.inf), _number(bounds[1], math.inf)

    def covers(self, model: pyo.ConcreteModel, active: set[int]) -> bool:
        """Whether the model is still this one, but for values, bounds and rows switched off."""
        c = self.compiled
        return (
            active <= self.members
            and structure.objective_of(model) is c.objective.members[0]
            and c.objective.members[0].sense * c.cost_scale > 0
            and all(v.fixed for v in self.fixed)
            and (self._block is None or self._is_connected_as_before(self._block))
            and all(b.is_current() for b in (c.objective, *c.constraints, *c.recurrences))
        )

    def _is_connected_as_before(self, block: Recursion) -> bool:
        inputs, outputs = self._connected
        return block.inputs is inputs and len(block.outputs) == outputs

    def run(
        self, model: pyo.ConcreteModel, active: set[int], options: Options, warm: Multipliers | None
    ) -> Outcome:
        """Solve from the model's values, and load the answer with its multipliers.

        `warm` are the multipliers of a problem that was much the same.
        """
        c = self.compiled
        guess = np.array([v.value or 0.0 for v in c.variables], float)
        box, owners = self._box(active, guess)
        for i, pair in self.moving:
            self.bounds[i] = self._pair(pair)
        on = np.array([id(row) in active for row in c.rows], bool)
        bounds = np.where(on[:, None], self.bounds * c.row_scale[:, None], [-np.inf, np.inf])
        if (box[:, 0] > box[:, 1]).any() or (bounds[:, 0] > bounds[:, 1]).any():
            return Outcome("infeasible", "two bounds contradict each other")
        finite, on = np.where(np.isfinite(bounds), bounds, 0), np.isfinite(bounds).sum(axis=1) > 0
        shift = np.where(np.isfinite(bounds[:, 0]), finite[:, 0], finite[:, 1])
        box, bounds = (box - guess[:, None]) / c.scale[:, None], bounds - shift[:, None]
        given = np.concatenate([guess, [p.value for p in c.parameters], shift])
        if program := self._program_for(on, [i for i, _ in owners]):
            program.start(given)
            bounds, box[program.put_in_at] = np.pad(bounds, [(0, len(program.tied)), (0, 0)]), 0

        # Pyomo's multipliers are the objective's derivatives in the bounds. These give IPOPT's.
        for_bounds, for_rows = -c.cost_scale * c.scale, -c.cost_scale / c.row_scale
        for_rows = np.r_[for_rows, np.ones(len(bounds) - len(for_rows))]  # the block's own rows
        multipliers: tuple[Array, ...] = ()
        secant = program if isinstance(program, SecantProgram) else None
        sizes = warm and (len(warm.on_bounds), len(warm.on_rows))
        if warm and c.curved and sizes == (len(box), len(bounds)):
            has_bound = np.isfinite(bounds).any(axis=1)
            multipliers = for_bounds * warm.on_bounds, has_bound * for_rows * warm.on_rows
            options = {**WARM, **options}
            if secant:
                secant.resume(warm.curvature)

        began = time.perf_counter()
        with one_thread(len(program.block.scenario.mean) if program else 0):
            answer = self.solve(given, Bounds(box, bounds, multipliers), options)
        seconds = time.perf_counter() - began
        moves = program.whole(answer.moves) if program else answer.moves
        if np.isfinite(moves).all():
            for variable, value in zip(c.variables, (guess + c.scale * moves).tolist()):
                variable.set_value(value, True)
            if program:
                program.block.load_outputs()
        learnt = secant.curvature if secant else None
        found = Multipliers(answer.on_box / for_bounds, answer.on_rows / for_rows, learnt)
        if isinstance(duals := model.component("dual"), pyo.Suffix) and duals.import_enabled():
            duals.clear()
            duals.update(zip(c.rows, found.on_rows.tolist()))
            duals.update((group.members[0], 0.0) for group in self.bounding)
            for (i, side), constraint in owners.items():
                if (answer.on_box[i] > 0) == side:
                    duals[constraint] = float(found.on_bounds[i])
        status, words = _STATUS.get(answer.message, "failed"), answer.message.replace("_", " ")
        history = answer.infeasibility
        bounded = np.flatnonzero(np.isfinite(box).any(axis=1) & (box[:, 0] < box[:, 1])).tolist()
        on_bounds = {id(c.variables[i]): float(found.on_bounds[i]) for i in bounded}
        return Outcome(
            status,
            words.lower(),
            answer.iterations,
            seconds,
            history,
            found,
            on_bounds,
            counts=answer.counts,
        )

    def _program_for(self, on: Array, bounded: list[int]) -> Program | None:
        """With an external block: the program for the rows that are `on`, ready in `solve`."""
        if self._block is None:
            return None
        rows, columns = self.compiled.jacobian_entries
        tied = tied_outputs(self.compiled, self._block, np.r_[columns[on[rows]], bounded])
        if self.program is None or not np.array_equal(tied, self.program.tied):
            kind = SecantProgram if self.compiled.curved else Program
            self.program = program = kind(self.compiled, self._block, tied)
            self.solve = (
                Pounce(program) if self._solver == "pounce" else Ipopt(self.compiled, program)
            )
        return self.program

    def _box(self, active: set[int], guess: Array) -> tuple[Array, dict[tuple[int, int], Member]]:
        """Each variable's tightest bounds, and the constraints that they come from."""
        variables = self.compiled.variables
        box = np.array([v.bounds for v in variables], float).reshape(-1, 2)
        box = np.where(np.isnan(box), [-np.inf, np.inf], box)
        owners = {}
        for group in self.bounding:
            i = self.compiled.place[id(group.variable)]
            if id(group.members[0]) in active and i < len(variables):
                low, high = self._pair(group.bounds[0])
                if low > box[i, 0]:
                    box[i, 0], owners[i, 0] = low, group.members[0]
                if high < box[i, 1]:
                    box[i, 1], owners[i, 1] = high, group.members[0]
        fixed = np.array([v.fixed for v in variables], bool)
        box[fixed] = guess[fixed, None]
        return box, owners
