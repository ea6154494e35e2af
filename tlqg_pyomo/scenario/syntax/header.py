"""Which line of a text table is its header, and what separates its cells."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from tlqg_pyomo.scenario.syntax.text import parse_number, tidy

Line = tuple[int, str]  # its number in the file, and its text

SEPARATORS = ";\t|, "
# The start of a comment, but not of a formula that has failed, such as Excel's #DIV/0!
COMMENT = re.compile(r'\s*"?(?!#(N/[AV]\b|[A-Z/0]+[!?]))(#+|%+|//)\s*')
NUMERAL = re.compile(r"""(?:^|[\s;|,"'])[-+−–]?\.?(?!1/s)[0-9]""")  # a word that starts as a number
LETTER = re.compile(r"[^\W\deE]")  # one that no number has
_MOST_TITLE_LINES = 1000
_LABEL = re.compile(r"^(columns?|fields|format) ?: *", re.I)
_GAP = re.compile(r"\s{2,}|\t")
# Where only spaces separate the headings, a unit in brackets belongs to the word before it.
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^()\[\]]{0,30}[)\]])?(?!\S)|\S+')
_SPACED_NAME = re.compile(r"\S+|[^\W\d].* (\d+|\S*[^\W\d]\S*)")  # "Tag 1" or "north door"


class Vocabulary(NamedTuple):
    """What a kind of table calls its columns."""

    name_of: Callable[[str], str]  # the column that a heading stands for; empty if none
    required: Sequence[str] = ()  # a table of just these columns needs no header
    phrases: str = "(?!)"  # a pattern for headings of several words, such as "Tag ID"


class Header(NamedTuple):
    """One way to read a line as a header, and the rows under it."""

    line: int  # 0 if the file has none
    text: str
    cells: list[str]
    names: list[str]  # what each cell stands for; empty if nothing
    separator: str  # of the rows
    is_plain: bool = True  # it can hardly be anything but a header, unlike "y is north and x east"

    @property
    def known(self) -> list[int]:
        """The positions of the columns that stand for something."""
        return [i for i, name in enumerate(self.names) if name]

    def split(self, line: str) -> list[str]:
        """The cells of a row."""
        words = _split(line, self.separator)
        if self.separator != " " or len(words) == len(self.cells) and not LETTER.search(line):
            return words
        if len(words) == len(self.cells) + 1:  # pandas prints an index with no heading
            ends, above = ([w.end() for w in _WORD.finditer(text)] for text in (line, self.text))
            if ends[1:] == above and not self.text[: ends[0]].strip():
                return words[1:]
        # Where wider gaps separate the columns, a single space may lie within a name.
        cells = [cell.strip(' "') for cell in _GAP.split(line.strip())]
        is_enough = len(self.cells) > len(cells) > min(self.known[-1], len(self.known))
        is_aligned = len(cells) == len(self.cells) or is_enough and _GAP.search(self.text.strip())
        return cells if is_aligned and all(map(_SPACED_NAME.fullmatch, cells)) else words

    def agreement(self, lines: Sequence[str]) -> int:
        """How many numbers lie under the known columns, in those rows that are not too wide."""
        rows = [r for r in map(self.split, lines) if not "".join(r[len(self.cells) :]).strip()]
        under = (cell for row in rows for cell, name in zip(row, self.names) if name)
        return sum(parse_number(cell.replace(",", ".")) is not None for cell in under)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    text = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def headers_in(number: int, line: str, vocabulary: Vocabulary) -> Iterator[Header]:
    """Each way to read a line as a header that names a column, the likeliest first."""
    comment = COMMENT.match(line)
    bare = _LABEL.sub("", line[comment.end() :] if comment else line)
    gaps = _GAP.split(bare.strip())
    phrases = re.findall(f"(?i){vocabulary.phrases}|{_WORD.pattern}", bare)
    ways = [(separator, _split(line, separator)) for separator in SEPARATORS[:-1]]
    ways += [(" ", gaps), (" ", phrases), (" ", gaps if gaps == phrases else _WORD.findall(bare))]
    for own, parts in ways:
        cells = [" ".join(tidy(part).strip('"').split()) for part in parts]
        if comment and cells:
            cells[0] = cells[0].lstrip("#%/ ")
        names = [vocabulary.name_of(cell) for cell in cells]
        if len(cells) > 1 and any(names) and set(vocabulary.required) <= set(names):
            # Among words, two that name columns must be neighbours, or it may be a sentence.
            is_plain = any(map(all, pairwise(names if own == " " else filter(None, names))))
            # numpy.savetxt writes a header as it was typed, whatever separates the numbers.
            for separator in dict.fromkeys(own + SEPARATORS) if comment else own:
                yield Header(number, line, cells, names, separator, is_plain)


def find_header(lines: Sequence[Line], vocabulary: Vocabulary) -> Header | None:
    """Titles and comments may name columns too, so it is the last that suits the rows below."""
    headers: list[Header] = []
    for number, line in lines[:_MOST_TITLE_LINES]:
        is_row = len(NUMERAL.findall(line)) > 1 and not COMMENT.match(line)
        if is_row and any(header.is_plain for header in headers):
            break
        if LETTER.search(line):
            headers += headers_in(number, line, vocabulary)
    sample = [row for row in lines[:: -(len(lines) // 40 + 1)] if not COMMENT.match(row[1])]

    def rank(header: Header) -> tuple[int, ...]:
        rows = [line for number, line in sample if number > header.line]
        full = [line for line in rows if len(header.split(line)) >= len(header.cells)]
        return header.is_plain, header.agreement(rows) > 0, header.line, header.agreement(full)

    return max(headers, key=rank) if headers else _implied(lines, list(vocabulary.required))


def _implied(lines: Sequence[Line], names: list[str]) -> Header | None:
    """The header of a table that has, after any titles, just a number for each of `names`."""
    for separator in SEPARATORS if names else "":
        header = Header(0, "", names, names, separator)
        rows = (line.rstrip(f" {separator}") for _, line in lines if not COMMENT.match(line))
        first = next((row for row in rows if NUMERAL.match(row) or header.split(row)[1:]), "")
        if header.agreement([first]) == len(names):
            return header
    return None
