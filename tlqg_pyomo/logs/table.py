"""A log from a CSV file, as a program writes it or a spreadsheet saves it."""

import csv
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.logs.cells import decimal_marks, number_in, seconds_in
from tlqg_pyomo.logs.columns import TIME, Column, Columns
from tlqg_pyomo.logs.log import Log, table_log
from tlqg_pyomo.scenario.syntax.header import is_comment
from tlqg_pyomo.scenario.syntax.table import SEPARATORS, Row
from tlqg_pyomo.scenario.syntax.text import read_text, tidy

_MOST_BYTES = 2_000_000_000
_MOST_TITLE_LINES = 200
_DIGIT = re.compile(r"[0-9]")


class _Header(NamedTuple):
    line: int
    headings: list[str]
    separator: str


def read_csv(path: Path, columns: Columns) -> Log:
    """Raises ScenarioError unless every cell can be put under its heading for certain."""
    lines = read_text(path, _MOST_BYTES).split("\n")
    header, cautions = _find_header(lines, columns, path), list[str]()
    found = columns.read_header(header.headings, f"{path}:{header.line}")
    body = _body(lines, header)
    if body and _is_row_of_units(units := _split(body[0][1], header.separator)):
        given = [*units, *[""] * len(found)]
        found = [c and c._replace(unit=c.unit or tidy(unit)) for c, unit in zip(found, given)]
        del body[0]
    body = _without_remarks(body, path, cautions)
    if body and _is_cut_off(body, header, ends_file=body[-1][0] == len(lines)):
        cautions.append(
            f"{path}:{body.pop()[0]}: the last line is cut off, as when a recording is "
            "interrupted, and is left out; complete it or remove it"
        )
    values = _numbers(body, header, found, path)
    used = [column for column in found if column]
    values *= [column.factor(f"{path}:{header.line}") for column in used]
    names, numbers = [column.name for column in used], [number for number, _ in body]
    times = values[:, names.index(TIME)]
    return table_log(str(path), names, times, values, lambda r: f"{path}:{numbers[r]}", cautions)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    text = line.strip() if separator == " " else line
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _find_header(lines: Sequence[str], columns: Columns, path: Path) -> _Header:
    """The line that names the most columns, split in the way that does. A title names few."""
    best, most = None, 0
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], 1):
        if not re.search(r"[^\W\deE]", line):  # numbers alone
            continue
        for separator in SEPARATORS:
            cells = _split(line.lstrip("#%/ ") if is_comment(line) else line, separator)
            headings = [" ".join(tidy(cell).split()) for cell in cells]
            known = len({column.name for heading in headings if (column := columns.find(heading))})
            # Where the count is the same, a later line wins over a title in words.
            if known > most or best and known == most and best.separator == " " != separator:
                best, most = _Header(number, headings, separator), known
    if best is None or len(best.headings) < 2:
        raise ScenarioError(
            f"{path}:1: no line names the columns of this scenario's log; add a header such as "
            f"{','.join([TIME, *columns.controls, *columns.readings[:2]])}"
        )
    return best


def _body(lines: Sequence[str], header: _Header) -> list[tuple[int, str]]:
    """The numbered lines after the header, without empty rows, comments and its own repeats."""
    own, blank = lines[header.line - 1].strip(), header.separator + ' \t"\xa0'
    return [
        (number, line)
        for number, line in enumerate(lines[header.line :], header.line + 1)
        if line.strip(blank) and line.strip() != own and not is_comment(line.lstrip('"'))
    ]


