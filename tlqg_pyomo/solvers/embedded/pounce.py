"""POUNCE on callbacks, through its Python `Problem` class."""

from types import SimpleNamespace

import numpy as np

from tlqg_pyomo.errors import ScenarioError, in_brief
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.embedded.program import Answer, Bounds, Program
from tlqg_pyomo.solvers.table import SOLVERS

_CALLBACKS: tuple[str, ...] = (
    "objective",
    "gradient",
    "constraints",
    "jacobian",
    "jacobianstructure",
)
_CALLBACKS += ("hessian", "hessianstructure")


class Pounce:
    """Solves a `Program` with POUNCE. It is called as `Ipopt` is."""

    def __init__(self, program: Program) -> None:
        self._program = program

    def __call__(self, given: Array, bounds: Bounds, options: Options) -> Answer:
        try:
            import pounce  # an extra
        except ImportError:
            raise ScenarioError(
                "solver: the condensed formulation needs pounce's Python package, and not only "
                f"its executable; {SOLVERS['pounce'].remedy}"
            ) from None
        (m, n), history = self._program.shape, []

        def intermediate(inf_pr: float, **_: float) -> bool:
            history.append(inf_pr)
            return True

        callbacks = {
            name: getattr(self._program, name)
            for name in _CALLBACKS
            if hasattr(self._program, name)
        }
        problem = pounce.Problem(
            n,
            m,
            SimpleNamespace(**callbacks, intermediate=intermediate),
            *bounds.box.T.copy(),
            *bounds.rows.T.copy(),
        )
        warm = {}
        if bounds.multipliers:
            on_box, on_rows = bounds.multipliers
            warm = {"lagrange": on_rows, "zl": np.maximum(-on_box, 0), "zu": np.maximum(on_box, 0)}
        try:
            for name, value in {"print_level": 0, **options}.items():
                problem.add_option(name, value)
            with np.errstate(all="ignore"):
                moves, info = problem.solve(np.zeros(n), **warm)
        except RuntimeError as error:
            if "OPTION_INVALID" not in str(error):
                raise
            raise ScenarioError(
                f"solver.options: pounce refuses an option ({in_brief(error)}); check it against "
                "the solver's manual"
            ) from None
        on_box = info["mult_x_U"] - info["mult_x_L"]
        hessian = callbacks.get("hessianstructure")
        work = counts.from_statistics(info, len(hessian()[0]) if hessian else 0)
        return Answer(
            moves, on_box, info["mult_g"], info["status_msg"], info["iter_count"], history, work
        )
