"""The columns of a table that say which way each landmark's front points."""

import math
import re

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.landmarks.found import direction_of
from tlqg_pyomo.scenario.angles import FULL_TURN
from tlqg_pyomo.scenario.syntax.table import Table
from tlqg_pyomo.scenario.syntax.text import parse_number

# The unit at the end of a heading or a cell.
_UNIT = r"[ _/,.(\[-]*(?:in[ _])?(?:(?P<degrees>[°º˚]|deg(?:rees?|s)?)|rad(?:ians?|s)?)[)\]]?$"
WPILIB_YAW = f"(z[ _-]?)?rotation({_UNIT})?"
_AMBIGUOUS = f"(yaw|heading|theta|orientation|direction|rot[ _]?z|qw)({_UNIT})?"


def headed(table: Table, pattern: str) -> list[int]:
    """The positions of the columns whose heading is `pattern`, in any letter case."""
    headings = (cell.strip("#%' ") for cell in table.header.cells)
    return [i for i, heading in enumerate(headings) if re.fullmatch(pattern, heading, re.I)]


def read_facing(table: Table, cells: Array, cautions: list[str]) -> list[float | None] | None:
    """The direction of each row's front, or None if the table has no column for it.

    An empty cell is a landmark that is seen from all round. Warnings are added to `cautions`.
    """
    header, yaws = table.header, headed(table, f"facing({_UNIT})?") + headed(table, WPILIB_YAW)
    if len(yaws) > 1:
        names = " and ".join(repr(header.cells[i]) for i in yaws)
        table.fail(header.line, f"{names} both give the facing; keep one")
    if not yaws:
        cautions.extend(
            f"{table.path}:{header.line}: the column {header.cells[i]!r} is not read, so the "
            "landmarks are seen from all round; if they have a front, head its direction 'facing'"
            for i in headed(table, _AMBIGUOUS)[:1]
        )
        return None
    # WPILib has called the pitch by both names.
    pitches = [i for axis in "yx" for i in headed(table, f"{axis}[ _-]?rotation({_UNIT})?")]
    yaw = _angles(table, cells, yaws[0])
    pitch = np.nan_to_num(_angles(table, cells, pitches[0])) if pitches else np.zeros(len(yaw))
    fronts = np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), -np.sin(pitch)
    return [direction_of(front) for front in zip(*fronts)]


def _angles(table: Table, cells: Array, column: int) -> Array:
    """A column in radians, with NaN for an empty cell. WPILib's are in degrees unless they say."""
    heading, angles = table.header.cells[column], np.full(len(cells), np.nan)
    usual = "deg" if "rotation" in heading.lower() else ""
    for row, ((line, _), cell) in enumerate(zip(table.body, cells[:, column])):
        if cell.lower() in ("", "nan"):
            continue
        number = parse_number(re.sub(_UNIT, "", cell[:100], flags=re.I), comma_is_decimal=True)
        if number is None or not math.isfinite(number):
            table.fail(line, f"column {heading}: expected an angle or nothing, found {cell[:40]!r}")
        places = cell[:100], heading, table.units[column], usual
        unit = next(filter(None, (re.search(_UNIT, text, re.I) for text in places)), None)
        if not unit and abs(number) >= FULL_TURN:
            remedy = f"Is it in degrees? Name the column '{heading} (deg)' or '{heading} (rad)'"
            table.fail(line, f"column {heading}: {number:g} radians is over a full turn. {remedy}")
        angles[row] = math.radians(number) if unit and unit["degrees"] else number
    return angles
