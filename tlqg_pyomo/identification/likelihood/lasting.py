"""Readings whose errors last, in the likelihood of a log without true states.

A filter that takes each error as new mistakes a lasting one for motion, and its likeliest sensor
noise is then far too small. So here each reading of each landmark has an error of two parts:

    error[t] = std (sqrt(1 - share) v[t] + sqrt(share / repeats) b[t])
    b[t] = rho b[t-1] + sqrt(1 - rho^2) w[t],    rho = exp(-1 / duration)

v and w are white, and b is a Gauss-Markov process, which the filter estimates with the state.
`repeats` is how many times the variance of a batch's mean of b exceeds that of independent errors.
So `std`, which is the scenario's noise, is that of independent errors whose mean is as far off as
that of the real ones. A fit to true states gives the same figure, and a plain filter needs it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from tlqg_pyomo.execution.estimation.filters import Filter, Nominal, Prior
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.figures import columns_of
from tlqg_pyomo.identification.parameters import Parameter
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.algebra import times
from tlqg_pyomo.system.kalman import predicted_covariance
from tlqg_pyomo.system.system import System

LASTING = "lasting"  # the section of the parameters here, which no scenario has
_ODDS, _DURATION = 10.0, 8.0  # first guesses: of share / (1 - share), and in readings
_REMEMBERED = 16  # errors of readings that are out of sight. Older ones are forgotten


def lasting_parameters(system: System) -> list[Parameter]:
    """One duration for all, and then the odds for each reading."""
    guesses = _DURATION, *(_ODDS for _ in columns_of(system))
    return [Parameter(LASTING, "", "", guess, guess) for guess in guesses]


def predictions(track: Track, values: Array) -> Iterator[Filter]:
    """For each update, the filter's prediction under these `values` (runs, lasting parameters).

    Its belief holds the robot's states, the b of this update's readings, and those of earlier ones.
    """
    system, is_read = track.system, np.isfinite(track.readings)
    figures = np.empty((3, len(values), is_read.shape[1]))
    duration, *each_odds = values.T
    for columns, odds in zip(columns_of(system).values(), each_odds):
        gaps = np.concatenate([np.diff(track.log.steps[own]) for own in is_read.T[columns]])
        gap = max(np.median(gaps), 1) if len(gaps) else 1  # steps between a landmark's readings
        lags = np.arange(1, batch := int(is_read[:, columns].any(axis=1).sum() ** 0.5))
        repeats = 1 + 2 * np.exp(-lags / duration[:, None]) @ (1 - lags / batch)
        shares = np.array([np.ones_like(odds), odds / repeats]) / (1 + odds)
        figures[:, :, columns] = np.array([np.exp(-1 / duration / gap), *shares**0.5])[..., None]
    # The filter itself allows for what lasts of a sensor that has a floor.
    figures[1:, :, system.floored_readings] = [[[1]], [[0]]]
    old: list[int] = []
    for read, moves in zip(is_read, track.log.moves):
        is_heard = np.bincount(system.sources, read) > 0  # a landmark's readings go together
        now = np.flatnonzero(is_heard[system.sources]).tolist()
        new = list(dict.fromkeys(now + old))[: len(now) + _REMEMBERED]
        decay = figures[0][:, new, None] ** moves * np.equal.outer(new, old)
        yield partial(_predict, decay, figures[1:, :, now])
        old = new


def _predict(
    decay: Array, factors: Array, system: System, x: Array, P: Array, u: Array, nominal: Nominal
) -> Prior:
    """The EKF's prediction, in which `decay` (runs, new, old) carries the last b over to the next.

    `factors` (2, runs, readings) are those of v and b in each reading's error.
    """
    (white, lasting), new, nx = factors, decay.shape[1], len(system.robot.states)
    state, A, _, G = system.robot.linear(x[:, :nx], u)
    fresh = np.sqrt(1 - (decay**2).sum(axis=-1, keepdims=True)) * np.eye(new)
    P = predicted_covariance(_diagonal(A, decay), P, _diagonal(G, fresh))
    b, (expected, H, R) = times(decay, x[:, nx:]), system.linear_readings(state)
    D = (lasting * R.diagonal(0, 1, 2) ** 0.5)[..., None] * np.eye(white.shape[1], new)
    H, R = np.concatenate([H, D], axis=-1), R * white[:, None] * white[..., None]
    return Prior(np.hstack([state, b]), P, expected + times(D, b), H @ P @ H.mT + R, H @ P)


def _diagonal(first: Array, second: Array) -> Array:
    """The block diagonal matrices of two batches."""
    (runs, rows, columns), (_, more_rows, more_columns) = first.shape, second.shape
    both = np.zeros((runs, rows + more_rows, columns + more_columns))
    both[:, :rows, :columns], both[:, rows:, columns:] = first, second
    return both
