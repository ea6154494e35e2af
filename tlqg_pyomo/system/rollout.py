"""The nominal belief trajectory of a control sequence, in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo.expressions.tape import STEEPEST, Array
from tlqg_pyomo.system.feedback import padded, propagated
from tlqg_pyomo.system.kalman import riccati
from tlqg_pyomo.system.system import System


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A nominal path of K steps, with the Kalman filter's covariances along it.

    Row t of `controls`, `A`, `B` and `priors` belongs to the step from state t to state t + 1.
    `along` also makes batches, whose arrays have a leading axis. Index one to get its members.
    """

    controls: Array  # (K, nu)
    states: Array  # (K + 1, nx)
    covariances: Array  # (K + 1, nx, nx), after the reading
    priors: Array  # (K, nx, nx), before it
    A: Array  # (K, nx, nx)
    B: Array  # (K, nx, nu)
    times: Array  # (K + 1,)

    def __repr__(self) -> str:
        return f"<Trajectory: {len(self.controls)} steps of {self.states.shape[-1]} states>"

    def __getitem__(self, i: int) -> "Trajectory":
        arrays = self.controls, self.states, self.covariances, self.priors, self.A, self.B
        return Trajectory(*(array[i] for array in arrays), times=self.times)  # type: ignore[misc]

    @property
    def finite(self) -> bool:
        """Whether every formula has a value and a derivative along the whole path."""
        bounded = all((np.abs(jacobian) < STEEPEST).all() for jacobian in (self.A, self.B))
        return bounded and all(np.isfinite(a).all() for a in (self.states, self.covariances))


def along(
    system: System, states: Array, controls: Array, covariance: Array, fits: Array | None = None
) -> Trajectory:
    """The trajectory through given states (..., K + 1, nx), from the first one's `covariance`.

    The states need not follow from the controls (..., K, nu), as those of a first guess may not.
    `fits` (K, coefficients) are those of the sensors' surrogates, for each step.
    """
    times = system.times(controls.shape[-2])
    system = system.when(times[:-1], None, *(() if fits is None else fits.T))
    _, A, B, G = system.robot.linear(states[..., :-1, :], controls)
    priors, covariances = riccati(A, G, covariance, _information(system, states[..., 1:, :]))
    return Trajectory(controls, states, covariances, priors, A, B, times)


def _information(system: System, states: Array) -> Callable[[int, Array, Array], Array]:
    """That of all sensors at the states (..., K, nx), for `riccati`."""
    lasting = [(s.floor, system.only([s]).information(states)) for s in system.sensors if s.floor]
    steady = system.only(s for s in system.sensors if not s.floor).information(states)

    def information(t: int, P: Array, prior: Array) -> Array:
        J = steady[..., t, :, :]
        for floor, own in lasting:
            J = floor.added(J, own[..., t, :, :], prior)
        return J

    return information


def averaged(system: System, path: Trajectory, F: Array) -> Trajectory:
    """`path`, with each sensor's noise averaged over the spread of the true state.

    A robot that misses a narrow light learns less than planned, and so spreads further. F holds the
    closed loop's transitions. It is `path` itself if no sensor's noise varies, or if a spread is
    not finite.
    """
    times, states, nx = path.times[:-1], path.states[1:], path.states.shape[1]
    felt = {
        sensor: sensor.surrogate.along(states, times)
        for sensor in sorted(system.sensors, key=lambda sensor: sensor.floor is not None)
        if sensor.surrogate and sensor.surrogate.feels_spread
    }
    if not felt:
        return path
    steady = _information(
        system.only(s for s in system.sensors if s not in felt).when(times), states
    )
    spread = padded(path.covariances[0], F.shape[-1])

    def information(t: int, P: Array, prior: Array) -> Array:
        spread[:nx, :nx] -= P  # which leaves the spread of the estimate
        spread[:] = propagated(F[t], spread, prior)
        if not np.isfinite(spread).all():
            return np.nan * prior
        J = steady(t, P, prior)
        for sensor, near in felt.items():
            own = near(t, spread[:nx, :nx])
            J = sensor.floor.added(J, own, prior) if sensor.floor else J + own
        return J

    G = system.when(times).robot.expect(path.states[:-1], path.controls)[1]
    priors, covariances = riccati(path.A, G, path.covariances[0], information)
    found = replace(path, priors=priors, covariances=covariances)
    return found if found.finite else path


def rollout(system: System, mean: Array, covariance: Array, controls: Array) -> Trajectory:
    """The trajectory of the noise-free robot under controls (K, nu), from a belief.

    It holds NaN from the step on which a formula is undefined.
    """
    robot, steps = system.when(system.times(len(controls))[:-1]).robot, len(controls)
    states = robot.move.iterate(np.asarray(mean, float), controls, np.zeros((steps, robot.noises)))
    return along(system, states, controls, covariance)


def influence(A: Array, B: Array, weights: Array) -> Array:
    """(nu,): how far a unit of each control moves the states, at most, within four steps.

    A and B are those of a trajectory, and `weights` (nx,) weighs the squares of the states. A
    control that moves none gets the largest value of the others, so that it is safe to divide by.
    """
    strongest = np.zeros(B.shape[-1])
    for _ in range(4):
        strongest, B = np.fmax(strongest, np.sqrt(weights @ B**2).mean(axis=0)), A @ B
    return np.where(strongest > 0, strongest, strongest.max() or 1.0)
