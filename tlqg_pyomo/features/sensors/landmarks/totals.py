"""Rows of totals, which a spreadsheet adds to a table and which must not become landmarks."""

import math
import re

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.syntax.table import Row, Table
from tlqg_pyomo.scenario.syntax.text import parse_number

_TOTAL = re.compile(
    r"(grand |sub-?)?(totale?|totaal|sum(me|a)?|somme|gesamt|average|mean|итого|合[计計])s?:?", re.I
)
_NO_CHANCE = 4  # a row that is the sum of this many others is a total, whatever its name


def refuse_named_total(table: Table, row: Row) -> None:
    """Refuse a row that calls itself a total or a mean."""
    if total := next(filter(_TOTAL.fullmatch, row.cells), None):
        table.fail(
            row.line,
            f"{total!r} looks like a row of totals; remove the row, "
            "or rename it if it is a landmark",
        )


def refuse_sums(table: Table, points: Array) -> None:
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
