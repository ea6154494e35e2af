"""The unit of a table's positions, wherever the table states it."""

import re
from collections.abc import Sequence

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.landmarks.facing import headed
from tlqg_pyomo.scenario.syntax.table import Table
from tlqg_pyomo.scenario.syntax.units import LENGTH, Length, length

Stated = tuple[int, Length]  # a unit, and the line that it is on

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


def stated_unit(table: Table, cells: Array, columns: Sequence[int]) -> Stated | None:
    """The one unit that the header, a row or column of units, or a remark gives to `columns`."""
    above = [length(AXIS.sub(r"\g<unit>", table.header.cells[i].lower(), 1)) for i in columns]
    below = [length(table.units[i]) for i in columns]
    if table.units_line and not all(unit and unit.metres for unit in below[:2]):
        table.fail(table.units_line, "this row has neither a position nor known units; remove it")
    found: list[Stated] = []
    for line, (unit, *others) in (table.header.line, above), (table.units_line, below):
        if any(other != unit for other in others):
            table.fail(line, "the columns are in different units; use one")
        found += [(line, unit)] if unit else []
    for i in headed(table, "units?"):
        found += _known([(line, cell) for (line, _), cell in zip(table.body, cells[:, i])])
    found += _remarked(table, _STATED)
    for line, unit in found:
        if unit != found[0][1]:
            first = f"{found[0][1].name} on line {found[0][0]}"
            table.fail(line, f"different units: {unit.name} here, {first}; use one")
    return found[0] if found else None


def _known(spellings: list[tuple[int, str]]) -> list[Stated]:
    units = [(line, length(text)) for line, text in spellings]
    return [(line, unit) for line, unit in units if unit and unit.metres]


def _remarked(table: Table, pattern: re.Pattern[str]) -> list[Stated]:
    # A commented row of units, as in `# [mm] [mm]`, says its unit once for each column.
    words = [(line, re.split(r'[\s,;|"]+', text[:300].lower())) for line, text in table.remarks]
    texts = [(line, " ".join(dict.fromkeys(own))) for line, own in words]
    return _known([(n, found["unit"]) for n, text in texts for found in pattern.finditer(text)])


def scale_of(table: Table, stated: Stated | None, in_metres: bool, cautions: list[str]) -> float:
    """What to multiply the positions by. Anything but plain metres gets a warning."""
    line, unit = stated or next(iter(_remarked(table, _MENTIONED)), (0, Length("", 1)))
    place, name = f"{table.path}:{line}", unit.name
    if unit.metres == 1:
        return 1.0
    if unit.metres is None:
        cause, remedy = f"{name!r} is no known unit", "check that they are in the scenario's unit"
    elif not stated:
        cause, remedy = f"this only mentions {name}", "give their unit in the header, as in 'x (m)'"
    elif not in_metres:
        cause = f"the file is in {name}, but the scenario's own unit is not known"
        remedy = f"for metres multiply them by {unit.metres:g}, and take the unit out of the file"
    else:
        cautions.append(
            f"{place}: {name} were converted to metres, the unit of bundled models and ROS maps; "
            f"if the whole scenario is in {name}, take the unit out of the file"
        )
        return unit.metres
    cautions.append(f"{place}: {cause}, so the positions are used as they are; {remedy}")
    return 1.0
