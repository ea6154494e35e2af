"""POUNCE on callbacks, through its Python `Problem` class."""

import numpy as np

from tlqg_pyomo.errors import ScenarioError, in_brief
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers import counts
from tlqg_pyomo.solvers.embedded.ipopt import ended
from tlqg_pyomo.solvers.embedded.program import BlockProgram
from tlqg_pyomo.solvers.embedded.secant import SecantProgram
from tlqg_pyomo.solvers.nlp import Instance
from tlqg_pyomo.solvers.table import Outcome


def solve(program: BlockProgram, instance: Instance, options: Options) -> Outcome:
    """Solve from moves of 0. The result is still scaled."""
    import pounce  # an extra

    (m, n), start = program.shape, {}
    problem = pounce.Problem(n, m, program, *instance.box.T.copy(), *instance.rows.T.copy())
    if warm := instance.warm:
        on_box = warm.on_bounds
        start = {"lagrange": warm.on_rows, "zl": np.fmax(-on_box, 0), "zu": np.fmax(on_box, 0)}
    try:
        for name, value in {"print_level": 0, **options}.items():
            problem.add_option(name, value)
        with np.errstate(all="ignore"):
            moves, info = problem.solve(np.zeros(n), **start)
    except RuntimeError as error:
        if "OPTION_INVALID" not in str(error):
            raise
        cause = f"solver.options: pounce refuses an option ({in_brief(error)})"
        raise ScenarioError(f"{cause}; check it against the solver's manual") from None
    nonzeros = len(program.hessianstructure()[0]) if isinstance(program, SecantProgram) else 0
    return ended(
        info["status_msg"],
        info["iter_count"],
        infeasibility=program.infeasibility,
        moves=moves,
        multipliers=Multipliers(info["mult_x_U"] - info["mult_x_L"], info["mult_g"]),
        counts=counts.from_statistics(info, nonzeros),
        version=f"POUNCE {pounce.__version__}",
    )
