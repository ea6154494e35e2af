"""A regularised particle filter, which takes a sharp reading in by degrees."""

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import softmax

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.algebra import shortest, solve_psd, square_root, turns
from tlqg_pyomo.system.system import System

PARTICLES = 2000
_EFFECTIVE = 0.5  # the share of the particles that must count, after each part of a reading
_PARTS = 12  # at most; what is left of a reading by then is far from every particle, and is dropped
_NO_PART = -50.0  # the log of a part that changes no weight
_RULED_OUT = -1e15  # the log likelihood where a formula is undefined
_SHOVED = 4.0  # standard deviations that readings move the mean by, if the robot has been pushed
_SEARCHES, _WIDER = 3, 3.0  # so often, the particles are then spread by so many times that move


class ParticleFilter:
    def __init__(self, mean: Array, P: Array, rng: Generator, count: int = PARTICLES) -> None:
        self._rng = rng
        self.particles = mean + self._noise(count, len(mean)) @ square_root(P).T
        self._logs = np.zeros(count)

    def _noise(self, count: int, size: int) -> Array:
        """In opposite pairs, so that it moves no mean."""
        half = self._rng.normal(size=(-(-count // 2), size))
        return self._rng.permutation(np.concatenate([half, -half])[:count])

    @property
    def mean(self) -> Array:
        return softmax(self._logs) @ self.particles

    @property
    def covariance(self) -> Array:
        offsets = self.particles - self.mean
        return (offsets.T * softmax(self._logs)) @ offsets

    def sample(self, count: int) -> Array:
        """(count, nx), by systematic resampling."""
        places = (self._rng.uniform() + np.arange(count)) / count
        chosen = np.searchsorted(np.cumsum(softmax(self._logs)), places)
        return self.particles[np.minimum(chosen, len(self.particles) - 1)]

    def step(self, system: System, u: Array, z: Array) -> None:
        """Move by `u`, and take in the readings that are not NaN. `system` is that step's."""
        robot, before = system.robot, self.particles
        moved = robot.move(before, u, self._noise(len(before), robot.noises))[0]
        defined, moves = np.isfinite(moved).all(axis=1), robot.difference(moved, before)
        self.particles = before + np.where(defined[:, None], moves, 0)  # angles run on, unwrapped
        self._logs = np.where(defined, self._logs, _RULED_OUT)
        prior, logs, mean, spread = self.particles, self._logs, self.mean, self.covariance
        for _ in range(_SEARCHES):
            self._take_in(system, z)
            drawn = self.mean - mean
            if drawn @ solve_psd(spread, drawn) < _SHOVED**2 + len(mean):
                return
            # No particle was near the robot. Spread them the way that the readings drew them.
            wider = self._noise(len(prior), 1) * (_WIDER * drawn)
            self.particles, self._logs = prior + wider, logs
            spread = self.covariance
        self._take_in(system, z)

    def _take_in(self, system: System, z: Array) -> None:
        left = 1.0
        for _ in range(_PARTS):
            likelihoods = _log_likelihoods(system, self.particles, z)
            part = self._bearable(likelihoods, left)
            self._logs, left = self._logs + part * likelihoods, left - part
            if not left:
                break
            self._resample()

    def _bearable(self, likelihoods: Array, most: float) -> float:
        """The power of a likelihood that leaves enough particles that count."""

        def spare(log_part: float) -> float:
            weights = softmax(self._logs + np.exp(log_part) * likelihoods)
            return 1 / (len(weights) * weights @ weights) - _EFFECTIVE

        if spare(np.log(most)) >= 0:
            return most
        if spare(_NO_PART) <= 0:
            return 0.0
        return min(float(np.exp(brentq(spare, _NO_PART, np.log(most), xtol=0.01))), most)

    def _resample(self) -> None:
        """Then spread the copies by a kernel, shrinking so that the covariance stays."""
        (count, nx), mean, root = self.particles.shape, self.mean, square_root(self.covariance)
        width = (4 / (count * (nx + 2))) ** (1 / (nx + 4))  # Silverman's rule
        kept = np.sqrt(1 - width**2) * (self.sample(count) - mean)
        self.particles = mean + kept + width * self._noise(count, nx) @ root.T
        self._logs = np.zeros(count)


def _log_likelihoods(system: System, states: Array, z: Array) -> Array:
    """Of the readings at each state, with the noise that it has there."""
    total = np.zeros(len(states))
    for sensor, span in zip(system.sensors, system.raw_spans):
        own = z[span].reshape(-1, size := len(sensor.readings))
        if not (arrived := np.isfinite(own)).any():
            continue
        expected, M = sensor.expected(states)
        wraps = turns(size, np.flatnonzero(sensor.angles))
        errors = np.where(arrived, shortest(own - expected, wraps), 0)
        R = np.where(arrived[:, :, None] & arrived[:, None], M @ M.mT, np.eye(size))
        for i in range(size):  # each reading given those before it
            variance, error = R[..., i, i] + 1e-300, errors[..., i]
            total -= (error**2 / variance + np.log(variance)).sum(axis=1) / 2
            gain = R[..., i] / variance[..., None]
            errors, R = errors - gain * error[..., None], R - gain[..., None] * R[..., i, None, :]
    return np.nan_to_num(total, nan=_RULED_OUT).clip(_RULED_OUT)
