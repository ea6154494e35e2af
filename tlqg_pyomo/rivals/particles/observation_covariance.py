"""Observation covariance reduction (Rafieisakhaei, Tamjidi, Chakravorty and Kumar, 2016).

The particles are carried along the plan without any filtering. The cost is the spread of their
predicted readings, weighted by how noisy those are where the plan takes them. It adds no variables.
"""

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.rivals.particles.noise import Bounds, RelativeNoise
from tlqg_pyomo.rivals.particles.program import ConvexProgram
from tlqg_pyomo.rivals.particles.receding import Receding
from tlqg_pyomo.rivals.particles.reference import fill, parameter
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_SIGNAL = Bounds(0.02, 1e4)  # in units of the usual one on the first guess


class _Spread:
    def __init__(self, program: ConvexProgram, scenario: Scenario, guess: Trajectory) -> None:
        m = program.model
        self._program, self._noise = program, RelativeNoise(m, scenario, program.x_size, 1)
        self._usual = np.nan_to_num(scenario.throughout.information(guess.states[1:])).mean(axis=0)
        m.spread = parameter(m.steps, doc="the particles' cost, times the reference's noise")
        m.uncertainty.set_value(sum(m.spread[t] * self._noise.of(t, 0) for t in m.steps))

    def fit(self, scenario: Scenario, states: Array, offsets: Array, Wx: Array) -> None:
        C = offsets.mT @ offsets / offsets.shape[1]
        usual = (C * self._usual).sum(axis=(1, 2), keepdims=True)
        shape = C / np.where(usual > 0, usual, 1)
        noise = self._noise.fit(scenario, states, shape[:, None], _SIGNAL)
        fill(self._program.model.spread, (C * Wx).sum(axis=(1, 2)) * noise[:, 0])


class ObservationCovariance(Receding):
    samples = 500
    weights = tuple(4.0**power for power in range(-4, 3))

    def term(self, program: ConvexProgram, guess: Trajectory) -> _Spread:
        return _Spread(program, self.scenario, guess)
