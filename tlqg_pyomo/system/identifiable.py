"""What replaying a log and fitting parameters to it ask of a sensor, beyond `Sensor`.

A feature supplies this for its own sensors with `identifiable(sensor)` in its `identify.py`.
A sensor without it can still be replayed, and the parameters of the others can be fitted.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from tlqg_pyomo.expressions.tape import Array, Tape, Term, altered, tapes_of
from tlqg_pyomo.files import Json
from tlqg_pyomo.registry import hooks
from tlqg_pyomo.system.sensor import Sensor

_Kind = TypeVar("_Kind", bound=Sensor)

# A reading's name, its "mean" or its "noise", and the parameters on which that depends.
Dependence = tuple[str, str, frozenset[str]]


def dependences_of(expect: Tape, names: Sequence[str]) -> Iterator[Dependence]:
    """For a tape that gives a mean and its Jacobian in the noises. `names` share its rows."""
    for output, part in enumerate(("mean", "noise")):
        rows = np.array_split(np.array(expect.parameters_behind(output), object), len(names))
        for name, row in zip(names, rows):
            yield name, part, frozenset().union(*row)


def for_runs(holder: Any, values: Mapping[str, Array]) -> Any:
    """A robot or sensor for batches in which each run has its own `values` of the parameters."""
    tapes = {name: tape.for_runs(values) for name, tape in tapes_of(holder).items()}
    return replace(holder, **tapes) if tapes else holder


@dataclass(frozen=True)
class Identifiable(Generic[_Kind]):
    """The defaults suit a sensor that has no parameters, and does not reduce its raw readings."""

    sensor: _Kind

    def figures(self) -> dict[str, Json]:
        """The keys of its section that a fit may change, each with its number or list of them."""
        return {}

    def fixed(self, section: Json) -> list[Json]:
        """The entries of its section that it holds as plain numbers, which a fit cannot change."""
        return [value for key, value in section.items() if key not in ("model", *self.figures())]

    def parametric(self, section: Json, constants: Mapping[str, Term]) -> Sensor:
        """The sensor with those figures as formulas of `constants`, of which some are symbols."""
        return self.sensor

    def dependences(self) -> Iterable[Dependence]:
        """Of a parametric sensor."""
        return ()

    def placed_by(self, parameters: set[str]) -> list[int]:
        """The copies of a parametric sensor whose landmarks depend on any of these."""
        return []

    def for_runs(self, values: Mapping[str, Array], runs: int, replayed: _Kind) -> Sensor:
        """A parametric sensor with `values` (runs,) by name, for what `replayed` has reduced."""
        return for_runs(self.sensor, values)

    def only(self, copies: Sequence[int]) -> Sensor:
        """For a filter: the sensor with only these copies."""
        sensor, kept = self.sensor, list(copies)
        return altered(sensor, landmarks=sensor.landmarks[kept], mapped=sensor.mapped[kept])

    def offset_remedy(self, reading: int, offset: float) -> str:
        """What to do if a reading errs to one side by this much; empty if that needs no word."""
        return "Fit a parameter for that offset; if it has none, add one."

    # For a sensor that reduces its raw readings.

    def raw_errors(self, raw: Array, readings: Array) -> Array:
        """(n, m): some of the `raw` readings, less what their `readings` (n, r) imply, or NaN."""
        return raw[:, :0]

    def raw_noise(self, runs: int) -> Array:
        """(runs,): the standard deviation of those errors, for a sensor from `for_runs`."""
        return np.ones(runs)


def identifiable(sensor: Sensor) -> Identifiable[Any]:
    found = (hook(sensor) for hook in hooks("identify", "identifiable"))
    return next(filter(None, found), Identifiable(sensor))
