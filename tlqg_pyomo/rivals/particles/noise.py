"""How noisy the readings are at a state, as a convex quadratic about the reference.

The signal of offsets with second moment D is tr(D H' R^-1 H), and the noise is its reciprocal.
Where that is a convex quadratic already, as in a light-dark field, the model is exact.
"""

import casadi as ca
import numpy as np

from tlqg_pyomo.expressions.symbols import Batched, column, unknowns
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.rivals.particles.arrays import fill
from tlqg_pyomo.rivals.particles.program import ConvexProgram
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import convex_part


class RelativeNoise:
    """`ratio` (K, count) is the noise at dx for each D of a step, over that on the reference."""

    def __init__(
        self, program: ConvexProgram, scenario: Scenario, count: int, least: float, most: float
    ) -> None:
        """The signal is kept between `least` and `most`, smoothly."""
        (K, nx), self._noisiest = program.dx.shape, 1 / least
        x, time, D = map(unknowns, (nx, 1, nx * nx))
        signal = D @ scenario.system.when(*time).information(x).ravel()
        noise = column(1 / (signal + least) + 1 / most)
        sensed = np.flatnonzero(ca.which_depends(noise, column(x), 1, False))
        curvature, slope = ca.hessian(noise, column(x[sensed]))
        taylor = ca.vertcat(noise, slope, ca.vec(curvature))
        self._taylor = Batched([*map(column, (x, time, D))], taylor)
        self._sizes = program.x_size[sensed]

        dx, (j, k) = program.dx[:, None, sensed], np.triu_indices(len(sensed))
        self._slope = program.parameters("noise_slope", K, count, len(sensed))
        self._bend = program.parameters("noise_bend", K, count, len(j))
        self.ratio = 1 + (self._slope * dx).sum(-1) + (self._bend * dx[..., j] * dx[..., k]).sum(-1)

    def approximate(self, rest: Scenario, states: Array, D: Array) -> Array:
        """About `states`, for D (K, count, nx, nx). Returns the noise there, (K, count)."""
        batch, n, sizes = D.shape[:2], len(self._sizes), self._sizes
        found = self._taylor(states[1:, None], rest.times[:-1, None, None], D.reshape(*batch, -1))
        found[~np.isfinite(found).all(axis=-1)] = np.r_[self._noisiest, np.zeros(n + n * n)]
        noise, slope, bend = np.split(found, [1, 1 + n], axis=-1)
        slope = slope / noise * sizes
        bend = (bend / noise).reshape(*batch, n, n) * np.outer(sizes, sizes)
        least = slope[..., None] * slope[..., None, :] / 2  # which keeps it from falling below 0
        bend = least + convex_part(bend - least)
        fill(self._slope, slope)
        fill(self._bend, (bend * (1 - np.eye(n) / 2))[..., *np.triu_indices(n)])
        return noise[..., 0]
