"""What cannot be right in a log, and what may not be what was meant."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.columns import TIME, Columns
from tlqg_pyomo.logs.log import LARGEST, Log, Series
from tlqg_pyomo.system.algebra import wrap

_MOST_STEPS = 2_000_000
_MOST_CELLS = 200_000_000  # steps times columns
_MOST_GAP_STEPS = 100_000  # a longer gap is a clock that has jumped
_LONG_GAP = 10  # times both `dt` and the usual time between rows
_FASTEST = 6 * np.pi  # radians a second, at which no robot goes on turning
_LATEST = 1e11  # seconds, which is over 3,000 years
_SPARSE, _SPARSE_IF_WHOLE = 100, 9  # steps between rows, beyond which a time needs its unit


def check_log(log: Log, columns: Columns) -> list[str]:
    """All warnings about the log. Raises ScenarioError for what cannot be right."""
    for name in columns.controls:
        if not len(log.column(name)[0]):
            remedy = "add a column of that name, even if it has just one 0 in its first row"
            raise ScenarioError(f"{log.name}: the control {name!r} never appears; {remedy}")
    for series in log.series:
        for row in np.flatnonzero(np.diff(series.times) < 0).tolist():
            remedy = "sort the rows by time or, if the clock was set back, split the log here"
            raise ScenarioError(f"{series.place(row + 1)}: time runs backwards; {remedy}")
        for name, column in zip(series.names, series.values.T):
            _check_column(log, series, name, column, columns)
    return [*log.cautions, *_check_times(log, columns)]


def _check_column(log: Log, series: Series, name: str, column: Array, columns: Columns) -> None:
    values = column[rows := np.flatnonzero(~np.isnan(column))]
    # An infinite reading is none, and any large range of a scan is a beam without an echo.
    huge = rows[(np.abs(values) > LARGEST) & (np.isfinite(values) | (name not in columns.readings))]
    if len(huge) and name not in columns.scanned:
        raise ScenarioError(f"{series.place(huge[0])}: {name} is infinite or over 1e30; correct it")
    repeats = rows[1:][np.diff(series.times[rows]) == 0]
    if name != TIME and len(rows) > 20 and len(repeats) > 0.3 * (len(rows) - 1):
        raise ScenarioError(
            f"{series.place(repeats[0])}: {name} has several values at one time, here and in "
            f"{len(repeats):,} rows; if a spreadsheet has rounded `time`, save all its digits"
        )
    # Degrees that were taken for radians would jump all about. So may radians in sparse rows.
    is_large = name in columns.angles and len(values) > 10 and 7 < np.abs(values).max() <= 360
    if name in log.unitless and is_large and np.mean(np.abs(wrap(np.diff(values))) > 1) > 0.25:
        remedy = f"head it `{name} (deg)` or `{name} (rad)`"
        doubt = f"{series.place(rows[0])}: {name} seems to be in degrees; {remedy}"
        if np.mean(np.abs(np.diff(values)) > _FASTEST * np.diff(series.times[rows])) > 0.25:
            raise ScenarioError(doubt)
        log.cautions.append(doubt)


def _check_times(log: Log, columns: Columns) -> Iterator[str]:
    """A warning of long gaps between rows. Raises ScenarioError for times that cannot be right."""
    dt, times = columns.system.dt, np.concatenate([series.times for series in log.series])
    times = np.unique(np.r_[0, times[(times > 0) & (times <= log.end)], log.end])
    if log.end < dt / 2:
        remedy = "check that `time` is in seconds, and that no spreadsheet has rounded it"
        raise ScenarioError(f"{log.name}: the log lasts less than one step of {dt:g} s; {remedy}")
    gaps = np.diff(times)
    usual, end = np.median(gaps), times[gaps.argmax() + 1]
    series = min(log.series, key=lambda one: np.abs(one.times - end).min())
    row = np.abs(series.times - end).argmin()
    gap = f"{series.place(int(row))}: a gap of {gaps.max():.4g} s ends here"
    if gaps.max() > max(_MOST_GAP_STEPS * dt, 1000 * usual):
        raise ScenarioError(f"{gap}, so the clock has jumped; correct it, or split the log here")
    # Milliseconds are whole numbers, and taken for seconds they leave most steps without a row.
    apart = _SPARSE_IF_WHOLE if len(times) > 10 and not (times % 1).any() else _SPARSE
    if abs(log.origin) > _LATEST or TIME in log.unitless and usual > apart * dt:
        raise ScenarioError(
            f"{series.place(0)}: the column `time` begins at {log.origin:.15g} and goes by "
            f"{usual:g}, which hardly means seconds; head it `time (ms)`, `time (s)` or the like"
        )
    if log.end > (most := min(_MOST_STEPS, _MOST_CELLS // len(columns.all))) * dt:
        raise ScenarioError(f"{log.name}: `time` spans over {most:,} steps of {dt:g} s; split it")
    if count := np.count_nonzero(gaps > _LONG_GAP * max(dt, usual)):
        yield f"{gap} (gaps: {count}), and controls are held; if recording stopped, split the log"
