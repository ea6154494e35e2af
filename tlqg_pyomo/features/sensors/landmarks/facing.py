"""The columns of a table that say which way each landmark's front points."""

import math
import re

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.landmarks.found import direction_of
from tlqg_pyomo.scenario.angles import FULL_TURN
from tlqg_pyomo.scenario.syntax.cells import number_in
from tlqg_pyomo.scenario.syntax.table import Table
from tlqg_pyomo.scenario.syntax.text import tidy

# The unit at the end of a heading or a cell.
_UNIT = r"[ _/,.(\[-]*(?:in[ _])?(?:(?P<degrees>[°º˚]|deg(?:rees?|s)?)|rad(?:ians?|s)?)[)\]]?$"
WPILIB_YAW = f"(z[ _-]?)?rotation({_UNIT})?"
_AMBIGUOUS = f"(yaw|heading|theta|orientation|direction|rot[ _]?z|qw)({_UNIT})?"


def read_facing(table: Table, cautions: list[str]) -> list[float | None]:
    """The direction of each row's front, or nothing if the table has no column for it.

    An empty cell is a landmark that is seen from all round. Warnings are added to `cautions`.
    """
    header, yaws = table.header, table.headed(f"facing({_UNIT})?") + table.headed(WPILIB_YAW)
    if len(yaws) > 1:
        names = " and ".join(repr(header.cells[i]) for i in yaws)
        table.fail(header.line, f"{names} both give the facing; keep one")
    if not yaws:
        for i in table.headed(_AMBIGUOUS)[:1]:
            cause = f"the column {header.cells[i]!r} is not read, so no landmark has a front"
            cautions.append(f"{table.path}:{header.line}: {cause}; to read it, head it 'facing'")
        return []
    # WPILib has called the pitch by both names.
    pitches = [i for axis in "yx" for i in table.headed(f"{axis}[ _-]?rotation({_UNIT})?")]
    yaw = _angles(table, yaws[0])
    pitch = np.nan_to_num(_angles(table, pitches[0])) if pitches else np.zeros(len(yaw))
    fronts = np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), -np.sin(pitch)
    return [direction_of(front) for front in zip(*fronts)]


def _angles(table: Table, column: int) -> Array:
    """A column in radians, with NaN for an empty cell. WPILib's are in degrees unless they say."""
    heading = table.header.cells[column]
    stated = heading, table.units[column], "deg" if "rotation" in heading.lower() else ""

    def angle(cell: str, marks: str) -> float:
        texts = tidy(cell)[:100], *stated
        unit = next(filter(None, (re.search(_UNIT, text, re.I) for text in texts)), None)
        number = number_in(re.sub(_UNIT, "", texts[0], flags=re.I).replace(",", "."), ".")
        if abs(number) >= (math.inf if unit else FULL_TURN):
            raise ValueError(
                f"{number:g} is over a turn. Is it in degrees? Write '{heading} (deg)'"
            )
        return math.radians(number) if unit and unit["degrees"] else number

    return table.numbers({column: angle})[:, 0]
