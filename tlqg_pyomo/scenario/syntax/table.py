"""Text tables, as programs write them and as people and spreadsheets save them.

`header` finds the header and splits the rows, and `cells` reads their numbers. Here each cell is
put under its heading. A table is refused unless that can be done for certain.
"""

import math
import re
from array import array
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.syntax.cells import decimal_marks
from tlqg_pyomo.scenario.syntax.header import (
    COMMENT,
    NUMERAL,
    Header,
    Line,
    Vocabulary,
    find_header,
    headers_in,
)
from tlqg_pyomo.scenario.syntax.text import tidy

CellReader = Callable[[str, str], float]  # such as `cells.number_in`

_OPEN_QUOTE = re.compile(r'(^|[;\t|,]) *"([^"]|"")*$')
_MOST_LINES_IN_CELL = 100
_CONTENT = re.compile(r"[^\W_]")  # which empty rows and rules lack


@dataclass
class Table:
    path: Path
    header: Header
    units: list[str]  # from the row of them under the header; all empty if there is none
    units_line: int = 0
    body: list[Line] = field(default_factory=list)  # split only when read, as a log may be huge
    remarks: list[Line] = field(default_factory=list)  # the titles and comments

    def fail(self, line: int, message: str) -> NoReturn:
        raise ScenarioError(f"{self.path}:{line}: {message}")

    def headed(self, pattern: str) -> list[int]:
        """The positions of the columns whose heading is `pattern`, in any letter case."""
        headings = (cell.strip("#%' ") for cell in self.header.cells)
        return [i for i, heading in enumerate(headings) if re.fullmatch(pattern, heading, re.I)]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The cells of each line of the body, with one for each heading."""
        width, counts = len(self.header.cells), {}
        for line, text in self.body:
            cells = self.header.split(text)
            if "".join(cells[width:]).strip():
                self._refuse_width(line, len(cells))
            counts[line] = len(cells)
            yield line, (cells + [""] * width)[:width]
        self._check_widths(counts)

    def _check_widths(self, counts: dict[int, int]) -> None:
        """Rows may lack empty cells at their end, or have more, where that can shift no column.

        `counts` has the number of cells on each line.
        """
        sample, headings, known = self._sample(), self.header.cells, self.header.known
        named = max(i for i, heading in enumerate(headings) if heading) + 1
        short = [(n, text) for n, text in self.body if counts[n] < named and NUMERAL.search(text)]
        numeric = {i for row in sample for i, cell in enumerate(row) if NUMERAL.match(cell)}
        is_spaced, last = self.header.separator == " ", max(numeric | {known[-1]})
        # Spaces do not show which cell is empty, and a row that alone is short has been damaged.
        may_lack_numbers = not is_spaced and (len(short) > 1 or len(self.body) < 3)
        # The columns are pinned by a full row, or if no other numbers could slide under them.
        is_pinned = not is_spaced and len(short) < len(self.body)
        is_pinned |= all(i in known for i in numeric if i < known[-1])
        for line, text in short:
            has_last_number = NUMERAL.match("".join(self.header.split(text)[last:]))
            if not (is_pinned and (may_lack_numbers or has_last_number)):
                self._refuse_width(line, counts[line])
        # A number that a decimal comma has split pushes an empty last cell out of its row.
        has_gaps = not all("".join(row[len(headings) - 1 :]).strip() for row in sample)
        if has_gaps and len(widths := set(counts.values())) > 1 and max(widths) > len(headings):
            self._refuse_width(*max(counts.items(), key=lambda item: item[1]))

    def _refuse_width(self, line: int, count: int) -> NoReturn:
        wanted = f"{len(self.header.cells)} are expected ({', '.join(self.header.cells)[:100]})"
        remedy = "give each column one, between commas or, with decimal commas, semicolons"
        self.fail(line, f"{count} cells where {wanted}; {remedy}")

    def _sample(self) -> list[list[str]]:
        return [self.header.split(text) for _, text in self.body[:: len(self.body) // 2000 + 1]]

    def numbers(self, readers: Mapping[int, CellReader]) -> Array:
        """(rows, readers): the values in the columns at these positions, with NaN for none.

        A column that does not show its decimal mark has that of the others. If none does, it is the
        point, unless commas or semicolons hint at a country where a point groups thousands.
        """
        sample, values = self._sample(), array("d")
        texts = {i: " ".join(row[i] for row in sample if i < len(row)) for i in readers}
        whole = " ".join(texts.values())
        usual = "" if self.header.separator == ";" or "," in whole else "."
        shared = decimal_marks(whole) or usual
        columns = [(i, read, decimal_marks(texts[i]) or shared) for i, read in readers.items()]
        for line, cells in self.rows():
            for i, read, marks in columns:
                try:
                    values.append(read(cells[i], marks) if cells[i] else math.nan)
                except ValueError as error:
                    self.fail(line, f"column {self.header.cells[i] or i + 1}: {error}")
        return np.array(values).reshape(-1, len(readers))


def read_table(text: str, path: Path, vocabulary: Vocabulary) -> Table | None:
    """The table in the `text` of a file. None if no line names its columns."""
    lines = list(_lines(text, path))
    if not (header := find_header(lines, vocabulary)):
        return None
    table, own = Table(path, header, [""] * len(header.cells)), header.text.split()
    for number, line in lines:
        if line.split() == own:  # or its repeat, where files were joined
            continue
        is_comment, has_number = COMMENT.match(line), NUMERAL.search(line)
        if number > header.line > 0 and (is_comment or not has_number):
            for other in headers_in(number, line, vocabulary):
                if other.is_plain and len(other.cells) == len(header.cells):
                    table.fail(number, "a second header; keep one table in a file")
        is_title = number < header.line or not (header.line or table.body or NUMERAL.match(line))
        if is_title or is_comment and not _may_be_data(header, line):
            table.remarks.append((number, line))
        elif not (has_number or table.body or table.units_line) and len(header.split(line)) > 1:
            table.units = [*map(tidy, header.split(line)), *table.units][: len(header.cells)]
            table.units_line = number
        else:
            table.body.append((number, line))
    marked = [number for number, line in table.body if COMMENT.match(line)]
    if 0 < len(marked) < len(table.body):
        table.fail(marked[0], "this may be data or a comment; remove the row, or its mark")
    return table


def _lines(text: str, path: Path) -> Iterator[Line]:
    """The lines that hold anything. A line break within a quoted cell becomes a space."""
    lines = enumerate(text.split("\n"), 1)
    for number, line in lines:
        while line.count('"') % 2 and _OPEN_QUOTE.search(line) and not COMMENT.match(line):
            following, rest = next(lines, (math.inf, ""))
            if following > number + _MOST_LINES_IN_CELL:
                raise ScenarioError(f"{path}:{number}: a quote is never closed; close or remove it")
            line += f" {rest}"
        if _CONTENT.search(line):
            yield number, line


def _may_be_data(header: Header, comment: str) -> bool:
    """Whether a line that starts like a comment could be a row with a name such as `#3`."""
    cells = header.split(comment)
    if header.separator == " ":
        return not header.names[0] and header.agreement([comment]) == len(header.known)
    return not header.names[0] and any(NUMERAL.match(c) for c, n in zip(cells, header.names) if n)
