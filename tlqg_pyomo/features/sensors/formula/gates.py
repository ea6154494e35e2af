"""The conditions under which a sensor reads: `visible`, `every` and `blind_in`, as formulas."""

import functools
from typing import NamedTuple

import numpy as np
import shapely

from tlqg_pyomo.expressions.symbols import SYMBOLS
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.geometry.world import Shape

_EDGE = 0.05  # of the trip: the width of the rim outside a zone, over which a sensor fades in
_least, _most, _at_most = (SYMBOLS[name] for name in ("fmin", "fmax", "le"))


class Gate(NamedTuple):
    """One condition on a sensor's readings, in an exact form and in one for the planner."""

    margin: Term  # the readings arrive where this is not negative
    share: Term  # the factor on H that the planner counts on: smooth, and next to 0 where none come


def fading(margin: Term) -> Gate:
    """The gate of a margin under `visible`.

    Information goes with the square of the share: 0.2% at the edge, and 91% at a margin of 1.
    """
    return Gate(margin, (1 + SYMBOLS["tanh"](3 * margin - 1.5)) / 2)


def every(period: float, time: Term, dt: float) -> Gate:
    """The gate that is open at the steps whose time is a multiple of `period`."""
    margin = SYMBOLS["cos"](2 * np.pi / period * time) - np.cos(np.pi * dt / period)
    return Gate(margin, _at_most(0.0, margin))


def outside(zone: Shape, point: Array, trip: float) -> Gate:
    """The gate that is open while the symbolic `point` (2,) is outside a blind zone.

    The planner counts on nothing inside the zone, and on everything beyond a rim round it. The
    rim's width follows `trip`, the distance from the start to the goal.
    """
    breadth = 2 * zone.outline.area / zone.outline.length
    width = min(_EDGE * trip, breadth) or breadth / 4
    point, corners = point - zone.corners[0], zone.corners - zone.corners[0]
    if isinstance(zone.geometry, shapely.Point):
        gap = _most(point @ point, zone.radius**2) ** 0.5 - zone.radius
        inside, squared = _at_most(point @ point, zone.radius**2), gap**2
    else:
        edges = list(zip(corners, np.roll(corners, -1, axis=0)))
        inside = sum(_crossing(point, a, b) for a, b in edges if a[1] != b[1]) ** 2
        gaps = (_squared_gap(point, a, b) for a, b in edges if (a != b).any())
        squared = functools.reduce(_least, gaps) * (1 - inside)
    return Gate(0.5 - inside, faded_in(squared, width))


def faded_in(squared: Term, width: float) -> Term:
    """A smooth step in a squared distance: 0 at no distance, and 1 from the distance `width` on."""
    return 1 - _most(1 - squared / width**2, 0.0) ** 3


def _crossing(point: Array, a: Array, b: Array) -> Term:
    """An edge's share of the winding number: 1 or -1 if it passes to the right of the point."""
    x, y = point
    there = (y - a[1]) * ((b[0] - a[0]) / (b[1] - a[1])) + a[0]
    return (_at_most(a[1], y) - _at_most(b[1], y)) * _at_most(x, there)


def _squared_gap(point: Array, a: Array, b: Array) -> Term:
    """The squared distance from `point` to the edge from a to b."""
    share = _least(_most((point - a) @ ((b - a) / ((b - a) @ (b - a))), 0.0), 1.0)
    gap = point - a - (b - a) * share
    return gap @ gap
