"""The number in a cell of a table, as a program or a spreadsheet of any country writes it."""

import math
import re
from datetime import UTC, datetime

from tlqg_pyomo.scenario.syntax.text import GROUPED, NUMBER, tidy

_EMPTY = {"", "-", "na", "n/a", "#n/a", "#nv", "nan", "-nan", "null", "none"}
_SPACED_GROUPS = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")
_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_CLOCK = re.compile(r"(?:([0-9]+):)?([0-9]+):([0-9]{2}(?:\.[0-9]*)?)")
# A mark M that cannot be grouping thousands: it follows 0 or four digits, or not three follow it.
_SURE = r"(?:(?<![\d.,])0|\d{4})M\d|\dM(?:\d\d?(?!\d)|\d{4})"


def decimal_marks(text: str) -> str:
    """Which of "." and "," are surely used as a decimal mark in these cells."""
    return "".join(m for m in ".," if m in text and re.search(_SURE.replace("M", f"[{m}]"), text))


def number_in(cell: str, marks: str) -> float:
    """The value of a cell, or NaN for an empty one, in a column with these `decimal_marks`.

    Raises ValueError with the cause and the remedy.
    """
    if "_" not in cell and (marks == "." or "." not in cell):
        try:  # nearly all cells are plain, and this is twenty times as quick
            return float(cell.replace(",", ".") if marks == "," else cell)
        except ValueError:
            pass
    text = _SPACED_GROUPS.sub("", tidy(cell).removeprefix("'").lower()).replace("∞", "inf")
    if text in _EMPTY:
        return math.nan
    is_ambiguous = GROUPED.fullmatch(text)  # such as 1,250, where only the column can tell
    if is_ambiguous and len(marks) != 1:
        either = f"{text[:-4] + text[-3:]} or {text}0"
        raise ValueError(f"the mark in {cell!r} may group thousands or not; write {either}")
    if (groups := _GROUPS.fullmatch(text)) and not (is_ambiguous and groups["mark"] == marks):
        text = text.replace(groups["mark"], "")
    if re.fullmatch(f"{NUMBER.pattern}|[-+]?inf(inity)?", text := text.replace(",", ".")):
        return float(text)
    raise ValueError(f"{cell[:40]!r} is not a number; correct it, or remove the row")


def seconds_in(cell: str, marks: str) -> float:
    """As `number_in` for a time, which may also be 12:03:07.25 or an ISO date with a time."""
    if ":" not in cell:
        return number_in(cell, marks)
    text = tidy(cell).replace(",", ".")
    if clock := _CLOCK.fullmatch(text):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3])
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{cell[:40]!r} is not a time; give seconds, or an ISO date") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
