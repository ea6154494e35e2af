"""The likelihood of some logs, for many values of the parameters in one pass over them.

Without true states, it is the likelihood of the filter's innovations. With them, it has two parts.
One is that of the true states under the filter's beliefs, which asks the filter to be as sure as it
is right. The other is that of the moves and readings at the true states, which tells one noise
from another.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.identification.correlation import stretches_of
from tlqg_pyomo.identification.likelihood.direct import MotionErrors, RawErrors, ReadingErrors
from tlqg_pyomo.identification.likelihood.filtering import FilterErrors
from tlqg_pyomo.identification.likelihood.lasting import LASTING
from tlqg_pyomo.identification.likelihood.residuals import Residuals, concatenated
from tlqg_pyomo.identification.parameters import Unknowns
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.identifiable import identifiable
from tlqg_pyomo.system.system import System

_STRETCHES = 16  # of each log, whose errors are about independent
_Part = Callable[[System, int], Iterator[Residuals]]


class Likelihood(NamedTuple):
    """It is set up about replays at some values of the parameters.

    Those fix the reduced readings and how long errors last, so it is right only near those values.
    """

    unknowns: Unknowns
    tracks: Sequence[Track]  # one for each log, as are the next three
    counted: Sequence[Array]  # (T + 1,): a mask of the steps that count
    parts: list[list[_Part]]  # those that need no filter
    filters: Sequence[FilterErrors] = ()

    def with_filter(self, end: float = np.inf) -> "Likelihood":
        """With the filter's errors too, before the step `end`."""
        return self._replace(filters=[FilterErrors(track, end) for track in self.tracks])

    def least_squares(self) -> "Likelihood":
        """Of the readings at the true states alone, with the noises held as in the replays."""
        readings = ([one for one in own if isinstance(one, ReadingErrors)] for own in self.parts)
        return self._replace(parts=[[one.with_noise_held for one in own] for own in readings])

    def __call__(self, values: Array) -> Residuals:
        """For `values` (runs, parameters). A run is NaN where its formulas are undefined.

        In place of its step, each error has the number of its stretch, counted over all logs.
        """
        runs, found = len(values), []
        system = self.unknowns.for_runs(values, self.tracks[0].system)
        lasting = values[:, [one.section == LASTING for one in self.unknowns.parameters]]
        for i, (parts, counted) in enumerate(zip(self.parts, self.counted)):
            with np.errstate(all="ignore"), one_thread(len(system.robot.states)):
                filtered = self.filters[i](system, lasting) if self.filters else ()
                errors = concatenated(
                    chain(*(part(system, runs) for part in parts), filtered), runs
                )
            stretches = i * _STRETCHES + stretches_of(counted, _STRETCHES)[errors.steps]
            kept = counted[errors.steps]
            found.append(Residuals(*(a[..., kept] for a in errors._replace(steps=stretches))))
        return concatenated(found, runs)


def direct_likelihood(
    unknowns: Unknowns, tracks: Sequence[Track], counted: Sequence[Array]
) -> Likelihood:
    """Of the errors that can be seen without a filter."""

    def parts(track: Track, mask: Array) -> Iterator[_Part]:
        if track.log.has_truth:
            yield MotionErrors(track, mask)
        for i, sensor in enumerate(unknowns.system.sensors):
            if sensor.scanner:
                yield RawErrors(track, mask, i)
            elif track.log.has_truth:
                movable = identifiable(sensor).placed_by({p.symbol for p in unknowns.parameters})
                yield ReadingErrors(track, mask, i, track.truth, movable, unknowns.calibrated)

    return Likelihood(unknowns, tracks, counted, [list(own) for own in map(parts, tracks, counted)])
