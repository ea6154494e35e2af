"""A log as it was recorded, whatever file it came from: values at times of their own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array

DIGITS = 6  # of a second. Seconds since 1970 hold no more, and so all kinds of file agree


class Series(NamedTuple):
    """Columns that share their times: all those of a table, or those of one topic in a bag."""

    names: Sequence[str]
    times: Array  # (rows,): seconds since the log's first row
    values: Array  # (rows, names), with NaN for an empty cell
    place: Callable[[int], str]  # where a row is, such as a file and a line


class Log(NamedTuple):
    name: str  # its path, for messages
    origin: float  # the time of its first row
    series: Sequence[Series]
    cautions: Sequence[str] = ()  # what was read, but may not be what was meant
    notes: Sequence[str] = ()  # what was chosen in reading it

    def column(self, name: str) -> tuple[Array, Array]:
        """The times and the values of the cells in one column that are not empty."""
        for series in self.series:
            if name in series.names:
                values = series.values[:, series.names.index(name)]
                return series.times[given := ~np.isnan(values)], values[given]
        return np.empty(0), np.empty(0)
