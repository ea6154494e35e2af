"""The unit of a table's positions, wherever the table states it."""

import re
from collections.abc import Iterator
from dataclasses import replace

from tlqg_pyomo.scenario.syntax.header import unit_in
from tlqg_pyomo.scenario.syntax.table import Row, Table
from tlqg_pyomo.scenario.syntax.units import LENGTH, Length, length

# A remark that gives the unit of the positions, and one that only mentions a unit.
_STATED = re.compile(
    r"(?:^\W*(?:(?:length |all )?units?\b|einheit\b)(?: are| is)?(?: in(?= \w))?|^\W*(?:all )?in\b"
    r"|^\W*(?=\w+\W*$)|\b(?:coordinates|positions?|locations?|dimensions|values|lengths|landmarks"
    r"|measurements|y|z)(?: are)?(?: given| measured)?(?: in\b| ?(?=[(\[])))"
    rf"\W*(?P<unit>{LENGTH})(?![\w/*]|(?<=\bin) \w)"
)
_MENTIONED = re.compile(rf"(?<![\w.])(?<!\d )(?!in\b(?![)\]]))(?=\w)(?P<unit>{LENGTH})(?![\w/])")


def units_row(table: Table) -> Row | None:
    """The row under the header, if it holds the columns' units and not a landmark."""
    below = [length(row.cells[column]) for row in table.rows[:1] for column in table.columns[:2]]
    return table.rows[0] if below and all(unit and unit.metres for unit in below) else None


def stated_units(table: Table) -> tuple[Table, dict[Length, int]]:
    """The table without a row of units or an empty z, and each unit that it states, by line."""
    header, rows, columns = table.header, table.rows, table.columns
    headings = [(header.line, [length(unit_in(header.cells[c])) for c in columns])]
    if below := units_row(table):
        headings.append((below.line, [length(below.cells[c]) for c in columns]))
        rows = rows[1:]
    if len(columns) == 3 and not any(row.cells[columns[2]] for row in rows):
        columns = columns[:2]
    stated: dict[Length, int] = {}
    for line, units in headings:
        if len(set(units[: len(columns)])) > 1:
            table.fail(line, "the columns are in different units; use one")
        stated |= {units[0]: line} if units[0] else {}
    own = [i for i, cell in enumerate(header.cells) if cell.lower() in ("unit", "units")]
    in_rows = [(row.line, row.cells[i]) for row in rows for i in own]
    for line, unit in (*_remarked(table, _STATED), *_known(in_rows)):
        stated.setdefault(unit, line)
    return replace(table, rows=rows, columns=columns), stated


def _known(spellings: list[tuple[int, str]]) -> Iterator[tuple[int, Length]]:
    return ((line, unit) for line, text in spellings if (unit := length(text)) and unit.metres)


def _remarked(table: Table, pattern: re.Pattern[str]) -> Iterator[tuple[int, Length]]:
    texts = [(line, text[:300].lower()) for line, text in table.remarks]
    # A commented row of units, as in `# [mm] [mm]`, says its unit once for each column.
    texts = [(n, " ".join(dict.fromkeys(re.split(r'[\s,;|"]+', text)))) for n, text in texts]
    return _known([(n, found["unit"]) for n, text in texts for found in pattern.finditer(text)])


def scale_of(
    table: Table, stated: dict[Length, int], in_metres: bool, cautions: list[str]
) -> float:
    """What to multiply the positions by. Anything but plain metres gets a word."""
    if len(stated) > 1:
        (a, line), (b, other) = list(stated.items())[:2]
        table.fail(other, f"different units: {b.name} here, {a.name} on line {line}; use one")
    mentioned = {unit: line for line, unit in _remarked(table, _MENTIONED)}
    unit, line = next(iter((stated or mentioned).items()), (None, 0))
    if unit is None or unit.metres == 1:
        return 1.0
    place, unchanged = f"{table.path}:{line}", "the positions are used as they are"
    if unit.metres is None:
        cautions.append(
            f"{place}: {unit.name!r} is no known unit of length, so {unchanged}; "
            "check that they are in the scenario's unit"
        )
    elif not stated:
        cautions.append(
            f"{place}: this mentions {unit.name}, but {unchanged}; "
            "give their unit in the header, as in 'x (m)'"
        )
    elif not in_metres:
        cautions.append(
            f"{place}: the file is in {unit.name}, but the scenario's own unit is not known, so "
            f"{unchanged}; if the scenario is in metres, multiply them by {unit.metres:g}, "
            "and in any case take the unit out of the file"
        )
    else:
        cautions.append(
            f"{place}: {unit.name} were converted to metres, the unit of bundled models and ROS "
            f"maps; if the whole scenario is in {unit.name}, take the unit out of the file"
        )
        return unit.metres
    return 1.0
