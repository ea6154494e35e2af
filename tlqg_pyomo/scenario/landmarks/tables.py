"""Landmark files: tables as spreadsheets, NumPy and surveys save them, and WPILib layouts."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.header import unit_in
from tlqg_pyomo.scenario.syntax.table import Table, read_table
from tlqg_pyomo.scenario.syntax.text import GROUPED, parse_number, read_text
from tlqg_pyomo.scenario.syntax.units import LENGTH, Length, length
from tlqg_pyomo.system.tape import Array

_TOTAL = re.compile(
    r"(grand |sub-?)?(totale?|totaal|sum(me|a)?|somme|gesamt|average|mean|итого|合[计計])s?:?", re.I
)
_NAMING = [
    re.compile(pattern, re.I)
    for pattern in (
        r"(?<![a-z])(tag|marker)?id$",
        r"(?<![a-z])(name|label|tag|marker|landmark|beacon|anchor|point|no|nr|number)\W*$",
    )
]
_UPRIGHT = 0.2  # the least part of a tag's normal that lies in the plane
_NO_CHANCE = 4  # a row that is the sum of this many others is a total, whatever its name
# A remark that gives the unit of the positions, and one that only mentions a unit.
_STATED = re.compile(
    r"(?:^\W*(?:(?:length |all )?units?\b|einheit\b)(?: are| is)?(?: in(?= \w))?|^\W*(?:all )?in\b"
    r"|^\W*(?=\w+\W*$)|\b(?:coordinates|positions?|locations?|dimensions|values|lengths|landmarks"
    r"|measurements|y|z)(?: are)?(?: given| measured)?(?: in\b| ?(?=[(\[])))"
    rf"\W*(?P<unit>{LENGTH})(?![\w/*]|(?<=\bin) \w)"
)
_MENTIONED = re.compile(rf"(?<![\w.])(?<!\d )(?!in\b(?![)\]]))(?=\w)(?P<unit>{LENGTH})(?![\w/])")


def beside(entry: Entry, folder: Path) -> Path:
    """The file that `entry` names, relative to `folder`."""
    path = folder / entry.text().replace("\\", "/")
    try:
        if path.is_file():
            return path
    except OSError:
        pass
    entry.fail(f"there is no file {str(path)!r}; paths are relative to the file that names them")


class Landmarks(NamedTuple):
    points: list[list[float]]
    ids: list[str] | None  # None unless the file gives each a name of its own
    facing: list[float | None] | None = None  # the yaw of each tag's front


def read_landmarks(entry: Entry, folder: Path, in_metres: bool, cautions: list[str]) -> Landmarks:
    """The positions in a file, converted from its stated unit if the scenario is `in_metres`."""
    path = beside(entry, folder)
    text, scale = read_text(path), 1.0
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        points, ids, facing = _april_tags(document.parse(text, str(path)))
    else:
        table, stated = _units(read_table(text, path))
        points, scale = _points(table), _scale(table, stated, in_metres, cautions)
        _refuse_totals(table, np.array(points))
        ids, facing = _ids(table), None
    if not points:
        raise ScenarioError(f"{path}: holds no landmarks; add a row of x and y for each")
    distinct = ids and all(ids) and len(set(ids)) == len(ids)
    points = [[scale * value for value in point] for point in points]
    return Landmarks(points, ids if distinct else None, facing)


def _ids(table: Table) -> list[str] | None:
    """The column whose heading says that it names the landmarks; one of ids before any other."""
    others = [(i, cell) for i, cell in enumerate(table.header.cells) if i not in table.columns]
    named = (i for pattern in _NAMING for i, cell in others if pattern.search(cell))
    column = next(named, None)
    return None if column is None else [row.cells[column] for row in table.rows]


def _part(entry: Entry, *keys: str) -> Entry:
    for key, inner in entry.mapping().items():
        if key.lower() in keys:
            return inner
    entry.fail(f"no {keys[0]!r} here; expected a WPILib AprilTag layout")


def _april_tags(layout: Entry) -> Landmarks:
    tags = _part(layout, "tags", "field-tags").items()
    places = [_part(_part(tag, "pose"), "translation") for tag in tags]
    points = [[_part(place, axis).number() for axis in "xyz"] for place in places]
    ids = [
        {k.lower(): str(e.value) for k, e in tag.mapping().items()}.get("id", "") for tag in tags
    ]
    return Landmarks(points, ids, [_yaw(_part(tag, "pose")) for tag in tags])


def _yaw(pose: Entry) -> float | None:
    """Of a tag's x axis, which points out of its front. None for one on a floor or a ceiling."""
    if "rotation" not in map(str.lower, pose.mapping()):
        return None
    w, x, y, z = (_part(_part(_part(pose, "rotation"), "quaternion"), k).number() for k in "wxyz")
    front = w * w + x * x - y * y - z * z, 2 * (x * y + w * z)
    return (
        math.atan2(*front[::-1])
        if math.hypot(*front) > _UPRIGHT * (w * w + x * x + y * y + z * z)
        else None
    )


