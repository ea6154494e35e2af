"""A log from a table: a text file, or columns in memory."""

import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.columns import TIME, Columns, Found
from tlqg_pyomo.logs.log import DIGITS, LARGEST, Log, Series
from tlqg_pyomo.scenario.syntax.cells import number_in, seconds_in
from tlqg_pyomo.scenario.syntax.header import Vocabulary
from tlqg_pyomo.scenario.syntax.table import Table, read_table
from tlqg_pyomo.scenario.syntax.text import read_text

_MOST_BYTES = 2_000_000_000
_INDEX = "Unnamed: 0"  # the index that pandas wrote to a file, when it has read that again
_DIGIT = re.compile(r"\d")
_UNFINISHED = re.compile(r"[-+]|[-+]?[0-9.,]+(\.|[eE][-+]?)")


def text_of(path: Path) -> str:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ScenarioError(f"{path}: this is a workbook; save its sheet as CSV")
    return read_text(path, _MOST_BYTES)


def read_csv(text: str, path: Path, columns: Columns) -> Log:
    """Raises ScenarioError unless every cell can be put under its heading for certain."""
    if not (table := read_table(text, path, Vocabulary(lambda heading: columns.find(heading)[0]))):
        example = ",".join([TIME, *columns.controls, *columns.readings[:2]])
        raise ScenarioError(f"{path}:1: no line names the columns of this log; add one: {example}")
    found = columns.read_header(table.header.cells, f"{path}:{table.header.line}", table.units)
    cautions = drop_strays(table, text)
    readers = {i: seconds_in if name == TIME else number_in for name, (i, _) in found.items()}
    # The first column may be the unnamed index that pandas writes.
    readers |= {i: _nothing for i, heading in enumerate(table.header.cells) if i and not heading}
    values = table.numbers(readers)[:, : len(found)]
    lines = [line for line, _ in table.body]
    return _log(str(path), found, values, lambda row: f"{path}:{lines[row]}", cautions)


def _nothing(cell: str, marks: str) -> float:
    if cell.strip():
        raise ValueError("it has a value but no heading; name it in the header, or remove it")
    return math.nan


def drop_strays(table: Table, whole: str) -> list[str]:
    """Take remarks, and a last row that is cut off, out of the body. Returns a warning for each."""
    strays = {n: "this line has no number" for n, text in table.body if not _DIGIT.search(text)}
    if tail := [(n, table.header.split(text)) for n, text in table.body[-50:] if n not in strays]:
        *others, (line, last) = tail
        is_short = len(last) < min((len(cells) for _, cells in others), default=0)
        if is_short or line > whole.count("\n") and _UNFINISHED.fullmatch(last[-1].strip()):
            strays[line] = "the last line is cut off, as when a recording is interrupted"
    table.body = [row for row in table.body if row[0] not in strays]
    return [f"{table.path}:{n}: {why}, and is left out; remove it" for n, why in strays.items()]


def from_columns(table: Mapping[str, Any], columns: Columns) -> Log:
    """A log from a mapping or a DataFrame."""
    keys = list(table.keys())
    found = columns.read_header(["" if key == _INDEX else str(key) for key in keys], "log")
    values = np.empty((np.size(table[keys[found[TIME][0]]]), len(found)))
    for column, (i, _) in zip(values.T, found.values()):
        try:
            column[:] = _floats(table[keys[i]]).reshape(len(values))
        except (TypeError, ValueError):
            raise ScenarioError(f"log: {keys[i]}: expected a number or NaN for each time") from None
    return _log("log", found, values, lambda row: f"log: row {row}", [])


def _floats(column: Any) -> Array:
    """NumPy's and pandas's dates and durations become seconds."""
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    if kind not in ("M", "m"):
        return np.array(column, float)
    moments = np.array(column, f"{kind}8[us]")
    return np.where(np.isnat(moments), np.nan, moments.astype(float) / 1e6)


def _log(
    name: str, found: Found, values: Array, place: Callable[[int], str], cautions: list[str]
) -> Log:
    """The log of one table, whose times are from any origin."""
    values *= [factor or 1 for _, factor in found.values()]
    times = times_of(name, values[:, list(found).index(TIME)], place)
    series = Series(list(found), np.round(times - times[0], DIGITS), values, place)
    unitless = {column for column, (_, factor) in found.items() if not factor}
    return Log(name, float(times[0]), series.times[-1], [series], cautions, unitless)


def times_of(name: str, times: Array, place: Callable[[int], str]) -> Array:
    """A table's column of times, if there are rows and each has one."""
    if not len(times):
        raise ScenarioError(f"{name}: there are no rows under the header; record the log again")
    for row in np.flatnonzero(~(np.abs(times) < LARGEST)).tolist():
        raise ScenarioError(f"{place(row)}: this row has no time that can be used; give it one")
    return times
