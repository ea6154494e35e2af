"""The likelihood of a drive, for many values of the parameters in one pass over it.

Without true states, it is the likelihood of the filter's innovations. With them, it has two parts.
One is that of the true states under the filter's beliefs, which asks the filter to be as sure as it
is right. The other is that of the moves and readings at the true states, which tells one noise
from another.
"""

from collections.abc import Callable, Iterator

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.identification.correlation import stretches_of
from tlqg_pyomo.identification.likelihood.bank import FilterBank
from tlqg_pyomo.identification.likelihood.direct import MotionErrors, RangeErrors, ReadingErrors
from tlqg_pyomo.identification.likelihood.filtering import FilterErrors
from tlqg_pyomo.identification.likelihood.residuals import Residuals, concatenated
from tlqg_pyomo.identification.parameters import Unknowns
from tlqg_pyomo.identification.tracking import Track
from tlqg_pyomo.system.algebra import one_thread

_STRETCHES = 16
_Part = Callable[[FilterBank], Iterator[Residuals]]


def _direct_parts(unknowns: Unknowns, track: Track, counted: Array) -> Iterator[_Part]:
    has_truth = track.drive.has_truth
    if has_truth:
        yield MotionErrors(track, counted)
    for i, sensor in enumerate(track.scenario.system.sensors):
        if isinstance(sensor, Lidar):
            yield RangeErrors(track, counted, i)
        elif has_truth and not sensor.mapped.size:  # a log has no true places of landmarks
            movable = unknowns.movable_landmarks(i)
            for reading in range(len(sensor.readings)):
                yield ReadingErrors(track, counted, i, reading, movable)


class Likelihood:
    """Of the steps of a drive that the mask `counted` (T + 1,) selects.

    It is set up about `track`, a replay at some values of the parameters. That fixes the matches
    of a lidar's scans and how long errors last, so it is right only near those values.
    To save time, the filter may stop after `filtered` steps; the direct errors of all still count.
    """

    def __init__(
        self, unknowns: Unknowns, track: Track, counted: Array, filtered: int | None = None
    ) -> None:
        self._unknowns, self._track, self._counted = unknowns, track, counted
        self.stretches = stretches_of(counted, _STRETCHES)  # whose errors are about independent
        with np.errstate(all="ignore"):
            self._parts = list(_direct_parts(unknowns, track, counted))
        if filtered := len(counted) if filtered is None else filtered:
            self._parts.append(FilterErrors(track, filtered))

    def __call__(self, values: Array) -> Residuals:
        """For `values` (runs, parameters). A run is NaN where its formulas are undefined."""
        bank = FilterBank(self._unknowns, values, self._track.scenario.system)
        with np.errstate(all="ignore"), one_thread(len(self._track.scenario.mean)):
            found = concatenated([one for part in self._parts for one in part(bank)], len(values))
        return found.only(self._counted[found.steps])


class LeastSquares(Likelihood):
    """Of the readings at the true states alone, with the noises held as they are in `track`."""

    def __init__(self, unknowns: Unknowns, track: Track, counted: Array) -> None:
        super().__init__(unknowns, track, counted, filtered=0)
        self._parts = [one.with_noise_held for one in self._parts if isinstance(one, ReadingErrors)]
