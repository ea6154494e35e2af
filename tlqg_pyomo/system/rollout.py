"""The nominal belief trajectory of a control sequence, in NumPy."""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import STEEPEST, Array
from tlqg_pyomo.system.algebra import predicted_covariance, updated_covariance
from tlqg_pyomo.system.system import System


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A nominal path of K steps, with the Kalman filter's covariances along it.

    Row t of `controls`, `A`, `B` and `priors` belongs to the step from state t to state t + 1.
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

    @property
    def finite(self) -> bool:
        """Whether every formula has a value and a derivative along the whole path."""
        bounded = all((np.abs(jacobian) < STEEPEST).all() for jacobian in (self.A, self.B))
        return bounded and all(np.isfinite(a).all() for a in (self.states, self.covariances))


def along(
    system: System, states: Array, controls: Array, covariance: Array, fits: Array | None = None
) -> Trajectory:
    """The trajectory through given states (K + 1, nx), from the first one's `covariance`.

    The states need not follow from the controls (K, nu), as those of a first guess may not.
    `fits` (K, coefficients) are those of `System.fit`, for the sensors to count on at each step.
    """
    times = system.times(len(controls))
    system = system.when(times[:-1], None, *(() if fits is None else fits.T))
    _, A, B, G = system.robot.linear(states[:-1], controls)
    J = system.information(states[1:])
    priors, covariances = np.empty(A.shape), np.empty((len(states), *covariance.shape))
    covariances[0] = covariance
    with np.errstate(all="ignore"):
        for t in range(len(controls)):
            priors[t] = prior = predicted_covariance(A[t], covariances[t], G[t])
            covariances[t + 1] = updated_covariance(prior, J[t])
    return Trajectory(controls, states, covariances, priors, A, B, times)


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
