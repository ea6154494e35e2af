"""Observation covariance reduction (Rafieisakhaei, Tamjidi, Chakravorty and Kumar, 2016).

The particles are carried along the plan without any filtering. The cost is the spread of their
predicted readings, weighted by how noisy those are where the plan takes them. It adds no variables.
"""

import numpy as np

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.rivals.particles.arrays import fill
from tlqg_pyomo.rivals.particles.noise import RelativeNoise
from tlqg_pyomo.rivals.particles.program import ConvexProgram
from tlqg_pyomo.rivals.particles.receding import Receding
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_SIGNAL = (0.02, 1e4)  # its bounds, in units of the usual one on the first guess


class _Program(ConvexProgram):
    def uncertainty(self, scenario: Scenario, guess: Trajectory) -> Term:
        self._noise = RelativeNoise(self, scenario, 1, *_SIGNAL)
        self._usual = np.nan_to_num(scenario.throughout.information(guess.states[1:])).mean(axis=0)
        self._spread = self.parameters("spread", scenario.horizon)  # their cost on the reference
        return self._spread @ self._noise.ratio[:, 0]

    def approximate(self, rest: Scenario, states: Array, offsets: Array, Wx: Array) -> None:
        C = offsets.mT @ offsets / offsets.shape[1]
        usual = (C * self._usual).sum(axis=(1, 2), keepdims=True)
        noise = self._noise.approximate(rest, states, (C / np.where(usual > 0, usual, 1))[:, None])
        fill(self._spread, (C * Wx).sum(axis=(1, 2)) * noise[:, 0])


class ObservationCovariance(Receding):
    program, samples = _Program, 500
    weights = tuple(4.0**power for power in range(-4, 3))
