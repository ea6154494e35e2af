"""Tables of landmarks, as spreadsheets, NumPy, surveys and WPILib save them."""

import re
from pathlib import Path

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.features.sensors.landmarks.facing import WPILIB_YAW, read_facing
from tlqg_pyomo.features.sensors.landmarks.found import Landmarks
from tlqg_pyomo.features.sensors.landmarks.lengths import AXIS, scale_of, stated_units
from tlqg_pyomo.features.sensors.landmarks.totals import refuse_totals
from tlqg_pyomo.scenario.syntax.cells import number_in
from tlqg_pyomo.scenario.syntax.header import Vocabulary
from tlqg_pyomo.scenario.syntax.table import Table, read_table
from tlqg_pyomo.scenario.syntax.text import parse_number, tidy
from tlqg_pyomo.scenario.syntax.units import LENGTH

_PHRASES = (
    r"(?:(?:tag|marker|landmark|point|beacon|anchor) (?:id|#|no\.?|nr\.?|number|name)"
    rf"|[xyz] rotation(?: ?[(\[]\w+[)\]])?|[xyz] (?:in )?{LENGTH})(?!\S)"
)
_IDS = r"(.*[^a-z])?(tag|marker)?id"
_NAMES = r"(.*[^a-z])?(name|label|tag|marker|landmark|beacon|anchor|point|no|nr|number)\W*"
_LARGEST_FIELD = 50  # metres; WPILib's fields are under 20 m long, which is over 600 inches


def from_table(text: str, path: Path, in_metres: bool, cautions: list[str]) -> Landmarks:
    """A table's landmarks, converted from its stated unit if the scenario is `in_metres`."""
    if not (table := read_table(text, path, Vocabulary(_axis, ("x", "y"), _PHRASES))):
        remedy = "add a header row that names them x, y and, if there is one, z"
        raise ScenarioError(f"{path}:1: cannot tell which columns hold the positions; {remedy}")
    names, line = table.header.names, table.header.line
    columns = [names.index(axis) for axis in "xyz" if axis in names]
    if len(columns) < len(table.header.known):
        table.fail(line, "a column is named twice; keep one")
    rows = [[tidy(cell) for cell in row] for _, row in table.rows()]
    cells = np.array(rows, object).reshape(-1, len(names))
    if (cells[:, columns[2:]] == "").all():
        columns = columns[:2]
    points = table.numbers(dict.fromkeys(columns, number_in))
    for row, axis in np.argwhere(~np.isfinite(points)):
        table.fail(table.body[row][0], f"column {'xyz'[axis]}: expected a number; give one")
    refuse_totals(table, cells, columns, points)
    stated = stated_units(table, cells, columns)
    if not stated and table.headed(WPILIB_YAW) and (np.abs(points) > _LARGEST_FIELD).any():
        stated = [(line, "inches")]
    points *= scale_of(table, stated, in_metres, cautions)
    return Landmarks(points.tolist(), _ids(table, cells), read_facing(table, cautions))


def _axis(heading: str) -> str:
    found = AXIS.fullmatch(heading.lower()) if len(heading) < 100 else None
    return found["axis"] if found else ""


def _ids(table: Table, cells: np.ndarray) -> list[str]:
    """The column whose heading says that it names the landmarks; one of ids before any other."""
    if not (columns := table.headed(_IDS) + table.headed(_NAMES)):
        return []
    ids = list(cells[:, columns[0]])
    # NumPy and pandas write a whole number as 7.0 or 7.000e+00 once its column holds floats.
    numbers = [parse_number(i.replace(",", ".")) for i in ids if re.search("[.,]", i)]
    whole = [f"{number:.0f}" for number in numbers if number is not None and number.is_integer()]
    return whole if len(whole) == len(ids) else ids
