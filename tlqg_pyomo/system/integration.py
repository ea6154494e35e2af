"""Continuous time: steps of the classical Runge-Kutta method, and how many of them it takes."""

from collections.abc import Callable

import numpy as np

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import Robot, System

MOST_SUBSTEPS = 100  # each is written out in the model
_CLOSE = 2e-3  # of a mode's size, by which a chosen number of substeps may miss it after a step
_HARMLESS = 0.25  # standard deviations, by which an error of integration may bias the belief
_NOISELESS = 1e-3  # of a state's range along a path: its least spread, for judging such a bias
_RELIEF = 10.0  # the factor by which a slope must fall beside a place, for that to be singular


def runge_kutta(
    rate: Callable[[Array, Term], Array], x: Array, time: Term, dt: float, substeps: int
) -> Array:
    """The state at `time` + `dt` under dx/dt = rate(x, t), by so many classical RK4 steps."""
    h = dt / substeps
    for i in range(substeps):
        first = rate(x, time + i * h)
        second = rate(x + first * (h / 2), time + (i + 0.5) * h)
        third = rate(x + second * (h / 2), time + (i + 0.5) * h)
        fourth = rate(x + third * h, time + (i + 1) * h)
        x = x + (first + 2 * (second + third) + fourth) * (h / 6)
    return x


def substeps_for_modes(jacobians: Array, dt: float, least: int, closely: bool) -> int:
    """The fewest substeps, from `least` on, at which RK4 is stable, or follows each mode `closely`.

    `jacobians` (..., nx, nx) are those of dx/dt. Stable means that no mode grows in a substep by
    over 1% more than it truly does, and that none grows by over 1% if it truly decays. The answer
    is MOST_SUBSTEPS + 1 if no allowed number will do.
    """
    modes = dt * np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(-2, -1))])
    with np.errstate(all="ignore"):
        for count in range(least, MOST_SUBSTEPS + 1):
            z = modes / count
            growth, size = 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24, np.exp(np.maximum(z.real, 0))
            is_off = closely & (np.abs(growth**count - np.exp(modes)) > _CLOSE * size**count)
            if not (is_off | (np.abs(growth) > 1.01 * size)).any():
                return count
    return MOST_SUBSTEPS + 1


def substeps_for_path(system: System, path: Trajectory) -> int:
    """The fewest substeps, from the robot's own on, that do not bias the belief along `path`.

    Each step is integrated again more finely. The differences are passed through the Kalman filter,
    since errors that are small in one step add up where no reading corrects them. The answer is
    MOST_SUBSTEPS + 1 if no allowed number will do.
    """
    robot, own = system.robot, len(system.robot.own_states)
    states, floor = path.states[:, :own], _floor(path.states[:, :own])
    priors, posteriors = (P[:, :own, :own] + floor for P in (path.priors, path.covariances[1:]))
    allowed = _HARMLESS * np.sqrt(priors.diagonal(axis1=1, axis2=2))
    kept = np.linalg.solve(priors, posteriors).mT  # I - K H: what a reading leaves of a bias

    def rate(x: Array, times: Array) -> Array:
        return system.when(times).robot.rates(x, path.controls)[0]  # type: ignore[misc]

    def stepped(substeps: int) -> Array:
        with np.errstate(all="ignore"):
            return runge_kutta(rate, states[:-1], path.times[:-1], system.dt, substeps)

    def matters(errors: Array, share: float) -> bool:
        """A step that is undefined as written is left out."""
        biases, left = np.where(np.isfinite(errors), errors, 0.0), np.zeros(own)
        for t, A in enumerate(path.A[:, :own, :own]):
            biases[t] += A @ left
            left = kept[t] @ biases[t]
        return bool((np.abs(biases) > share * allowed).any())

    count, coarse, fine = 2 * robot.substeps, states[1:], stepped(2 * robot.substeps)
    while matters(fine - coarse, 0.5) and count <= 2 * MOST_SUBSTEPS:  # until they agree
        count, coarse, fine = 2 * count, fine, stepped(2 * count)
    if not matters(fine - states[1:], 1.0):
        return robot.substeps
    more = range(robot.substeps + 1, MOST_SUBSTEPS + 1)  # with room, since the plan will move
    return next((n for n in more if not matters(fine - stepped(n), 0.5)), MOST_SUBSTEPS + 1)


def _floor(states: Array) -> Array:
    """A covariance to add, so that a state without noise does not make every error matter."""
    size = _NOISELESS * np.ptp(states, axis=0) + 1e-12 * np.abs(states).max(axis=0)
    return np.diag(np.where(size > 0, size, 1e-12) ** 2)


def singularity(robot: Robot, x: Array, u: Array) -> tuple[list[int], int] | None:
    """For a robot that is stiff at `x` and `u`: None if it is about as stiff beside them too.

    Otherwise the slope of dx/dt grows without bound there, as that of 1/v does at rest. This then
    gives the states in which a small change leaves the place, and the first formula that is steep
    only there, counted over the `let` formulas and then the rates.
    """
    assert robot.stiffness and robot.rates
    beside = x + np.diag(np.where(np.abs(x) > 1e-7, 2 * _RELIEF * x, 1e-3))  # a row for each state
    with np.errstate(all="ignore"):
        jacobians = np.nan_to_num(robot.stiffness(np.vstack([x, beside]), u)[0], nan=np.inf)
        here, *there = np.abs(jacobians).max(axis=(1, 2))
        if not (states := [i for i, slope in enumerate(there) if _RELIEF * slope < here]):
            return None
        # Each formula's slopes by central differences, here and beside the place.
        points, widths = np.array([x, beside[states[0]]]), np.diag(1e-6 * np.abs(x) + 1e-12)
        ahead, behind = (
            np.concatenate(robot.rates(points[:, None] + side * widths, u)[::-1], axis=-1)
            for side in (1, -1)
        )
        slopes = np.abs(ahead - behind) / widths.diagonal()[:, None]
    steep_here, steep_beside = np.nan_to_num(slopes, nan=np.inf).max(axis=1)
    steep = np.flatnonzero(steep_here > _RELIEF * steep_beside)
    return (states, int(steep[0])) if len(steep) else None
