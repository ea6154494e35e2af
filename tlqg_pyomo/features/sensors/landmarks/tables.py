"""Tables of landmarks, as spreadsheets, NumPy, surveys and WPILib save them."""

import math
import re

import numpy as np

from tlqg_pyomo.features.sensors.landmarks.facing import has_wpilib_columns, read_facing
from tlqg_pyomo.features.sensors.landmarks.found import Landmarks
from tlqg_pyomo.features.sensors.landmarks.lengths import scale_of, stated_units, units_row
from tlqg_pyomo.features.sensors.landmarks.totals import refuse_named_total, refuse_sums
from tlqg_pyomo.scenario.syntax.table import Row, Table
from tlqg_pyomo.scenario.syntax.text import GROUPED, parse_number

_NAMING = [
    re.compile(pattern, re.I)
    for pattern in (
        r"(?<![a-z])(tag|marker)?id$",
        r"(?<![a-z])(name|label|tag|marker|landmark|beacon|anchor|point|no|nr|number)\W*$",
    )
]
_LARGEST_FIELD = 50  # metres; WPILib's fields are under 20 m long, which is over 600 inches


def from_table(whole: Table, in_metres: bool, cautions: list[str]) -> Landmarks:
    """A table's landmarks, converted from its stated unit if the scenario is `in_metres`."""
    table, stated = stated_units(whole)
    points, scale = np.array(_points(table)), scale_of(table, stated, in_metres, cautions)
    refuse_sums(table, points)
    largest = np.abs(points).max(initial=0)
    if in_metres and not stated and has_wpilib_columns(table) and largest > _LARGEST_FIELD:
        cautions.append(
            f"{table.path}:{table.header.line}: the positions reach {largest:g} and are used as "
            "they are, but WPILib's own tables are in inches; give the unit in the header, as in "
            "'X (in)' or 'X (m)'"
        )
    facing = read_facing(table, units_row(whole), cautions)
    return Landmarks((scale * points).tolist(), _ids(table), facing)


def _ids(table: Table) -> list[str] | None:
    """The column whose heading says that it names the landmarks; one of ids before any other."""
    others = [(i, cell) for i, cell in enumerate(table.header.cells) if i not in table.columns]
    named = (i for pattern in _NAMING for i, cell in others if pattern.search(cell))
    column = next(named, None)
    if column is None:
        return None
    ids = [row.cells[column] for row in table.rows]
    # NumPy and pandas write a whole number as 7.0 or 7.000e+00 once its column holds floats.
    numbers = [parse_number(i, True) if re.search("[.,]", i) else None for i in ids]
    whole = [f"{number:.0f}" for number in numbers if number is not None and number.is_integer()]
    return whole if len(whole) == len(ids) else ids


def _points(table: Table) -> list[list[float]]:
    """Each row's position, in the table's own unit."""
    values = [row.cells[column] for row in table.rows for column in table.columns]
    decimal = {mark for mark in ".," for v in values if mark in v and not GROUPED.fullmatch(v)}
    if not decimal and table.separator != ";" and not any("," in value for value in values):
        decimal = {"."}
    points = []
    for line, cells in table.rows:
        refuse_named_total(table, Row(line, cells))
        point = []
        for axis, column in zip("xyz", table.columns):
            cell = cells[column]
            if GROUPED.fullmatch(cell) and decimal != {cell[-4]}:
                table.fail(
                    line,
                    f"column {axis}: the mark in {cell!r} may group thousands or start decimals; "
                    f"write {cell[:-4] + cell[-3:]} or {cell}0",
                )
            number = parse_number(cell, comma_is_decimal=True)
            if number is None or not math.isfinite(number):
                table.fail(line, f"column {axis}: expected a plain number, found {cell[:40]!r}")
            point.append(number)
        points.append(point)
    return points
