"""Convex receding-horizon control in non-Gaussian belief space (Platt, 2013).

In a linear system the particles keep their offsets from the plan, whatever the controls. A reading
that is most likely for the plan lowers each one's log weight by half its signal. With a concave
signal, to leave them as little weight as possible is a convex program.
"""

from collections.abc import Iterator

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.symbols import column, unknowns
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.rivals.particles.arrays import fill
from tlqg_pyomo.rivals.particles.noise import RelativeNoise
from tlqg_pyomo.rivals.particles.program import ConvexProgram
from tlqg_pyomo.rivals.particles.receding import Receding
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_SAMPLES = 16
_SIGNAL = (1e-6, 20.0)  # beyond its upper bound, a single reading rules a particle out anyway
# Far particles are soon ruled out, and a few then stand for no belief at all. So they are drawn in
_NEAREST = 0.05  # towards the plan, by shares down to this


class _Program(ConvexProgram):
    def uncertainty(self, scenario: Scenario, guess: Trajectory) -> Term:
        """What each particle's offset would cost, times its weight against the plan's."""
        self._noise = RelativeNoise(self, scenario, _SAMPLES, *_SIGNAL)
        shape = self._noise.ratio.shape
        self._logs = self.variables("log_weight", *shape)
        self._signal = self.parameters("signal", *shape)  # offset' H' R^-1 H offset
        self._error = self.parameters("error", *shape)
        # 2 - noise is the tangent to 1 / noise. It is concave in dx, and never overrates a signal.
        # The cost rises with each log weight, so these equations do what convex inequalities
        # would, in a fraction of the iterations.
        lowered = self._signal * (2 - self._noise.ratio) / 2
        self.require("reweighting", 0, np.diff(self._logs, axis=0, prepend=0) + lowered, 0)
        return sum(error * pyo.exp(log) for error, log in zip(self._error.flat, self._logs.flat))

    def approximate(self, rest: Scenario, states: Array, offsets: Array, Wx: Array) -> None:
        offsets = offsets * np.geomspace(1, _NEAREST, _SAMPLES)[:, None]
        D = offsets[..., None] * offsets[..., None, :]
        signal = 1 / self._noise.approximate(rest, states, D)
        fill(self._signal, signal)
        fill(self._error, (D * Wx[:, None]).sum(axis=(2, 3)) / _SAMPLES)
        fill(self._logs, logs := -np.cumsum(signal, axis=0) / 2, logs[-1])


class ParticleRHC(Receding):
    program, samples = _Program, _SAMPLES
    weights = tuple(4.0**power for power in range(-1, 6))

    def objections(self, scenario: Scenario) -> Iterator[str]:
        yield from super().objections(scenario)
        x, u = unknowns(len(scenario.mean)), unknowns(len(scenario.control))
        system = scenario.system.when(*unknowns(1))
        slopes = {"the robot's motion": np.hstack(system.robot.linear(x, u)[1:3])}
        for sensor in system.sensors:
            slopes[f"the reading of {', '.join(sensor.readings)}"] = sensor.linearised(x)[1]
        for what, slope in slopes.items():
            if ca.depends_on(column(slope), column(np.r_[x, u])):
                yield f"it applies to linear systems only, and {what} is not linear"
