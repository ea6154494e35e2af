"""The unit of a table's positions, wherever the table states it."""

import re
from collections.abc import Sequence
from itertools import pairwise

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.syntax.table import Table
from tlqg_pyomo.scenario.syntax.units import LENGTH, METRES, length

Stated = tuple[int, str]  # a line, and the unit on it

# The heading of a coordinate in lower case, such as `x`, `pos_x` or `x (in)`.
AXIS = re.compile(
    r"'?(?:l|(?:landmark|pos(?:ition)?|tag|marker)[ _.]?)?(?P<axis>[xyz])"
    r"(?:[ _.-]?(?:pos(?:ition)?|coord(?:inate)?))?"
    rf"(?P<unit>[ _]*[(\[].*[)\]]|[ _/,.-]*(?:in[ _])?{LENGTH}\.?|)'?"
)
# A remark that gives the unit of the positions, and one that only mentions a unit.
_STATED = re.compile(
    r"(?:^\W*(?:(?:length |all )?units?\b|einheit\b)(?: are| is)?(?: in(?= \w))?|^\W*(?:all )?in\b"
    r"|^\W*(?=\w+\W*$)|\b(?:coordinates|positions?|locations?|dimensions|values|lengths|landmarks"
    r"|measurements|y|z)(?: are)?(?: given| measured)?(?: in\b| ?(?=[(\[])))"
    rf"\W*(?P<unit>{LENGTH})(?![\w/*]|(?<=\bin) \w)"
)
_MENTIONED = re.compile(rf"(?<![\w.])(?<!\d )(?!in\b(?![)\]]))(?=\w)(?P<unit>{LENGTH})(?![\w/])")


def stated_units(table: Table, cells: Array, columns: Sequence[int]) -> list[Stated]:
    """Where the header, a row or column of units, or a remark gives the unit of `columns`."""
    above = [length(AXIS.sub(r"\g<unit>", table.header.cells[i].lower(), 1)) for i in columns]
    below = [length(table.units[i]) for i in columns]
    if table.units_line and not all(unit in METRES for unit in below[:2]):
        table.fail(table.units_line, "this row has neither a position nor known units; remove it")
    rows = (table.header.line, above), (table.units_line, below)
    found = [(line, unit or "none") for line, units in rows if any(units) for unit in units]
    for i in table.headed("units?"):
        units = zip(table.body, map(length, cells[:, i]))
        found += [(line, unit) for (line, _), unit in units if unit in METRES]
    found += _remarked(table, _STATED)
    for (before, other), (line, unit) in pairwise(found):
        if unit != other:
            table.fail(line, f"different units: {unit} here, {other} on line {before}; use one")
    return found


def _remarked(table: Table, pattern: re.Pattern[str]) -> list[Stated]:
    # A commented row of units, as in `# [mm] [mm]`, says its unit once for each column.
    words = [(line, re.split(r'[\s,;|"]+', text[:300].lower())) for line, text in table.remarks]
    texts = [(line, " ".join(dict.fromkeys(own))) for line, own in words]
    return [(line, length(one["unit"])) for line, text in texts for one in pattern.finditer(text)]


def scale_of(table: Table, stated: list[Stated], in_metres: bool, cautions: list[str]) -> float:
    """What to multiply the positions by. Anything but plain metres gets a warning."""
    line, unit = [*stated, *_remarked(table, _MENTIONED), (0, "metres")][0]
    if unit == "metres":
        return 1.0
    if stated and in_metres and unit in METRES:
        remedy = f"if the whole scenario is in {unit}, head the columns 'x (m)' and so on"
        cautions.append(f"{table.path}:{line}: {unit} were converted to metres; {remedy}")
        return METRES[unit]
    cautions.append(
        f"{table.path}:{line}: this speaks of {unit}, but the positions are used as they are; to "
        "be converted, they need a known unit in the header, and a bundled model or a ROS map"
    )
    return 1.0
