"""The IPOPT of CasADi's wheel, on compiled functions or on callbacks."""

import contextlib
import io
import signal
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.expressions.operators import Function
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.program import Program
from tlqg_pyomo.solvers.embedded.secant import SecantProgram
from tlqg_pyomo.solvers.nlp import Instance
from tlqg_pyomo.solvers.process import handling
from tlqg_pyomo.solvers.table import Outcome

_FEW_SPARE_ROWS = 0.15  # a share of the rows that is not worth setting IPOPT up again
_KEPT = 4  # set-ups: a first plan, its further starts and its replans differ in their options
_QUIET = {"print_level": 0, "sb": "yes", "option_file_name": ""}  # "": do not read ./ipopt.opt
_CASADI = {"print_time": False, "show_eval_warnings": False}
_CASADI |= {"no_nlp_grad": True, "calc_lam_p": False}
_STATUS = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",  # like every other result, it is verified afterwards
    "Search_Direction_Becomes_Too_Small": "solved",  # the limit of precision at UTM coordinates
    "Feasible_Point_Found": "solved",
    "Infeasible_Problem_Detected": "infeasible",
    "Maximum_Iterations_Exceeded": "iteration limit",
    "Maximum_CpuTime_Exceeded": "time limit",
    "Maximum_WallTime_Exceeded": "time limit",
}


def ended(name: str, iterations: int, **more: Term) -> Outcome:
    """The Outcome for IPOPT's `name` for how a solve ended, which POUNCE uses too."""
    return Outcome(_STATUS.get(name, "failed"), name.replace("_", " ").lower(), iterations, **more)


def _ipopt(problem: Mapping[str, Term], options: Options, **more: ca.Function) -> ca.Function:
    return ca.nlpsol("ipopt", "ipopt", problem, _CASADI | more | {"ipopt": _QUIET | dict(options)})


def option_fault(name: str, value: float | str) -> str:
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

    def note(number: int, frame: None) -> None:
        afterwards.callback(signal.default_int_handler, number, frame)
        raise KeyboardInterrupt

    with contextlib.ExitStack() as afterwards, handling(note, signal.SIGINT):
        yield


class _Callback(ca.Callback):
    """A Python function as a CasADi one. It fills the last output, and any other stays unset."""

    def __init__(self, function: Function, sizes: Sequence[int], *outputs: ca.Sparsity) -> None:
        """`sizes` are those of CasADi's arguments. The second, its parameters, is not passed on."""
        super().__init__()
        self.function, self.outputs = function, outputs
        self.inputs = [ca.Sparsity.dense(size) for size in sizes]
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return self.inputs[i]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self.outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[memoryview], results: list[memoryview | None]) -> int:
        if results[-1] is not None and len(results[-1]):
            moves, _, *more = (np.frombuffer(argument or b"") for argument in arguments)
            with np.errstate(all="ignore"):
                np.frombuffer(results[-1])[:] = self.function(moves, *more)
        return 0


