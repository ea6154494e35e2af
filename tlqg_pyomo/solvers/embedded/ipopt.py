"""The IPOPT of CasADi's wheel, on compiled functions or on callbacks."""

import contextlib
import functools
import io
import re
import signal
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import casadi as ca
import numpy as np

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.expressions.operators import Function
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.ampl.process import handling
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.program import BlockProgram
from tlqg_pyomo.solvers.embedded.secant import SecantProgram
from tlqg_pyomo.solvers.nlp import Instance
from tlqg_pyomo.solvers.table import Outcome

Parts = Mapping[str, Term]  # of a problem, under CasADi's names for them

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


def _ipopt(problem: Parts, derivatives: Parts, /, **options: float | str) -> ca.Function:
    return ca.nlpsol(
        "ipopt", "ipopt", problem, {**_CASADI, **derivatives, "ipopt": _QUIET | options}
    )


def option_fault(name: str, value: float | str) -> str:
    """Why IPOPT will not take this option; empty if it will."""
    x = ca.SX.sym("x")
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            solver = _ipopt({"x": x, "f": x**2}, {}, **{name: value})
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


class Callbacks:
    """A `BlockProgram` in the form of a `Compiled`. CasADi does not keep its callbacks alive."""

    def __init__(self, program: BlockProgram) -> None:
        (m, n), (rows, columns) = program.shape, program.jacobianstructure()
        order, dense = np.lexsort((rows, columns)), ca.Sparsity.dense
        pattern = ca.Sparsity.triplet(m, n, rows.tolist(), columns.tolist())
        self._f = _Callback(program.objective, (n, 0), dense(1))
        self._g = _Callback(program.constraints, (n, 0), dense(m))
        x, none = ca.MX.sym("moves", n), ca.DM(0, 1)
        self.problem = {"x": x, "f": self._f(x, none), "g": self._g(x, none)}
        self.derivatives = {
            "grad_f": _Callback(program.gradient, (n, 0), dense(1), dense(n)),
            "jac_g": _Callback(lambda at: program.jacobian(at)[order], (n, 0), dense(m), pattern),
        }
        if isinstance(program, SecantProgram):
            columns, rows = program.hessianstructure()  # CasADi wants the upper triangle
            self.derivatives["hess_lag"] = _Callback(
                lambda moves, weight, multipliers: program.hessian(moves, multipliers, weight[0]),
                (n, 0, 1, m),
                ca.Sparsity.triplet(n, n, rows.tolist(), columns.tolist()),
            )


class Ipopt:
    """One problem, with IPOPT set up for each recent choice of options, since that is slow."""

    def __init__(self, stated: Compiled | Callbacks) -> None:
        set_up = functools.partial(_ipopt, stated.problem, stated.derivatives)
        self._stated, self._set_up = stated, functools.lru_cache(_KEPT)(set_up)

    def __call__(self, instance: Instance, options: Options) -> Outcome:
        """Solve from moves of 0. The result is still scaled."""
        inputs = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*instance.box.T, *instance.rows.T)))
        if "p" in self._stated.problem:
            inputs["p"] = instance.given
        if warm := instance.warm:
            inputs |= {"lam_x0": warm.on_bounds, "lam_g0": warm.on_rows}
        solver = self._set_up(**options)
        with _interruptible(), contextlib.redirect_stderr(io.StringIO()):
            result = solver(**{name: ca.DM(values.tolist()) for name, values in inputs.items()})
        moves, on_box, on_rows = (result[k].full().ravel() for k in ("x", "lam_x", "lam_g"))
        stats, hessian = solver.stats(), self._stated.derivatives.get("hess_lag")
        return ended(
            stats["return_status"],
            stats["iter_count"],
            infeasibility=stats.get("iterations", {}).get("inf_pr", []),
            moves=moves,
            multipliers=Multipliers(on_box, on_rows * instance.bounded),
            counts=counts.from_statistics(stats, hessian.nnz_out(0) if hessian else 0),
            version=_version(),
        )


@functools.cache
def _version() -> str:
    """CasADi's headers state the version of its IPOPT."""
    headers = Path(ca.__file__).parent.glob("include/*/IpoptConfig.h")
    stated = re.search(r'IPOPT_VERSION "(.+)"', "".join(file.read_text() for file in headers))
    return f"Ipopt {stated[1] + ' ' if stated else ''}in CasADi {ca.__version__}"
