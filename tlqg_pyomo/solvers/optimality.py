"""The first-order conditions of optimality, checked without the solver and without its scaling.

Let f be the objective over the sum of its terms' magnitudes, W its own curvature in each variable,
and s the slack of each row and bound. The multipliers are those that minimise

    |grad f + J' lambda|^2 in the metric of W^-1,  plus  |s lambda|^2,

which are stationarity and complementarity. A constraint whose multiplier has the wrong sign is let
go. What remains gives a step that the linearised constraints allow, and the residual is the root of
the share of f that this step saves, under the curvature that the Lagrangian has along it. None of
this depends on the units or the origins of variables and rows.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tlqg_pyomo.execution.plan import OPTIMAL, Multipliers
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.solvers.embedded.program import Program
from tlqg_pyomo.solvers.nlp import Instance

_NOTHING = 1e-6  # of the objective at the guess: a floor, for an optimum that costs nothing
_PASSES = 5  # in each, the constraints that pull the wrong way are let go
_PULL = 1e-6  # the least equilibrated multiplier that is worth another pass
_LONGEST = 100.0  # how far the step may be stretched, where nothing curves or blocks it
_IDLE, _DEPENDENT = 1e-16, 1e-12  # on the equilibrated diagonal, for such variables and such rows


@np.errstate(all="ignore")
def first_order(program: Program, instance: Instance, moves: Array) -> tuple[float, Multipliers]:
    """The residual at `moves`, and the least-squares multipliers there, in IPOPT's scaled terms.

    `program` has begun the `instance`. The residual is at most 1, as it is where a derivative is
    not finite.
    """
    (m, n), at_first = program.shape, program.cost_sizes(0 * moves)[0]
    size, curvature = program.cost_sizes(moves)
    size = max(size, _NOTHING * at_first)

    def values(at: Array) -> Array:
        return np.r_[program.objective(at) / size, program.constraints(at), at]

    here, gradient = values(moves), program.gradient(moves) / size
    rows = sparse.csr_array((program.jacobian(moves), program.jacobianstructure()), (m, n))
    J = sparse.vstack([rows, sparse.eye_array(n)], "csr")  # a bound is one more row
    low, high = np.r_[instance.rows, instance.box].T
    held = (low == high) | np.r_[np.zeros(m, bool), program.nlp.discrete]
    side = np.where(held, 0, np.where(high - here[1:] < here[1:] - low, 1, -1))
    slack = np.where(held, 0, np.minimum(high - here[1:], here[1:] - low).clip(0))
    scale, tied = program.nlp.scale, m - len(program.nlp.rows)
    units = np.r_[1 / program.nlp.row_scale, np.ones(tied), scale]  # these undo the model's scaling
    kept, saving, multipliers = np.isfinite(slack), 0.0, np.zeros(m + n)
    if not np.isfinite(np.r_[here, gradient, J.data, curvature]).all():
        return 1.0, Multipliers(multipliers[m:], multipliers[:m])

    for _ in range(_PASSES):
        diagonal = np.r_[curvature / size, -(slack[kept] ** 2)]
        found, weight = _solved(J[kept], diagonal, -gradient, np.r_[1 / scale, units[kept]])
        step, multipliers = found[:n], np.zeros(m + n)
        multipliers[kept] = found[n:]
        # The share of its slack that each constraint loses in one step.
        closing = side * np.where(kept, multipliers * slack, J @ step / slack)
        stationary = -(gradient + multipliers @ J) @ step
        slope = stationary + ((multipliers[kept] * slack[kept]) ** 2).sum()
        trial = min(1.0, OPTIMAL**2 / slope)
        change = np.r_[1.0, multipliers] @ (values(moves + trial * step) - here)
        bend = np.fmax(2 * (change + trial * stationary) / trial**2, slope / _LONGEST)
        length = np.fmin(slope / bend, 1 / np.nanmax(closing, initial=1 / _LONGEST))
        saving = np.fmax(saving, length * slope - length**2 * bend / 2)
        wrong = side[kept] * found[n:] / weight[n:] < -_PULL
        if not wrong.any():
            break
        kept[kept] = ~wrong
    program.objective(moves)  # which leaves an external block at the answer
    multipliers *= size * (side * multipliers >= 0)
    return min(float(saving), 1.0) ** 0.5, Multipliers(multipliers[m:], multipliers[:m])


def _solved(
    J: sparse.csr_array, diagonal: Array, pull: Array, weight: Array
) -> tuple[Array, Array]:
    """The solution of (diag(diagonal) + [[0, J'], [J, 0]]) z = [pull, 0], and each entry's scale.

    The matrix is equilibrated by Ruiz's method, starting from the scales `weight`.
    """
    (m, n), entries = J.shape, J.tocoo()
    each, below = np.arange(n + m), n + entries.row
    i, j = np.r_[each, below, entries.col], np.r_[each, entries.col, below]
    data = np.r_[diagonal, entries.data, entries.data]
    for _ in range(8):
        largest = np.zeros(n + m)
        np.maximum.at(largest, i, np.abs(data) * weight[i] * weight[j])
        weight /= np.sqrt(np.where(largest > 0, largest, 1))
    data *= weight[i] * weight[j]
    data[each] += np.where(each < n, _IDLE, -_DEPENDENT)
    factors = splu(sparse.csc_array((data, (i, j))))
    return weight * factors.solve(weight * np.r_[pull, np.zeros(m)]), weight
