"""What cannot be right in a log, and what may not be what was meant."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.logs.columns import TIME, Columns
from tlqg_pyomo.logs.log import Log, Series
from tlqg_pyomo.system.algebra import wrap

_MOST_STEPS = 2_000_000
_MOST_GAP_STEPS = 100_000  # a longer gap is a clock that has jumped
_LONG_GAP = 10  # times both `dt` and the usual time between rows
_LATEST = 1e11  # seconds, which is over 3,000 years
_SPARSE = 100  # steps between rows, from which the times may not be in seconds
_IN_SECONDS = "`time` is in seconds, unless its heading says otherwise, as in `time (ms)`"


def check_log(log: Log, columns: Columns) -> list[str]:
    """All warnings about the log. Raises ScenarioError for what cannot be right."""
    for name in columns.controls:
        if not len(log.column(name)[0]):
            remedy = "add a column of that name, even if it has just one 0 in its first row"
            raise ScenarioError(f"{log.name}: the control {name!r} never appears; {remedy}")
    for series in log.series:
        _check_values(series, finite={*columns.controls, *columns.truth})
    return [*log.cautions, *_check_times(log, columns.system.dt), *_check_angles(log, columns)]


def _check_values(series: Series, finite: set[str]) -> None:
    for name, values in zip(series.names, series.values.T):
        if name in finite and np.isinf(values).any():
            place = series.place(int(np.isinf(values).argmax()))
            raise ScenarioError(f"{place}: {name} is infinite; correct it, or empty it")
        rows = np.flatnonzero(~np.isnan(values))
        repeats = rows[1:][np.diff(series.times[rows]) == 0]
        if name != TIME and len(rows) > 20 and len(repeats) > 0.3 * (len(rows) - 1):
            raise ScenarioError(
                f"{series.place(repeats[0])}: {name} has several values at one time, here and in "
                f"{len(repeats):,} rows; if a spreadsheet has rounded `time`, save all its digits"
            )


def _check_times(log: Log, dt: float) -> Iterator[str]:
    """Warnings of long gaps between rows. Raises ScenarioError for times that cannot be right."""
    times = np.unique(np.concatenate([series.times for series in log.series]))
    if not len(gaps := np.diff(times)):
        return

    def place(time: float) -> str:
        series = next(one for one in log.series if time in one.times)
        return series.place(int(np.searchsorted(series.times, time)))

    usual = float(np.median(gaps))
    long = np.flatnonzero(gaps > _LONG_GAP * max(dt, usual))
    longest = long[np.argsort(-gaps[long])][:3]
    words = {i: f"{place(times[i + 1])}: a gap of {gaps[i]:.4g} s ends here" for i in longest}
    if gaps.max() > max(_MOST_GAP_STEPS * dt, 1000 * usual):
        remedy = "correct the time, or split the log here"
        raise ScenarioError(f"{words[longest[0]]}, so the clock has jumped; {remedy}")
    if abs(log.origin) > _LATEST:
        raise ScenarioError(f"{place(times[0])}: {log.origin:.15g} is too large; {_IN_SECONDS}")
    if times[-1] > _MOST_STEPS * dt:
        cause = f"its {times[-1]:.6g} s are over {_MOST_STEPS:,} steps of {dt:g} s"
        raise ScenarioError(f"{log.name}: {cause}; split it, or check that {_IN_SECONDS}")
    if usual > _SPARSE * dt:
        yield f"{log.name}: its rows are {usual / dt:.0f} steps apart; check that {_IN_SECONDS}"
    others = f", one of {len(long)}" if len(long) > len(longest) else ""
    for i in sorted(longest):
        yield f"{words[i]}{others}, and the controls are held; if recording stopped, split the log"


def _check_angles(log: Log, columns: Columns) -> Iterator[str]:
    """A warning for angles that look like degrees: as radians, they would jump all about."""
    system, names = columns.system, [columns.truth[i] for i in columns.system.robot.angles]
    for sensor, span in zip(system.sensors, system.raw_spans):
        if not sensor.scanner:
            names += compress(system.labels[span], sensor.angles * len(sensor.landmarks))
    doubted = []
    for name, (_, values) in zip(names, map(log.column, names)):
        is_large = len(values) > 10 and 7 < np.abs(values).max() <= 360
        if is_large and np.mean(np.abs(wrap(np.diff(values))) > 1) > 0.25:
            doubted.append(name)
    if doubted:
        remedy = f"if so, say it in the header, as in `{doubted[0]} (deg)`"
        yield f"{log.name}: {', '.join(doubted[:6])} may be in degrees, not radians; {remedy}"