class Ipopt:
    """One compiled problem, with IPOPT set up for each recent choice of rows and options.

    IPOPT would factorise a row that has no bound like any other, so such rows are left out.
    """

    def __init__(self, compiled: Compiled, program: Program | None) -> None:
        self._problem, self._derivatives = compiled.problem, compiled.derivatives
        self._solvers: dict[object, ca.Function] = {}
        if program:
            self._call_back(program)

    def _call_back(self, program: Program) -> None:
        """State the problem by callbacks. CasADi does not keep those alive, so this object does."""
        (m, n), (rows, columns) = program.shape, program.jacobianstructure()
        order, dense = np.lexsort((rows, columns)), ca.Sparsity.dense
        pattern = ca.Sparsity.triplet(m, n, rows.tolist(), columns.tolist())
        self._f = _Callback(program.objective, (n, 0), dense(1))
        self._g = _Callback(program.constraints, (n, 0), dense(m))
        x, none = ca.MX.sym("moves", n), ca.DM(0, 1)
        self._problem = {"x": x, "f": self._f(x, none), "g": self._g(x, none)}
        self._derivatives = {
            "grad_f": _Callback(program.gradient, (n, 0), dense(1), dense(n)),
            "jac_g": _Callback(lambda at: program.jacobian(at)[order], (n, 0), dense(m), pattern),
        }
        if isinstance(program, SecantProgram):
            columns, rows = program.hessianstructure()  # CasADi wants the upper triangle
            self._derivatives["hess_lag"] = _Callback(
                lambda moves, weight, multipliers: program.hessian(moves, multipliers, weight[0]),
                (n, 0, 1, m),
                ca.Sparsity.triplet(n, n, rows.tolist(), columns.tolist()),
            )

    def __call__(self, instance: Instance, options: Options) -> Outcome:
        """Solve from moves of 0. The result is still scaled."""
        rows, on_rows = np.flatnonzero(instance.bounded), np.zeros(len(instance.rows))
        if len(rows) > (1 - _FEW_SPARE_ROWS) * len(on_rows):
            rows = np.arange(len(on_rows))
        inputs = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*instance.box.T, *instance.rows[rows].T)))
        if "p" in self._problem:
            inputs["p"] = instance.given
        if warm := instance.warm:
            inputs |= {"lam_x0": np.nan_to_num(warm.on_bounds), "lam_g0": warm.on_rows[rows]}
        solver = self._solver(rows.tolist(), options)
        with _interruptible(), contextlib.redirect_stderr(io.StringIO()):
            result = solver(**{name: ca.DM(values.tolist()) for name, values in inputs.items()})
        moves, on_box, on_rows[rows] = (result[k].full().ravel() for k in ("x", "lam_x", "lam_g"))
        stats, hessian = solver.stats(), self._derivatives.get("hess_lag")
        return ended(
            stats["return_status"],
            stats["iter_count"],
            infeasibility=stats.get("iterations", {}).get("inf_pr", []),
            moves=moves,
            multipliers=Multipliers(on_box, on_rows),
            counts=counts.from_statistics(stats, hessian.nnz_out(0) if hessian else 0),
        )

    def _solver(self, rows: list[int], options: Options) -> ca.Function:
        """IPOPT set up for these rows and options. The last few are cached, as that is slow."""
        if (key := (*rows, *sorted(options.items()))) not in self._solvers:
            if len(self._solvers) >= _KEPT:
                del self._solvers[next(iter(self._solvers))]
            problem, derivatives = self._problem, self._derivatives
            if len(rows) < problem["g"].numel():
                problem, derivatives = problem | {"g": problem["g"][rows, :]}, self._for_rows(rows)
            try:
                self._solvers[key] = _ipopt(problem, options, **derivatives)
            except RuntimeError:
                if fault := next(filter(None, map(option_fault, options, options.values())), ""):
                    raise ScenarioError(f"solver.options: {fault}") from None
                raise
        return self._solvers[key]

    def _for_rows(self, rows: list[int]) -> dict[str, ca.Function]:
        """The derivatives of the problem with only these rows. Nothing is differentiated again."""
        at = [self._problem["x"], self._problem.get("p", ca.MX.sym("none", 0))]
        fewer, m = dict(self._derivatives), len(rows)
        fewer["jac_g"] = ca.Function("jac_g", at, [ca.MX.zeros(m), fewer["jac_g"](*at)[1][rows, :]])
        if "hess_lag" in fewer:
            sigma, some = ca.MX.sym("sigma"), ca.MX.sym("lambda", m)
            placed = ca.Sparsity(self._problem["g"].numel(), 1, [0, m], rows)
            hessian = fewer["hess_lag"](*at, sigma, ca.densify(ca.sparsity_cast(some, placed)))
            fewer["hess_lag"] = ca.Function("hess_lag", [*at, sigma, some], [hessian])
        return fewer
