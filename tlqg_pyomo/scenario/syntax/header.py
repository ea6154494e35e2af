"""The header of a table of positions: which of its words name x, y and z, and in what unit."""

import re

from tlqg_pyomo.scenario.syntax.text import tidy
from tlqg_pyomo.scenario.syntax.units import LENGTH

_COMMENT = re.compile(r"\s*(#+|%+|//)\s*")
_FAILED_CELL = re.compile(r"\s*#(N/[AV]\b|[A-Z/0]+[!?])")  # as in Excel's #DIV/0!
_HEADING = re.compile(
    r"(?:l|(?:landmark|pos(?:ition)?|tag|marker)[ _.]?)?(?P<axis>[xyz])"
    r"(?:[ _.-]?(?:pos(?:ition)?|coord(?:inate)?))?"
    rf"(?P<unit>[ _]*[(\[].*[)\]]|[ _/,.-]*(?:in[ _])?{LENGTH}\.?|)"
)
# In a header with only spaces between its columns, a unit belongs to the word before it.
_UNIT_AFTER = r"(?: ?[(\[][^()\[\]]{0,30}[)\]])?"
WORD = re.compile(rf'"[^"]*"|[^\s(\[]+{_UNIT_AFTER}(?!\S)|\S+')
_PHRASE = re.compile(
    rf"(?i)(?:tag|marker|landmark|point|beacon|anchor) (?:id|#|no\.?|nr\.?|number|name)(?!\S)"
    rf"|[xyz] rotation{_UNIT_AFTER}(?!\S)|[xyz] (?:in )?{LENGTH}(?!\S)|{WORD.pattern}"
)
GAP = re.compile(r"\s{2,}|\t")


def unit_in(heading: str) -> str:
    """What follows the axis in a heading such as `X (in)`."""
    return found["unit"] if (found := _heading(heading)) else ""


def _heading(cell: str) -> re.Match[str] | None:
    return _HEADING.fullmatch(cell.lower().lstrip("%/").strip("#' ")) if len(cell) < 100 else None


def axes_in(cells: list[str]) -> list[str]:
    return [found["axis"] if (found := _heading(cell)) else "" for cell in cells]


def columns_in(cells: list[str]) -> list[int]:
    """Where x, y and perhaps z are. Empty unless `cells` is a header."""
    axes = axes_in(cells)
    named = [i for axis in "xyz" for i, found in enumerate(axes) if found == axis]
    return named if "x" in axes and "y" in axes else []


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text)) and not _FAILED_CELL.match(text)


def spaced_headers(text: str) -> list[list[str]]:
    """The ways to read a line as a header with spaces between its columns, the likeliest first."""
    text = text[found.end() :] if (found := _COMMENT.match(text)) else text
    text = re.sub(r"(?i)^(columns?|fields|format) ?: *", "", text.strip())
    gaps, phrases, words = (
        [tidy(cell).strip('"') for cell in cells]
        for cells in (GAP.split(text), _PHRASE.findall(text), WORD.findall(text))
    )
    ways = [gaps] if gaps == phrases else [gaps, phrases, words]
    return [cells for cells in ways if columns_in(cells)]