def _units(table: Table) -> tuple[Table, dict[Length, int]]:
    """The table without a row of units or an empty z, and each unit that it states, by line."""
    header, rows, columns = table.header, table.rows, table.columns
    headings = [(header.line, [length(unit_in(header.cells[c])) for c in columns])]
    below = [length(rows[0].cells[c]) for c in columns] if rows else []
    if below and all(unit and unit.metres for unit in below[:2]):
        headings.append((rows[0].line, below))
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


def _scale(table: Table, stated: dict[Length, int], in_metres: bool, cautions: list[str]) -> float:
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


def _points(table: Table) -> list[list[float]]:
    values = [row.cells[column] for row in table.rows for column in table.columns]
    decimal = {mark for mark in ".," for v in values if mark in v and not GROUPED.fullmatch(v)}
    if not decimal and table.separator != ";" and not any("," in value for value in values):
        decimal = {"."}
    points = []
    for line, cells in table.rows:
        if total := next(filter(_TOTAL.fullmatch, cells), None):
            table.fail(
                line,
                f"{total!r} looks like a row of totals; remove the row, "
                "or rename it if it is a landmark",
            )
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


def _refuse_totals(table: Table, points: Array) -> None:
    """Refuse a row that is the sum of the others, unless it is plainly a landmark."""
    if len(points) < 3:
        return
    cells = np.array([row.cells for row in table.rows], object)
    names = np.delete(cells, table.columns, axis=1) != ""
    names = names[:, names.mean(axis=0) > 0.5]  # the columns that most rows fill
    decimals = np.vectorize(lambda cell: len(re.split("[.,]", cell + ".")[1]))(
        cells[:, table.columns]
    )
    # Each number may have been rounded to the table's last digit, but whole ones are exact.
    rounding = np.where(decimals.max(axis=0) > 1, 0.1 ** decimals.max(axis=0), 0)
    slack = rounding * math.sqrt(len(points)) / 2 + 1e-9 * np.abs(points).max(axis=0)

    def equal(sums: Array) -> Array:
        return (np.abs(points - sums) <= slack).all(axis=1)

    of_all, above = equal(points.sum(axis=0) - points), points.cumsum(axis=0) - points
    suspect = ~names.all(axis=1) & (of_all | equal(above) & (np.arange(len(points)) > 1))
    # The far corner of a room and the centre of a ring are sums by design.
    designed = ((points[:-1, :2] == points[-1, :2]).any(axis=0) | (points[-1, :2] == 0)).all()
    if not designed and (not names.size or len(points) > _NO_CHANCE or _sums_names(table)):
        suspect[-1] |= of_all[-1]
    if suspect.any():
        table.fail(
            table.rows[suspect.argmax()].line,
            "this looks like a row of totals, as it is the sum of the others; remove the row, "
            "or if it is a landmark, move it to the top and give it a name if the others have one",
        )


def _sums_names(table: Table) -> bool:
    """Whether the last row holds sums in its other columns too, and not just the next number."""
    for i in set(range(len(table.header.cells))) - set(table.columns):
        if table.rows[-1].cells[i]:
            *above, last = (parse_number(row.cells[i], True) or 0.0 for row in table.rows)
            if not last or not math.isclose(last, sum(above)) or last == above[-1] + 1:
                return False
    return True
