"""The columns of a table that say which way each landmark's front points."""

import math
import re
from typing import NamedTuple

from tlqg_pyomo.features.sensors.landmarks.found import direction_of
from tlqg_pyomo.scenario.angles import FULL_TURN
from tlqg_pyomo.scenario.syntax.table import Row, Table
from tlqg_pyomo.scenario.syntax.text import parse_number

_UNIT = r"(?:(?P<degrees>[°º˚]|deg(?:rees?|s)?)|(?P<radians>rad(?:ians?|s)?))"
_IN_HEADING = rf"(?:[ _/,.(\[-]*(?:in[ _])?{_UNIT}[)\]]?)?"
_WITH_UNIT = re.compile(rf"(?P<number>.*?) *{_UNIT}?", re.I)
# The names of a column, and the size in radians of the unit that it has unless it states one.
_FACING = "facing", 1.0
_WPILIB_YAW = "(?:z[ _-]?)?rotation", math.pi / 180
_WPILIB_PITCHES = [(f"{axis}[ _-]?rotation", math.pi / 180) for axis in "yx"]  # it uses both names
_AMBIGUOUS = "yaw|heading|theta|orientation|direction|rot[ _]?z|qw", 1.0


class _Column(NamedTuple):
    number: int  # counted from 0
    unit: float | None  # in radians, if the table states it
    default: float  # likewise, if it does not


def read_facing(table: Table, units: Row | None, cautions: list[str]) -> list[float | None] | None:
    """The direction of each row's front, or None if the table has no column for it.

    `units` is the row of units under the header, if there is one. An empty cell is a landmark that
    is seen from all round. Warnings are added to `cautions`.
    """
    yaws = _columns(table, units, *_FACING) + _columns(table, units, *_WPILIB_YAW)
    if len(yaws) > 1:
        names = " and ".join(repr(table.header.cells[column.number]) for column in yaws)
        table.fail(table.header.line, f"{names} both give the facing; keep one")
    if not yaws:
        cautions.extend(
            f"{table.path}:{table.header.line}: the column {table.header.cells[column.number]!r} "
            "is not read, so the landmarks are seen from all round; if they have a front, give "
            "its direction in a column named 'facing' or 'facing (deg)'"
            for column in _columns(table, units, *_AMBIGUOUS)[:1]
        )
        return None
    pitches = [column for names in _WPILIB_PITCHES for column in _columns(table, units, *names)]
    facing = []
    for row in table.rows:
        yaw = _angle(table, row, yaws[0])
        pitch = (_angle(table, row, pitches[0]) if pitches else None) or 0.0
        facing.append(None if yaw is None else direction_of(_front(yaw, pitch)))
    return facing


def has_wpilib_columns(table: Table) -> bool:
    return bool(_columns(table, None, *_WPILIB_YAW))


def _front(yaw: float, pitch: float) -> tuple[float, float, float]:
    return math.cos(pitch) * math.cos(yaw), math.cos(pitch) * math.sin(yaw), -math.sin(pitch)


def _stated_unit(found: re.Match[str] | None) -> float | None:
    """The size in radians of the unit that a pattern with `_UNIT` has found, if any."""
    return found and (math.pi / 180 if found["degrees"] else 1.0 if found["radians"] else None)


def _columns(table: Table, units: Row | None, names: str, default: float) -> list[_Column]:
    columns = []
    for i, heading in enumerate(table.header.cells):
        if found := re.fullmatch(f"(?:{names}){_IN_HEADING}", heading.strip("#%' "), re.I):
            below = re.fullmatch(_IN_HEADING, units.cells[i], re.I) if units else None
            columns.append(_Column(i, _stated_unit(found) or _stated_unit(below), default))
    return columns


def _angle(table: Table, row: Row, column: _Column) -> float | None:
    """A cell's angle in radians, or None if it is empty."""
    cell, heading = row.cells[column.number], table.header.cells[column.number]
    if cell.lower() in ("", "nan"):
        return None
    found = _WITH_UNIT.fullmatch(cell[:100])
    number = parse_number(found["number"], comma_is_decimal=True) if found else None
    if number is None or not math.isfinite(number):
        table.fail(row.line, f"column {heading}: expected an angle or nothing, found {cell[:40]!r}")
    unit = _stated_unit(found) or column.unit
    if unit is None and column.default == 1 and abs(number) >= FULL_TURN:
        table.fail(
            row.line,
            f"column {heading}: {number:g} radians is over a full turn. Is it in degrees? Name the "
            f"column '{heading} (deg)' or '{heading} (rad)'",
        )
    return number * (unit or column.default)
