"""A Hessian for a program with an external block: exact for the algebra, and SR1 for the block.

The block's part is dense, so this is for few inputs. There it takes a fraction of the iterations of
a limited-memory Hessian, which must also learn the curvature of obstacles and limits.
"""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.external import Recursion
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.program import BlockProgram, Slope
from tlqg_pyomo.solvers.embedded.templates import entries
from tlqg_pyomo.solvers.nlp import Instance
from tlqg_pyomo.solvers.table import Outcome

_FEW, _FEW_IF_CONSTRAINED = 130, 400  # inputs, up to which the dense factorisation pays
_LEAST_COSINE = 1e-2  # between a step and its error: below this, an update would be huge


def pays(block: Recursion) -> bool:
    """Whether the block has few enough inputs for a dense SR1 Hessian to beat limited memory.

    It may have more in a model with further variables, as there are among obstacles.
    """
    model = block.inputs[0].model()
    count = sum(map(len, model.component_objects(pyo.Var)))
    constrained = count > len(model.x) + len(model.u) + len(model.steps)
    return len(block.curved_in()) <= (_FEW_IF_CONSTRAINED if constrained else _FEW)


class SecantProgram(BlockProgram):
    """A `BlockProgram` with a Hessian, whose part for the block is learnt during the solve."""

    def __init__(self, compiled: Compiled, block: Recursion, tied: Array) -> None:
        super().__init__(compiled, block, tied)
        self._exact, n, place = compiled.derivatives["hess_lag"], self.shape[1], compiled.nlp.place
        self._at = at = np.sort([place[id(v)] for v in block.curved_in()]).astype(int)
        self._triangle = i, j = np.triu_indices(len(at))
        rows, columns = entries(self._exact.sparsity_out(0))
        flat = np.r_[columns, at[j]] * n + np.r_[rows, at[i]]
        self._entries, self._adds_to = np.unique(flat, return_inverse=True)

    def begin(self, instance: Instance) -> Instance:
        """A warm start also brings what a solve of much the same problem has learnt."""
        instance, self.curvature = super().begin(instance), np.zeros((len(self._at),) * 2)
        self._last: tuple[Array, Slope] | None = None
        learnt = warm.curvature if (warm := instance.warm) else None
        if learnt is not None and learnt.shape == self.curvature.shape:
            self.curvature += learnt
        return instance

    def finish(self, outcome: Outcome) -> Outcome:
        assert outcome.multipliers
        learnt = replace(outcome.multipliers, curvature=self.curvature)
        return replace(super().finish(outcome), multipliers=learnt)

    def hessianstructure(self) -> tuple[Array, Array]:
        """The lower triangle, row by row."""
        return np.divmod(self._entries, self.shape[1])

    def hessian(self, moves: Array, multipliers: Array, weight: float) -> Array:
        slope, at = self.slope(moves), self._at
        if self._last and weight:  # without weight it is a restoration, with other multipliers
            before, slope_before = self._last
            change = slope(weight, multipliers) - slope_before(weight, multipliers)
            miss = change[at] - self.curvature @ (step := (moves - before)[at])
            if abs(miss @ step) > _LEAST_COSINE * np.linalg.norm(miss) * np.linalg.norm(step):
                self.curvature += np.outer(miss, miss) / (miss @ step)
        self._last = moves.copy(), slope
        exact = self.algebra(self._exact, moves, np.array([weight]), multipliers[: self._own])
        learnt = self.curvature[self._triangle] if weight else np.zeros(len(self._triangle[0]))
        return np.bincount(self._adds_to, np.r_[exact, learnt], len(self._entries))
