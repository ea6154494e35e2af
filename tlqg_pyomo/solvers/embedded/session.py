"""One compiled program in the solver that was made for it."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers.embedded import pounce, secant
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.ipopt import Callbacks, Ipopt
from tlqg_pyomo.solvers.embedded.program import Program, tied_outputs
from tlqg_pyomo.solvers.embedded.templates import Template
from tlqg_pyomo.solvers.nlp import Instance, Nlp
from tlqg_pyomo.solvers.table import WARM, Outcome, Solver, shows_log
from tlqg_pyomo.system.algebra import one_thread

_AUXILIARY_SCALE = 6  # a quasi-Newton method expects curvature, and auxiliary variables have little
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


class Session:
    """A model's structure, compiled. Values and bounds are read afresh for each solve."""

    def __init__(self, nlp: Nlp, solver: Solver, template: Callable[..., Template]) -> None:
        self.nlp, self._solver, block = nlp, solver, nlp.block
        self.warm_starts = curved = block is None or secant.pays(block)
        if block and not curved:
            inputs = set(map(id, block.inputs))
            nlp.scale[[id(v) not in inputs for v in nlp.variables]] *= _AUXILIARY_SCALE
        self._defaults = (_SECANT if curved else _QUASI_NEWTON) if block else {}
        self._kind = secant.SecantProgram if curved else Program
        self.compiled = Compiled(nlp, template, curved)
        self._program: Program | None = None
        self._solve: Callable[[Instance, Options], Outcome] = Ipopt(self.compiled)

    def run(self, instance: Instance, options: Options) -> Outcome:
        """Solve from moves of 0. The result is still scaled."""
        if program := self._program_for(instance):
            instance = program.begin(instance)
        first = {"print_level": 5 if shows_log() else 0, **(WARM if instance.warm else {})}
        options = self._solver.translate({**first, **self._defaults, **options})
        began = time.perf_counter()
        with one_thread(len(program.block.scenario.mean) if program else 0):
            outcome = replace(self._solve(instance, options), seconds=time.perf_counter() - began)
        return program.finish(outcome) if program else outcome

    def _program_for(self, instance: Instance) -> Program | None:
        """With an external block: the program for the rows that are on, ready in the solver."""
        if (block := self.nlp.block) is None:
            return None
        tied = tied_outputs(self.compiled, block, instance)
        if self._program is None or not np.array_equal(tied, self._program.tied):
            self._program = program = self._kind(self.compiled, block, tied)
            by_pounce = self._solver.name == "pounce"
            self._solve = partial(pounce.solve, program) if by_pounce else Ipopt(Callbacks(program))
        return self._program
