"""The random numbers of simulated runs. A run meets the same ones alone as in a batch."""

from collections.abc import Callable, Sequence

import numpy as np

from tlqg_pyomo.expressions.tape import Array


def stream(seed: int, number: int) -> np.random.Generator:
    """The source of the true start and of all the noise of run `number`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


class Streams:
    """Stands in for a Generator in a batch: row i of each draw comes from run i's own `stream`."""

    def __init__(self, seed: int, numbers: Sequence[int]) -> None:
        self._streams = [stream(seed, number) for number in numbers]

    def normal(self, size: tuple[int, ...]) -> Array:
        return self._drawn(np.random.Generator.standard_normal, size)

    def uniform(self, size: tuple[int, ...]) -> Array:
        return self._drawn(np.random.Generator.random, size)

    def _drawn(self, draw: Callable[..., object], size: tuple[int, ...]) -> Array:
        drawn = np.empty(size)
        for rng, row in zip(self._streams, drawn.reshape(len(self._streams), -1)):
            draw(rng, out=row)
        return drawn

    def choice(self, values: Sequence[float], size: tuple[int, ...]) -> Array:
        return np.array([rng.choice(values, size[1:]) for rng in self._streams])
