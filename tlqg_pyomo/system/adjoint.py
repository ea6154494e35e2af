"""The Riccati recursion along a path, and its derivatives by one backward pass: O(K n^3) each.

With J = H' R^-1 H:   prior = A P A' + G G',   E = (I + prior J)^-1,   next P = E prior.
No covariance is inverted, so singular ones are fine.
"""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.jacobians import DifferentiatedTape
from tlqg_pyomo.expressions.symbols import parameter, parameters_in, record, unknowns
from tlqg_pyomo.expressions.tape import CONTEXT, Array
from tlqg_pyomo.system.algebra import solve
from tlqg_pyomo.system.feedback import ClosedLoop, Feedback
from tlqg_pyomo.system.kalman import riccati
from tlqg_pyomo.system.sensor import PullBack
from tlqg_pyomo.system.system import System

_MOST_AT_ONCE = 4_000_000  # numbers in one array of a backward pass, which bounds its memory


@dataclass(frozen=True, eq=False)
class Pass:
    """The result of a forward pass over K steps, with all that the backward pass needs."""

    covariances: Array  # (K + 1, nx, nx)
    moves: Array  # (K, nx + nu + 2): the state, control and context at which f was linearised
    A: Array
    G: Array
    priors: Array
    J: Array
    sensed: list[PullBack]  # for each sensor, the reverse derivative of its information
    loop: ClosedLoop | None


class _SymbolicSlopes:
    """The default `Slopes` of a sensor, found by differentiating its symbolic H' R^-1 H."""

    def __init__(self, alone: System, parameters: Array) -> None:
        """For a system with that sensor alone. Its states will be followed by `parameters`."""
        nx = len(alone.robot.states)
        x, context = unknowns(nx), unknowns(len(CONTEXT) + alone.coefficients)
        J = alone.when(*context).information(x)
        self._tape = DifferentiatedTape(record([x, parameters, context], [J]))
        self.reads = self._tape.reads[self._tape.reads < nx + len(parameters)]
        self._context = len(context)

    def add_information(self, J: Array, states: Array, contexts: Array) -> PullBack:
        contexts = np.pad(contexts, [(0, 0), (0, self._context - contexts.shape[1])])
        tape, inputs, nx = self._tape, np.hstack([states, contexts]), states.shape[1]
        J += tape(inputs)[0]

        def pull_back(by_J: Array, by_x: Array) -> None:
            by_x += tape.pull_back(inputs, by_J)[..., :nx]

        return pull_back


class Riccati:
    """The recursion of one system. Making it differentiates the formulas, so keep it for reuse.

    If the formulas read symbolic `parameters`, those count as further columns of the states, both
    in the states that the passes take and in the derivatives that they give.
    """

    def __init__(self, system: System) -> None:
        self.system, self.nx, self.nu = system, len(system.robot.states), len(system.robot.controls)
        self.parameters = parameters_in(system.robot, *system.sensors)
        symbols = np.array([parameter(*pair) for pair in self.parameters.items()], object)
        linear, self._width = system.robot.linear, self.nx + len(symbols)
        if len(symbols):
            x, u, context = map(unknowns, (self.nx, self.nu, len(CONTEXT)))
            linear = record([x, symbols, u, context], linear.when(context)(x, u))
        self._motion = DifferentiatedTape(linear, skipped=1)  # A, B and G
        self._sensors = [
            s.slopes() or _SymbolicSlopes(system.only([s]), symbols) for s in system.sensors
        ]

    def reads(self) -> tuple[Array, Array]:
        """Two masks of what P[t] depends on directly: over (x[t-1], u[t-1]), and over x[t]."""
        sensed = np.zeros(self._width, bool)
        for sensor in self._sensors:
            sensed[sensor.reads] = True
        return np.isin(np.arange(self._width + self.nu), self._motion.reads), sensed

    def forward(
        self,
        states: Array,
        controls: Array,
        contexts: Array,
        covariance: Array,
        feedback: Feedback | None = None,
    ) -> Pass:
        """The covariances from `covariance` on, along states (K + 1, nx) and controls (K, nu).

        Row t of `contexts` holds the arguments of `System.when` for step t. With `feedback`, the
        pass also gives the spread of the true state.
        """
        moves = np.hstack([states[:-1], controls, contexts[:, : len(CONTEXT)]])
        A, B, G = self._motion(moves)
        J = np.zeros(A.shape)
        sensed = [
            sensor.add_information(J, states[1:], own)
            for sensor, own in zip(self._sensors, self.system.sensor_contexts(contexts))
        ]
        priors, P = riccati(A, G, covariance, J)
        with np.errstate(all="ignore"):
            loop = feedback.close(A, B, P, priors) if feedback else None
        return Pass(P, moves, A, G, priors, J, sensed, loop)

    def backward(
        self, forward: Pass, seeds: Array, by_spread: Array | None = None
    ) -> tuple[Array, Array]:
        """Derivatives (m, K + 1, nx) in x and (m, K, nu) in u of m functions of the covariances.

        `seeds` (m, K, nx, nx) holds their symmetric derivatives in P[1] to P[K].
        `by_spread` holds those in the spread of the true state. Both are overwritten. Here and
        below, `by_A` means the derivatives of the m functions in A.
        """
        A, P, nx = forward.A, forward.covariances, self.nx
        E = solve(np.eye(nx) + forward.priors @ forward.J, np.broadcast_to(np.eye(nx), A.shape))
        onward, adjoint, loop = E @ A, seeds, forward.loop if by_spread is not None else None
        if loop and by_spread is not None:
            for t in range(len(A) - 1, 0, -1):
                handed = loop.F[t].T @ by_spread[:, t] @ loop.F[t]
                by_spread[:, t - 1] += handed
                adjoint[:, t - 1] += A[t].T @ by_spread[:, t, :nx, :nx] @ A[t] - handed[:, :nx, :nx]
        for t in range(len(A) - 1, 0, -1):
            adjoint[:, t - 1] += onward[t].T @ adjoint[:, t] @ onward[t]
        width = self._width
        by_x, by_u = np.zeros((len(seeds), len(P), width)), np.zeros((len(seeds), len(A), self.nu))
        if len(self._motion.reads):
            by_prior, by_A = E.mT @ adjoint @ E, 0.0
            by_B = np.zeros((*by_u.shape[:2], nx, self.nu))
            if loop and by_spread is not None:
                by_F = 2 * by_spread[..., :nx, :] @ (loop.F @ loop.belief[:-1])
                by_prior += by_spread[..., :nx, :nx]
                by_A, by_B = by_F[..., :nx], -by_F @ loop.gains.mT
            by_A, by_G = by_A + 2 * by_prior @ (A @ P[:-1]), 2 * by_prior @ forward.G
            pulled = self._motion.pull_back(forward.moves, by_A, by_B, by_G)
            by_x[:, :-1], by_u = pulled[..., :width], pulled[..., width : width + self.nu]
        by_J = -P[1:] @ adjoint @ P[1:]
        for pull_back in forward.sensed:
            pull_back(by_J, by_x[:, 1:])
        return by_x, by_u

    def at_once(self, steps: int) -> int:
        """How many functions one backward pass over so many steps can take within its memory."""
        return max(1, _MOST_AT_ONCE // (steps * self.nx**2))
