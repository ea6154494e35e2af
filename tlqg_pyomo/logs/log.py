"""A log as it was recorded, whatever file it came from: values at times of their own."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json

LARGEST = 1e30  # a larger number stands for none in some programs, and its powers overflow
DIGITS = 6  # of a second. Seconds since 1970 hold no more, and so all kinds of file agree


class Series(NamedTuple):
    """Columns that share their times: all those of a table, or those of one topic in a bag."""

    names: Sequence[str]
    times: Array  # (rows,): seconds since the log's first row
    values: Array  # (rows, names), with NaN for an empty cell
    place: Callable[[int], str]  # where a row is, such as a file and a line


@dataclass
class Log:
    name: str  # its path, for messages
    origin: float = 0.0  # the time of its first row
    end: float = 0.0  # seconds from then to its last row. Only true states may lie beyond either
    series: list[Series] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # what may not be what was meant
    unitless: Collection[str] = ()  # the columns whose unit nothing states
    notes: list[str] = field(default_factory=list)  # what was chosen in reading it
    # What it shows of the robot that the scenario lacks, by dotted key.
    changes: dict[str, Json] = field(default_factory=dict)

    def column(self, name: str) -> tuple[Array, Array]:
        """The times and the values of the cells in one column that are not empty."""
        for series in self.series:
            if name in series.names:
                values = series.values[:, series.names.index(name)]
                return series.times[given := ~np.isnan(values)], values[given]
        return np.empty(0), np.empty(0)
