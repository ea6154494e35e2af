"""Continuous time: steps of the classical Runge-Kutta method, and where they are stable."""

from collections.abc import Callable

import numpy as np

from tlqg_pyomo.system.tape import Array, Term

MOST_SUBSTEPS = 100  # each is written out in the model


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


def stable_substeps(jacobians: Array, dt: float, least: int) -> int:
    """The fewest substeps, from `least` on, at which RK4 is stable.

    `jacobians` (..., nx, nx) are those of dx/dt. Stable means that no mode grows in a substep by
    over 1% more than it truly does, and that none grows by over 1% if it truly decays. The answer
    is MOST_SUBSTEPS + 1 if no allowed number will do.
    """
    modes = np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(-2, -1))])
    while least <= MOST_SUBSTEPS:
        z = modes * dt / least
        growth = np.abs(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24)
        if (growth <= 1.01 * np.exp(np.clip(z.real, 0, 100))).all():
            break
        least += 1
    return least
