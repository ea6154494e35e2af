"""How noisy the readings are at a state, as a convex quadratic about the reference.

The signal of offsets with second moment D is tr(D H' R^-1 H), and the noise is its reciprocal.
Where that is a convex quadratic already, as in a light-dark field, the model is exact.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.symbols import Batched, column, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Term
from tlqg_pyomo.rivals.particles.reference import fill, parameter
from tlqg_pyomo.rivals.requirements import contexts
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import convex_part


class Bounds(NamedTuple):
    """What the signal is kept between, smoothly."""

    least: float
    most: float


class RelativeNoise:
    """`of(t, i)` is the noise at dx[t] for the i-th D of that step, over that on the reference."""

    def __init__(
        self, model: pyo.ConcreteModel, scenario: Scenario, sizes: Array, count: int
    ) -> None:
        self._model, nx = model, len(sizes)
        x, context, D, ends = map(unknowns, (nx, len(CONTEXT), nx * nx, 2))
        signal = D @ scenario.system.when(*context).information(x).ravel()
        noise = column(1 / (signal + ends[0]) + 1 / ends[1])
        self._sensed = np.flatnonzero(ca.which_depends(noise, column(x), 1, False))
        curvature, slope = ca.hessian(noise, column(x[self._sensed]))
        inputs = [*map(column, (x, context, D, ends))]
        self._taylor = Batched(inputs, ca.vertcat(noise, slope, ca.vec(curvature)))
        self._sizes, sensed = sizes[self._sensed], self._sensed.tolist()
        self._pairs = list(combinations_with_replacement(sensed, 2))
        model.noise_slope = parameter(model.steps, range(count), sensed, doc="of the noise, in dx")
        pairs = range(len(self._pairs))
        model.noise_bend = parameter(model.steps, range(count), pairs, doc="for each pair of them")

    def of(self, t: int, i: int) -> Term:
        m, pairs = self._model, enumerate(self._pairs)
        linear = sum(m.noise_slope[t, i, j] * m.dx[t, j] for j in self._sensed.tolist())
        bent = sum(m.noise_bend[t, i, p] * m.dx[t, j] * m.dx[t, k] for p, (j, k) in pairs)
        return 1 + linear + bent

    def fit(self, scenario: Scenario, states: Array, D: Array, bounds: Bounds) -> Array:
        """About `states`, for D (K, count, nx, nx). Returns the noise there, (K, count)."""
        batch, n, sizes = D.shape[:2], len(self._sensed), self._sizes
        at = states[1:, None], contexts(scenario)[:, None]
        found = self._taylor(*at, D.reshape(*batch, -1), np.array(bounds))
        found[~np.isfinite(found).all(axis=-1)] = np.r_[1 / bounds.least, np.zeros(n + n * n)]
        noise, slope, bend = np.split(found, [1, 1 + n], axis=-1)
        slope = slope / noise * sizes
        bend = (bend / noise).reshape(*batch, n, n) * np.outer(sizes, sizes)
        least = slope[..., None] * slope[..., None, :] / 2  # which keeps it from falling below 0
        bend = least + convex_part(bend - least)
        fill(self._model.noise_slope, slope)
        fill(self._model.noise_bend, (bend * (1 - np.eye(n) / 2))[..., *np.triu_indices(n)])
        return noise[..., 0]
