"""Rows of totals, which a spreadsheet adds to a table and which must not become landmarks."""

import math
import re
from itertools import compress

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.syntax.table import Table
from tlqg_pyomo.scenario.syntax.text import parse_number

_TOTAL = re.compile(
    r"(grand |sub-?)?(totale?|totaal|sum(me|a)?|somme|gesamt|average|mean|итого|合[计計])s?:?", re.I
)
_NO_CHANCE = 4  # a row that is the sum of this many others is a total, whatever its name


def refuse_totals(table: Table, cells: Array, columns: list[int], points: Array) -> None:
    """Refuse a row that calls itself a total, or that is a sum and not plainly a landmark."""
    for (line, _), row in zip(table.body, cells):
        for total in filter(_TOTAL.fullmatch, row):
            table.fail(line, f"{total!r} looks like a row of totals; remove it, or rename it")
    if len(points) < 3:
        return
    others = np.delete(cells, columns, axis=1)
    named = (others != "")[:, (others != "").mean(axis=0) > 0.5]  # where most rows have a name
    decimals = np.vectorize(lambda cell: len(re.split("[.,]", cell + ".")[1]))(cells[:, columns])
    # Each number may have been rounded to the table's last digit, but whole ones are exact.
    rounding = np.where(decimals.max(axis=0) > 1, 0.1 ** decimals.max(axis=0), 0)
    tolerance = rounding * math.sqrt(len(points)) / 2 + 1e-9 * np.abs(points).max(axis=0)
    sums_all = (np.abs(2 * points - points.sum(axis=0)) <= tolerance).all(axis=1)
    sums_above = (np.abs(2 * points - points.cumsum(axis=0)) <= tolerance).all(axis=1)
    suspect = ~named.all(axis=1) & (sums_all | sums_above & (np.arange(len(points)) > 1))
    # The far corner of a room and the centre of a ring are sums by design.
    designed = ((points[:-1, :2] == points[-1, :2]).any(axis=0) | (points[-1, :2] == 0)).all()
    if not designed and (not named.size or len(points) > _NO_CHANCE or all(map(_sums, others.T))):
        suspect[-1] |= sums_all[-1]
    for line, _ in compress(table.body, suspect):
        remedy = "remove it or, if it is a landmark, move it to the top and name it like the others"
        table.fail(line, f"this looks like a row of totals, as it sums the others; {remedy}")


def _sums(column: Array) -> bool:
    """Whether a column's last cell is empty, or else its sum and not just the next number."""
    *above, last = (parse_number(cell.replace(",", ".")) or 0.0 for cell in column)
    return not column[-1] or math.isclose(last, sum(above)) and last not in (0, above[-1] + 1)
