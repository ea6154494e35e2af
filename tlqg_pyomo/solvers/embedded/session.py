"""One compiled program in the solver that was made for it."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers.ampl.nl import Pattern
from tlqg_pyomo.solvers.embedded import pounce, secant
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.ipopt import Callbacks, Ipopt
from tlqg_pyomo.solvers.embedded.program import BlockProgram, Program, tied_outputs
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


class Cache:
    """The graphs that have lately been differentiated or written out. A copy of it starts empty."""

    def __init__(self) -> None:
        self.template, self.pattern = lru_cache(100)(Template), lru_cache(2000)(Pattern)

    def __reduce__(self) -> tuple[object, ...]:
        return Cache, ()


class Session:
    """A model's structure, compiled. Values and bounds are read afresh for each solve."""

    def __init__(self, nlp: Nlp, solver: Solver, cache: Cache, embedded: bool) -> None:
        """Unless the solver is `embedded`, first derivatives will do, to check its answer."""
        self.nlp, self.solver, self.cache, block = nlp, solver, cache, nlp.block
        curved = embedded and (block is None or secant.pays(block))
        self.warm_starts = curved or solver.warm_starts
        if block and not curved:
            inputs = set(map(id, block.inputs))
            nlp.scale[[id(v) not in inputs for v in nlp.variables]] *= _AUXILIARY_SCALE
        self._defaults = (_SECANT if curved else _QUASI_NEWTON) if block else {}
        self._kind = secant.SecantProgram if curved else BlockProgram
        self.compiled = Compiled(nlp, cache.template, curved)
        self.program, self._tied = Program(self.compiled), np.full(1, -1)
        self._solve: Callable[[Instance, Options], Outcome] = Ipopt(self.compiled)

    def begin(self, instance: Instance) -> Instance:
        """Make `program` ready for a solve's numbers. Returns them as the solver wants them."""
        if block := self.nlp.block:
            tied = tied_outputs(self.compiled, block, instance)
            if not np.array_equal(tied, self._tied):
                program = self._kind(self.compiled, block, tied)
                self.program, self._tied, self._solve = (
                    program,
                    tied,
                    partial(pounce.solve, program),
                )
                if self.solver.name != "pounce":
                    self._solve = Ipopt(Callbacks(program))
        return self.program.begin(instance)

    def run(self, instance: Instance, options: Options) -> Outcome:
        """Solve what `begin` returned, from moves of 0. The result is still scaled."""
        first = {"print_level": 5 if shows_log() else 0, **(WARM if instance.warm else {})}
        options = self.solver.translate({**first, **self._defaults, **options})
        began, block = time.perf_counter(), self.nlp.block
        with one_thread(len(block.scenario.mean) if block else 0):
            outcome = replace(self._solve(instance, options), seconds=time.perf_counter() - began)
        return self.program.finish(outcome)
