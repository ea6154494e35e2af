"""Text tables of positions: which line is the header, and which cells lie under it."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.scenario.syntax.header import (
    GAP,
    WORD,
    axes_in,
    columns_in,
    is_comment,
    spaced_headers,
)
from tlqg_pyomo.scenario.syntax.text import parse_number, tidy

SEPARATORS = ";\t|, "
_SPACED_NAME = re.compile(r"[^\W\d].* (\d+|\S*[^\W\d]\S*)")  # "Tag 1" or "north door"


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    path: Path
    header: Row  # on line 0 if the file has none
    columns: list[int]  # where x, y and perhaps z are
    rows: list[Row]  # each as wide as the header
    remarks: list[tuple[int, str]]  # the titles and comments, by line
    separator: str

    def fail(self, line: int, message: str) -> NoReturn:
        raise ScenarioError(f"{self.path}:{line}: {message}")


def _is_number(cell: str) -> bool:
    return parse_number(cell, comma_is_decimal=True) is not None


def _has_position(cells: list[str], columns: list[int]) -> bool:
    return all(column < len(cells) and _is_number(cells[column]) for column in columns[:2])


def _split(text: str, separator: str, path: Path) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m)^ +|(?<! ) +$", "", text.replace("\t", " "))
    # A stray quote in a comment would swallow the rows after it.
    text = "\n".join(
        line.replace('"', "") if is_comment(line) and line.count('"') % 2 else line
        for line in text.split("\n")
    )
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [tidy(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise ScenarioError(f"{path}:{reader.line_num}: {error}; save it as CSV again") from None
    return [row for row in rows if any(row.cells)]


def read_table(text: str, path: Path) -> Table:
    """The table in `text`. Raises ScenarioError unless header and rows match for certain."""
    text = re.sub(r'(?i)\A"?sep=.*', "", text)
    lines = dict(enumerate(text.split("\n"), 1))
    splits = {separator: _split(text, separator, path) for separator in SEPARATORS}
    headers = [(row, s) for s in SEPARATORS[:-1] for row in splits[s] if columns_in(row.cells)]
    headers += [
        (Row(number, cells), " ")
        for number, line in lines.items()
        if re.search("(?i)x", line)
        for cells in spaced_headers(line)
    ]
    if not headers:
        return _bare(splits, lines, path)
    line = _header_line(headers, splits, lines, path)
    tables = [
        table
        for row, separator in headers
        if row.line == line
        for table in _readings(row, separator, splits, lines, path)
    ]
    return _checked(next(filter(_fits, tables), tables[0]))


def _header_line(
    headers: list[tuple[Row, str]], splits: dict[str, list[Row]], lines: dict[int, str], path: Path
) -> int:
    """Titles and comments may name x and y too, so the header is the last before the numbers."""
    plain = [row for row, separator in headers if separator != " " or not _is_prose(row.cells)]
    rows = plain or [row for row, _ in headers]
    top = min(row.line for row in rows)
    numbers = (
        line
        for split in splits.values()
        for line, cells in split
        if line > top and not is_comment(lines[line]) and sum(map(_is_number, cells)) > 1
    )
    first = min(numbers, default=len(lines) + 1)
    chosen = max(row.line for row in rows if row.line < first)
    for line, _ in plain:
        if line > first and lines[line].split() != lines[chosen].split():
            raise ScenarioError(f"{path}:{line}: a second header; keep one table in a file")
    return chosen


def _is_prose(words: list[str]) -> bool:
    x, y, *_ = columns_in(words)
    return abs(x - y) > 1


def _readings(
    header: Row, separator: str, splits: dict[str, list[Row]], lines: dict[int, str], path: Path
) -> Iterator[Table]:
    """The rows under `header`, split in each way that may have been meant."""
    columns, width, own = columns_in(header.cells), len(header.cells), lines[header.line]
    # numpy.savetxt writes the header as it was typed, whatever separates the numbers.
    for between in dict.fromkeys(separator + SEPARATORS * is_comment(own)):
        rows = [r for r in splits[between] if r.line > header.line]
        rows = [r for r in rows if lines[r.line].split() != own.split()]
        if between == " ":
            rows = [_realigned(row, lines[row.line], header, own) for row in rows]
        rows = [
            row
            for row in rows
            if not is_comment(row.cells[0]) or _may_be_data(row.cells, columns, width, between)
        ]
        used = {header.line, *(row.line for row in rows)}
        remarks = [
            (number, line)
            for number, line in lines.items()
            if number not in used and (number < header.line or is_comment(line))
        ]
        yield Table(path, header, columns, rows, remarks, between)


def _may_be_data(cells: list[str], columns: list[int], width: int, separator: str) -> bool:
    """Whether a row that starts like a comment could be a landmark with a name such as `#3`."""
    under = [cells[column] for column in columns if column < len(cells)]
    numbers = [_is_number(cell) for cell in under]
    fits = len(cells) == width and all(numbers) if separator == " " else any(numbers)
    return fits and 0 not in columns


def _realigned(row: Row, text: str, header: Row, heading: str) -> Row:
    """A row of aligned text, with the spaces inside its names kept, and without pandas's index."""
    width, cells = len(header.cells), [tidy(cell) for cell in GAP.split(text.strip())]
    if len(row.cells) == width + 1:
        ends, above = ([word.end() for word in WORD.finditer(line)] for line in (text, heading))
        if ends[1:] == above and not heading[: ends[0]].strip():
            return Row(row.line, row.cells[1:])
    names = all(_SPACED_NAME.fullmatch(cell) for cell in cells if " " in cell)
    aligned = len(cells) == width or (len(cells) < width and GAP.search(heading.strip()))
    if (
        names
        and aligned
        and len(cells) < len(row.cells)
        and _has_position(cells, columns_in(header.cells))
    ):
        return Row(row.line, cells)
    return row


