"""The coordinates in which a fit moves, so that parameters of any size and unit are alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.parameters import Parameter

_NO_NOISE = 0.01  # where a noise that is given as 0 starts


class Coordinates(NamedTuple):
    """Coordinates in which a step of 1 is large for every parameter, and 0 is its given value.

    A noise's coordinate is its logarithm.
    """

    origin: Array
    units: Array  # of those that are no noise
    is_noise: Array

    def values(self, z: Array) -> Array:
        growth = np.exp(np.clip(z, -40, 40))
        return np.where(self.is_noise, self.origin * growth, self.origin + self.units * z)

    def of(self, values: Array) -> Array:
        ratios = np.where(self.is_noise, values, 1) / np.where(self.is_noise, self.origin, 1)
        return np.where(self.is_noise, np.log(ratios), (values - self.origin) / self.units)

    def slopes(self, z: Array) -> Array:
        """Of each value in its own coordinate."""
        return np.where(self.is_noise, self.values(z), self.units)


def coordinates_of(parameters: Sequence[Parameter]) -> Coordinates:
    """With rough units, which a first pass over the log improves."""
    is_noise = np.array([one.is_noise for one in parameters])
    origin = np.array([one.value or _NO_NOISE * one.is_noise for one in parameters], float)
    return Coordinates(origin, np.clip(np.abs(origin), 1, 100), is_noise)
