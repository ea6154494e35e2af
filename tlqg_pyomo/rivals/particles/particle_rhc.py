"""Convex receding-horizon control in non-Gaussian belief space (Platt, 2013).

In a linear system the particles keep their offsets from the plan, whatever the controls. A reading
that is most likely for the plan lowers each one's log weight by half its signal. With a concave
signal, to leave them as little weight as possible is a convex program.
"""

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.symbols import column, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array, Term
from tlqg_pyomo.rivals.conditions import refuse_lidar
from tlqg_pyomo.rivals.particles.noise import Bounds, RelativeNoise
from tlqg_pyomo.rivals.particles.program import ConvexProgram
from tlqg_pyomo.rivals.particles.receding import Receding
from tlqg_pyomo.rivals.particles.reference import fill, parameter
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_SIGNAL = Bounds(1e-6, 20.0)  # beyond the upper one, a single reading rules a particle out anyway
# Far particles are soon ruled out, and a few then stand for no belief at all. So they are drawn in
_NEAREST = 0.05  # towards the plan, by shares down to this


def _check_linear(scenario: Scenario) -> None:
    refuse_lidar(scenario)
    robot = scenario.robot
    x, u = unknowns(len(robot.states)), unknowns(len(robot.controls))
    _, A, B, _ = robot.when(unknowns(len(CONTEXT))).linear(x, u)
    linear = {"the robot's motion": not ca.depends_on(column(np.c_[A, B]), column(np.r_[x, u]))}
    for sensor in scenario.system.sensors:
        linear[f"the reading of {', '.join(sensor.readings)}"] = sensor.is_linear
    for what, holds in linear.items():
        if not holds:
            raise PlanningError(f"it applies to linear systems only, and {what} is not linear")


class _Weights:
    def __init__(self, program: ConvexProgram, scenario: Scenario, count: int) -> None:
        m, samples = program.model, range(count)
        self._program, self._noise = program, RelativeNoise(m, scenario, program.x_size, count)
        m.log_weight = pyo.Var(m.steps, samples, doc="of each particle, against the plan's")
        m.signal = parameter(m.steps, samples, doc="offset' H' R^-1 H offset, on the reference")
        m.error = parameter(m.steps, samples, doc="what the particle's offset would cost")

        # 2 - noise is the tangent to 1 / noise. It is concave in dx, and never overrates a signal.
        # The cost rises with each log weight, so these equations do what convex inequalities
        # would, in a fraction of the iterations.
        @m.Constraint(m.steps, samples, doc="a reading lowers a log weight by half its signal")
        def reweighting(m: pyo.ConcreteModel, t: int, i: int) -> Term:
            before, signal = m.log_weight[t - 1, i] if t > 1 else 0, 2 - self._noise.of(t, i)
            return m.log_weight[t, i] == before - m.signal[t, i] * signal / 2

        m.uncertainty.set_value(sum(m.error[i] * pyo.exp(m.log_weight[i]) for i in m.error))

    def fit(self, scenario: Scenario, states: Array, offsets: Array, Wx: Array) -> None:
        offsets = offsets * np.geomspace(1, _NEAREST, offsets.shape[1])[:, None]
        m, D = self._program.model, offsets[..., None] * offsets[..., None, :]
        signal = 1 / self._noise.fit(scenario, states, D, _SIGNAL)
        errors = (D * Wx[:, None]).sum(axis=(2, 3)) / D.shape[1]
        fill(m.signal, signal)
        fill(m.error, errors)
        fill(m.log_weight, logs := -np.cumsum(signal, axis=0) / 2, logs[-1])


class ParticleRHC(Receding):
    samples = 16
    weights = tuple(4.0**power for power in range(-1, 6))

    def __init__(self, scenario: Scenario) -> None:
        _check_linear(scenario)
        super().__init__(scenario)

    def term(self, program: ConvexProgram, guess: Trajectory) -> _Weights:
        return _Weights(program, self.scenario, self.samples)