def _fits(table: Table) -> bool:
    rows = [row.cells for row in table.rows if any(map(_is_number, row.cells))]
    return bool(rows) and all(
        len(cells) == len(table.header.cells) and _has_position(cells, table.columns)
        for cells in rows
    )


def _checked(table: Table) -> Table:
    """`table` with its rows made as wide as the header, where that can shift no column."""
    header, columns, spaced = table.header, table.columns, table.separator == " "
    if len(set(axes_in(header.cells)) - {""}) < len(columns):
        table.fail(header.line, "a column is named twice; keep one")
    width = max(i for i, cell in enumerate(header.cells) if cell) + 1
    if not spaced and any(len(row.cells) == len(header.cells) for row in table.rows):
        width = len(header.cells)
    numeric = {i for row in table.rows for i, cell in enumerate(row.cells) if _is_number(cell)}
    complete = not spaced and any(len(row.cells) >= width for row in table.rows)
    first, last_number, rows = min(columns), max(numeric, default=0), []
    # A missing cell shifts nothing if the positions come first, or straight after a name.
    anchored = max(columns) - first < len(columns) and first - 1 not in numeric
    all_marked = all(is_comment(row.cells[0]) for row in table.rows)
    for line, cells in table.rows:
        if is_comment(cells[0]) and not all_marked:
            table.fail(
                line, "this may be a landmark or a comment; remove the row, or the mark before it"
            )
        gapless = not spaced or last_number < len(cells)
        short = len(cells) < width and not (complete or (anchored and gapless))
        if any(cells[width:]) or (short and any(map(_is_number, cells))):
            names = f" by line {header.line} ({', '.join(header.cells)[:100]})" * bool(header.line)
            remedy = "give each column one name and each row a cell for each"
            if spaced:
                remedy += ", with commas between them"
            elif table.separator == "," and not short:
                remedy += "; with decimal commas, separate the columns by semicolons"
            table.fail(line, f"{len(cells)} cells where {width} are expected{names}; {remedy}")
        rows.append(Row(line, (cells + [""] * len(header.cells))[: len(header.cells)]))
    return Table(table.path, header, columns, rows, table.remarks, table.separator)


def _bare(splits: dict[str, list[Row]], lines: dict[int, str], path: Path) -> Table:
    """Two columns of numbers with no header."""
    for separator, rows in splits.items():
        rows = [
            Row(line, cells[: max(i for i, cell in enumerate(cells) if cell) + 1])
            for line, cells in rows
            if not is_comment(cells[0])
        ]
        while rows and len(rows[0].cells) == 1 and not re.match(r"[-+.\d]", rows[0].cells[0]):
            rows.pop(0)  # a title
        if rows and len(rows[0].cells) == 2 and _has_position(rows[0].cells, [0, 1]):
            used = {row.line for row in rows}
            remarks = [(number, line) for number, line in lines.items() if number not in used]
            return _checked(Table(path, Row(0, ["x", "y"]), [0, 1], rows, remarks, separator))
    raise ScenarioError(
        f"{path}:1: cannot tell which columns hold the positions; "
        "add a header row that names them x, y and, if there is one, z"
    )
