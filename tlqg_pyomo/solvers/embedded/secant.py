"""A Hessian for a program with an external block: exact for the algebra, and SR1 for the block.

The block's part is dense, so this is for few inputs. There it takes a fraction of the iterations of
a limited-memory Hessian, which must also learn the curvature of obstacles and limits.
"""

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.external import Recursion
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.program import Program, Slope, direct

_FEW, _FEW_IF_CONSTRAINED = 130, 400  # inputs, up to which the dense factorisation pays
_LEAST_COSINE = 1e-2  # between a step and its error: below this, an update would be huge


def pays(block: Recursion, constrained: bool) -> bool:
    """Whether the block has few enough inputs for a dense SR1 Hessian to beat limited memory.

    `constrained` says that the model has further variables, as it does among obstacles.
    """
    return len(block.curved_in()) <= (_FEW_IF_CONSTRAINED if constrained else _FEW)


class SecantProgram(Program):
    """A `Program` with a Hessian, whose part for the block is learnt during the solve."""

    def __init__(self, compiled: Compiled, block: Recursion, tied: Array) -> None:
        super().__init__(compiled, block, tied)
        function, n = compiled.derivatives["hess_lag"], self.shape[1]
        self._exact = direct(function)
        self._at = at = np.sort([compiled.place[id(v)] for v in block.curved_in()]).astype(int)
        self._triangle = i, j = np.triu_indices(len(at))
        rows, columns = np.array(function.sparsity_out(0).get_triplet(), int).reshape(2, -1)
        self._entries, self._adds_to = np.unique(
            np.r_[columns, at[j]] * n + np.r_[rows, at[i]], return_inverse=True
        )

    def start(self, given: Array) -> None:
        self.curvature = np.zeros((len(self._at),) * 2)
        self._last: tuple[Array, Slope] | None = None
        super().start(given)

    def resume(self, curvature: Array | None) -> None:
        """After `start`: begin with what a solve of much the same problem has learnt."""
        if curvature is not None and curvature.shape == self.curvature.shape:
            self.curvature = curvature.copy()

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
        own = np.array(multipliers[: len(self.compiled.rows)])
        exact = self._exact(self.whole(moves), self.given, np.array([float(weight)]), own)
        learnt = self.curvature[self._triangle] * bool(weight)
        return np.bincount(self._adds_to, np.r_[exact, learnt], len(self._entries))
