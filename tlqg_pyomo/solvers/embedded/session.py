"""One compiled program in the solver that was made for it."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.external import Recursion
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers.embedded import pounce, secant
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.ipopt import Ipopt
from tlqg_pyomo.solvers.embedded.program import Program, tied_outputs
from tlqg_pyomo.solvers.embedded.templates import Template
from tlqg_pyomo.solvers.nlp import CONTRADICTION, Instance, Nlp
from tlqg_pyomo.solvers.supported import check_continuous
from tlqg_pyomo.solvers.table import SOLVERS, WARM, Outcome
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

    def __init__(
        self, nlp: Nlp, block: Recursion | None, templates: dict[object, Template], solver: str
    ) -> None:
        check_continuous(nlp.discrete, "IPOPT")
        self.nlp, self._block, self._solver = nlp, block, SOLVERS[solver]
        self.outputs = len(block.outputs) if block else 0
        self._curved = block is None or secant.pays(block)
        if block and not self._curved:
            inputs = set(map(id, block.inputs))
            nlp.scale[[id(v) not in inputs for v in nlp.variables]] *= _AUXILIARY_SCALE
        self._defaults = (_SECANT if self._curved else _QUASI_NEWTON) if block else {}
        self.compiled = Compiled(nlp, templates, self._curved)
        self._program: Program | None = None
        self._solve: Callable[[Instance, Options], Outcome] = Ipopt(self.compiled, None)

    def run(
        self, model: pyo.ConcreteModel, active: set[int], options: Options, warm: Multipliers | None
    ) -> Outcome:
        """Solve from the model's values with the `active` rows, and load the result."""
        instance = self.nlp.instance(active, warm if self._curved else None)
        if instance.is_contradictory:
            return CONTRADICTION
        if program := self._program_for(instance):
            instance = program.begin(instance)
        first = WARM if instance.warm else {}
        options = self._solver.translate({**first, **self._defaults, **options})
        began = time.perf_counter()
        with one_thread(len(program.block.scenario.mean) if program else 0):
            outcome = replace(self._solve(instance, options), seconds=time.perf_counter() - began)
        outcome = self.nlp.load(model, instance, program.finish(outcome) if program else outcome)
        if program and outcome.moves is not None and np.isfinite(outcome.moves).all():
            program.block.load_outputs()
        return outcome

    def _program_for(self, instance: Instance) -> Program | None:
        """With an external block: the program for the rows that are on, ready in the solver."""
        if self._block is None:
            return None
        tied = tied_outputs(self.compiled, self._block, instance)
        if self._program is None or not np.array_equal(tied, self._program.tied):
            kind = secant.SecantProgram if self._curved else Program
            self._program = program = kind(self.compiled, self._block, tied)
            if self._solver.name == "pounce":
                self._solve = partial(pounce.solve, program)
            else:
                self._solve = Ipopt(self.compiled, program)
        return self._program
