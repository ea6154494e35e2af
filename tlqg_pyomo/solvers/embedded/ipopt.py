"""The IPOPT of CasADi's wheel, on compiled functions or on callbacks."""

import contextlib
import io
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.program import Answer, Bounds, Program
from tlqg_pyomo.solvers.embedded.secant import SecantProgram

_FEW_SPARE_ROWS = 0.15  # a share of the rows that is not worth a new instance of IPOPT
_KEPT = 4  # instances: a first plan, its further starts and its replans differ in their options
_QUIET = {"print_level": 0, "sb": "yes", "option_file_name": ""}  # "": do not read ./ipopt.opt
_CASADI = {
    "print_time": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
}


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
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def note(*_: object) -> None:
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


class _Callback(ca.Callback):
    """A Python function as a CasADi one. It fills the last output, and any other stays unset."""

    def __init__(
        self, function: Callable[..., Array | float], sizes: Sequence[int], *outputs: ca.Sparsity
    ) -> None:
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


def _for_casadi(
    program: Program,
) -> tuple[dict[str, ca.MX], dict[str, ca.Function], list[ca.Callback]]:
    """The problem and the derivatives for `nlpsol`, and the callbacks, which must outlive both."""
    (m, n), (rows, columns) = program.shape, program.jacobianstructure()
    order, dense = np.lexsort((rows, columns)), ca.Sparsity.dense
    pattern = ca.Sparsity.triplet(m, n, rows.tolist(), columns.tolist())
    f, g, df, dg = callbacks = [
        _Callback(program.objective, (n, 0), dense(1)),
        _Callback(program.constraints, (n, 0), dense(m)),
        _Callback(program.gradient, (n, 0), dense(1), dense(n)),
        _Callback(lambda moves: program.jacobian(moves)[order], (n, 0), dense(m), pattern),
    ]
    derivatives = {"grad_f": df, "jac_g": dg}
    if isinstance(program, SecantProgram):
        columns, rows = program.hessianstructure()  # CasADi wants the upper triangle
        derivatives["hess_lag"] = _Callback(
            lambda moves, weight, multipliers: program.hessian(moves, multipliers, weight[0]),
            (n, 0, 1, m),
            ca.Sparsity.triplet(n, n, rows.tolist(), columns.tolist()),
        )
    x, none = ca.MX.sym("moves", n), ca.DM(0, 1)
    return {"x": x, "f": f(x, none), "g": g(x, none)}, derivatives, callbacks


def _with_rows(
    problem: Mapping[str, ca.MX], derivatives: Mapping[str, ca.Function], rows: Array
) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """The problem with only these of its rows. Nothing is differentiated again."""
    moves, given = problem["x"], problem.get("p", ca.MX.sym("none", 0))
    count, kept = problem["g"].numel(), rows.tolist()
    jacobian = derivatives["jac_g"](moves, given)[1][kept, :]
    fewer = {"jac_g": ca.Function("jac_g", [moves, given], [ca.MX.zeros(len(kept)), jacobian])}
    if "hess_lag" in derivatives:
        sigma, some = ca.MX.sym("sigma"), ca.MX.sym("lambda", len(kept))
        spread_out = ca.densify(ca.sparsity_cast(some, ca.Sparsity(count, 1, [0, len(kept)], kept)))
        hessian = derivatives["hess_lag"](moves, given, sigma, spread_out)
        fewer["hess_lag"] = ca.Function("hess_lag", [moves, given, sigma, some], [hessian])
    return {**problem, "g": problem["g"][kept, :]}, {**derivatives, **fewer}


class Ipopt:
    """One compiled problem, with an instance of IPOPT for each recent choice of rows and options.

    IPOPT would factorise a row that has no bound like any other, so such rows are left out.
    """

    def __init__(self, compiled: Compiled, program: Program | None) -> None:
        self._problem, self._derivatives = compiled.problem, compiled.derivatives
        if program:
            self._problem, self._derivatives, self._callbacks = _for_casadi(program)
        self._instances: dict[object, ca.Function] = {}

    def __call__(self, given: Array, bounds: Bounds, options: Options) -> Answer:
        """Solve from moves of 0. `given` is the guess, the parameters and the rows' shifts."""
        rows = np.flatnonzero(np.isfinite(bounds.rows).any(axis=1))
        if len(rows) > (1 - _FEW_SPARE_ROWS) * len(bounds.rows):
            rows = np.arange(len(bounds.rows))
        inputs = {"lbx": bounds.box[:, 0], "ubx": bounds.box[:, 1]}
        inputs |= {"lbg": bounds.rows[rows, 0], "ubg": bounds.rows[rows, 1]}
        inputs |= {"p": given} if "p" in self._problem else {}
        if bounds.multipliers:
            inputs |= {"lam_x0": bounds.multipliers[0], "lam_g0": bounds.multipliers[1][rows]}
        solver = self._instance(rows, options)
        with _interruptible(), contextlib.redirect_stderr(io.StringIO()):
            result = solver(**{name: ca.DM(values.tolist()) for name, values in inputs.items()})
        stats, on_rows = solver.stats(), np.zeros(len(bounds.rows))
        moves, on_box, on_rows[rows] = (result[k].full().ravel() for k in ("x", "lam_x", "lam_g"))
        history = stats.get("iterations", {}).get("inf_pr", [])
        hessian = self._derivatives.get("hess_lag")
        work = counts.from_statistics(stats, hessian.nnz_out(0) if hessian else 0)
        return Answer(
            moves, on_box, on_rows, stats["return_status"], stats["iter_count"], history, work
        )

    def _instance(self, rows: Array, options: Options) -> ca.Function:
        """IPOPT set up for these rows and options. The last few are cached, as that is slow."""
        if (key := (rows.tobytes(), *sorted(options.items()))) not in self._instances:
            if len(self._instances) >= _KEPT:
                del self._instances[next(iter(self._instances))]
            problem, derivatives = self._problem, self._derivatives
            if len(rows) < problem["g"].numel():
                problem, derivatives = _with_rows(problem, derivatives, rows)
            try:
                self._instances[key] = _ipopt(problem, options, **derivatives)
            except RuntimeError:
                if fault := next(filter(None, map(option_fault, options, options.values())), ""):
                    raise ScenarioError(f"solver.options: {fault}") from None
                raise
        return self._instances[key]
