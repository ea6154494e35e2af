"""What cannot be right in a log, and what may not be what was meant."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.columns import TIME, Columns
from tlqg_pyomo.logs.log import Log, Series
from tlqg_pyomo.system.algebra import wrap

_MOST_STEPS = 2_000_000
_MOST_GAP_STEPS = 100_000  # a longer gap is a clock that has jumped
_LONG_GAP = 10  # times both `dt` and the usual time between rows
_LATEST = 1e11  # seconds, which is over 3,000 years
_SPARSE = 100  # steps between rows, from which the times may not be in seconds


def check_log(log: Log, columns: Columns) -> list[str]:
    """All warnings about the log. Raises ScenarioError for what cannot be right."""
    for name in columns.controls:
        if not len(log.column(name)[0]):
            remedy = "add a column of that name, even if it has just one 0 in its first row"
            raise ScenarioError(f"{log.name}: the control {name!r} never appears; {remedy}")
    for series in log.series:
        for row in np.flatnonzero(np.diff(series.times) < 0) + 1:
            raise ScenarioError(
                f"{series.place(row)}: time runs backwards; sort the rows by time or, if the clock "
                "was set back or passed midnight, split the log here"
            )
        for name, column in zip(series.names, series.values.T):
            _check_column(series, name, column, columns)
    return [*log.cautions, *_check_times(log, columns.system.dt)]


def _check_column(series: Series, name: str, column: Array, columns: Columns) -> None:
    values = column[rows := np.flatnonzero(~np.isnan(column))]
    if name in (*columns.controls, *columns.truth):
        for row in rows[np.isinf(values)]:
            raise ScenarioError(f"{series.place(row)}: {name} is infinite; correct it, or empty it")
    repeats = rows[1:][np.diff(series.times[rows]) == 0]
    if name != TIME and len(rows) > 20 and len(repeats) > 0.3 * (len(rows) - 1):
        raise ScenarioError(
            f"{series.place(repeats[0])}: {name} has several values at one time, here and in "
            f"{len(repeats):,} rows; if a spreadsheet has rounded `time`, save all its digits"
        )
    # Degrees that were taken for radians would jump all about.
    is_large = name in columns.angles and len(values) > 10 and 7 < np.abs(values).max() <= 360
    if is_large and np.mean(np.abs(wrap(np.diff(values))) > 1) > 0.25:
        remedy = f"head it `{name} (deg)`, or `{name} (rad)` if it is not"
        raise ScenarioError(f"{series.place(rows[0])}: {name} seems to be in degrees; {remedy}")


def _check_times(log: Log, dt: float) -> Iterator[str]:
    """A warning of long gaps between rows. Raises ScenarioError for times that cannot be right."""
    times = np.unique(np.concatenate([series.times for series in log.series]))
    if times[-1] < dt / 2:
        remedy = "check that `time` is in seconds, and that no spreadsheet has rounded it"
        raise ScenarioError(f"{log.name}: the log lasts less than one step of {dt:g} s; {remedy}")
    gaps = np.diff(times)
    usual, end = np.median(gaps), times[gaps.argmax() + 1]
    series = next(one for one in log.series if end in one.times)
    gap = f"{series.place(series.times.searchsorted(end))}: a gap of {gaps.max():.4g} s ends here"
    if gaps.max() > max(_MOST_GAP_STEPS * dt, 1000 * usual):
        raise ScenarioError(f"{gap}, so the clock has jumped; correct it, or split the log here")
    if abs(log.origin) > _LATEST or times[-1] > _MOST_STEPS * dt:
        raise ScenarioError(
            f"{series.place(0)}: `time` runs for {times[-1]:.6g} s from {log.origin:.15g}, which "
            "is too much; give its unit in its heading, as in `time (ms)`, or split the log"
        )
    if usual > _SPARSE * dt:
        yield f"{log.name}: its rows are {usual / dt:.0f} steps apart; is `time` in seconds?"
    if count := np.count_nonzero(gaps > _LONG_GAP * max(dt, usual)):
        yield f"{gap} (gaps: {count}), and controls are held; if recording stopped, split the log"