def _is_row_of_units(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and not any(_DIGIT.search(re.sub(r"1/|\^2", "", c)) for c in cells)


def _without_remarks(
    body: list[tuple[int, str]], path: Path, cautions: list[str]
) -> list[tuple[int, str]]:
    """`body` without its lines that have no digit, such as a rule or a closing remark."""
    for number, line in body:
        if not _DIGIT.search(line) and re.search(r"\w", line):
            cautions.append(f"{path}:{number}: this line has no number, and is left out; remove it")
    return [(number, line) for number, line in body if _DIGIT.search(line)]


def _is_cut_off(body: Sequence[tuple[int, str]], header: _Header, ends_file: bool) -> bool:
    """Whether the last row is shorter than all before it, or stops within its last number."""
    *others, last = (_split(line, header.separator) for _, line in body[-50:])
    if len(last) < min(map(len, others), default=0):
        return True
    return ends_file and bool(re.fullmatch(r"[-+]|[-+]?[0-9.,]+(\.|[eE][-+]?)", last[-1].strip()))


def _rows(body: Sequence[tuple[int, str]], header: _Header, path: Path) -> Iterator[Row]:
    """The cells of each line, with one for each heading.

    A row of another width may have shifted its cells. So it may lack empty ones at its end only if
    other rows do too, and have further empty ones only if all do.
    """
    width = max(i for i, heading in enumerate(header.headings) if heading) + 1
    short, long = list[Row](), list[Row]()
    for number, line in body:
        row = Row(number, _split(line, header.separator))
        if not width <= len(row.cells) <= len(header.headings):
            (short if len(row.cells) < width else long).append(row)
        if "".join(row.cells[width:]).strip() or short and header.separator == " ":
            _refuse_width(row, width, header, path)
        yield Row(number, row.cells + [""] * (len(header.headings) - len(row.cells)))
    if len(short) == 1 and len(body) > 2:
        _refuse_width(short[0], width, header, path)
    if long and (len(long) < len(body) or len({len(row.cells) for row in long}) > 1):
        _refuse_width(max(long, key=lambda row: len(row.cells)), width, header, path)


def _refuse_width(row: Row, width: int, header: _Header, path: Path) -> None:
    remedy = "give each row a cell for each column, or remove a line that is damaged"
    if header.separator == " ":
        remedy = "separate the cells by commas, so that an empty one shows"
    elif header.separator == "," and len(row.cells) > width:
        remedy += "; with decimal commas, separate the columns by semicolons"
    raise ScenarioError(
        f"{path}:{row.line}: {len(row.cells)} cells where line {header.line} names {width}; "
        + remedy
    )


def _numbers(
    body: Sequence[tuple[int, str]], header: _Header, found: Sequence[Column | None], path: Path
) -> np.ndarray:
    """(rows, columns): the values under the headings that are used, with NaN for an empty cell."""
    used = [(i, column.name) for i, column in enumerate(found) if column]
    # The first column may be the unnamed index that pandas writes.
    unnamed = [i for i, heading in enumerate(header.headings) if i and not heading]
    marks, values = _marks(body, header, [i for i, _ in used]), array("d")
    for line, cells in _rows(body, header, path):
        if filled := [i for i in unnamed if cells[i].strip()]:
            raise ScenarioError(
                f"{path}:{line}: column {filled[0] + 1} has a value but no heading; name it on "
                f"line {header.line}, or remove it"
            )
        for i, name in used:
            try:
                values.append(_value(cells[i], name, marks[i]) if cells[i] else math.nan)
            except ValueError as error:
                raise ScenarioError(f"{path}:{line}: {name}: {error}") from None
    return np.array(values).reshape(-1, len(used))


def _value(cell: str, name: str, marks: str) -> float:
    if "_" not in cell and (marks != "," or "." not in cell):
        try:  # nearly all cells are plain, and this is twenty times as quick
            return float(cell.replace(",", ".") if marks == "," else cell)
        except ValueError:
            pass
    return (seconds_in if name == TIME else number_in)(cell, marks)


def _marks(body: Sequence[tuple[int, str]], header: _Header, used: Sequence[int]) -> dict[int, str]:
    """For each of the `used` columns, its own `decimal_marks` or else those of them all."""
    rows = [_split(line, header.separator) for _, line in body[:: len(body) // 2000 + 1]]
    own = {i: decimal_marks(" ".join(row[i] for row in rows if i < len(row))) for i in used}
    shared = "".join(mark for mark in ".," if any(mark in marks for marks in own.values()))
    return {i: marks or shared for i, marks in own.items()}
