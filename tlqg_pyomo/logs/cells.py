"""The number in a cell of a log, as a program or a spreadsheet of any country writes it."""

import math
import re
from datetime import UTC, datetime

from tlqg_pyomo.scenario.syntax.text import GROUPED, NUMBER, tidy

_EMPTY = {"", "-", "na", "n/a", "#n/a", "#nv", "nan", "-nan", "null", "none"}
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)")
_SPACED_GROUPS = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")
_CLOCK = re.compile(r"(?:([0-9]+):)?([0-9]+):([0-9]{2}(?:\.[0-9]*)?)")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T]")
# A mark that cannot be grouping thousands: it follows 0 or four digits, or not three follow it.
_SURELY_DECIMAL = (
    r"(?:(?<![0-9.,])0|[0-9]{{4}}){0}[0-9]|[0-9]{0}(?:[0-9]{{1,2}}(?![0-9])|[0-9]{{4}})"
)


def decimal_marks(text: str) -> str:
    """Which of "." and "," are surely used as a decimal mark in these cells."""
    return "".join(m for m in ".," if re.search(_SURELY_DECIMAL.format(re.escape(m)), text))


def number_in(cell: str, marks: str) -> float:
    """The value of a cell, or NaN for an empty one, in a column with these `decimal_marks`.

    Raises ValueError with the cause and the remedy.
    """
    text = _SPACED_GROUPS.sub("", tidy(cell).removeprefix("'").lower())
    if text in _EMPTY:
        return math.nan
    if _INFINITE.fullmatch(text):
        return -math.inf if text.startswith("-") else math.inf
    if GROUPED.fullmatch(text):  # such as 1,250
        if "," in text and len(marks) != 1:
            raise ValueError(
                f"the comma in {cell!r} may be a decimal mark or may group thousands; save the "
                "log with one kind of decimal mark, and without grouping"
            )
        grouping = {".": ",", ",": "."}.get(marks, "")
    elif "." in text and "," in text:
        grouping = min(".,", key=text.rfind)
    else:
        grouping = next((mark for mark in ".," if text.count(mark) > 1), "")
    if grouping and re.fullmatch(rf"[-+]?[0-9]{{1,3}}(\{grouping}[0-9]{{3}})+([.,][0-9]*)?", text):
        text = text.replace(grouping, "")
    if NUMBER.fullmatch(text := text.replace(",", ".")):
        return float(text)
    raise ValueError(f"{cell[:40]!r} is not a number; correct it, or empty the cell")


def seconds_in(cell: str, marks: str) -> float:
    """As `number_in` for a time, which may also be 12:03:07.25 or an ISO date with a time."""
    text = tidy(cell).replace(",", ".")
    if clock := _CLOCK.fullmatch(text):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3])
    try:
        if _DATE.match(text):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return number_in(cell, marks)
    except ValueError as error:
        if GROUPED.fullmatch(tidy(cell)):
            raise error
    raise ValueError(
        f"{cell[:40]!r} is not a time; give seconds, or remove this row if it is no measurement"
    )
