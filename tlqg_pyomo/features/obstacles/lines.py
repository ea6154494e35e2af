"""The few lines that keep each part of the body clear of all the obstacles near it.

Each line touches a convex piece at a corner, its pivot. An optimiser may turn the line about that
corner for as long as the piece, and all that the line hides, stays behind it.
"""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.risk import Encounters
from tlqg_pyomo.system.algebra import wrap

_ALMOST_FLAT = 0.02  # radians: a line this near to an edge may pivot about either of its corners


@dataclass(frozen=True, eq=False)
class Lines:
    """One row for each line."""

    encounter: Array  # its row in the encounters
    slot: Array  # 0 for the nearest line of its step and part, 1 for the next, and so on
    pivot: Array  # (rows, 2, 2): where the corner is at both ends of the step
    angle: Array  # of its normal now
    turns: Array  # (rows, 2): the least and the most that this angle may become
    unguarded: Array  # the encounters for which no line was left, and which no line hides


def nearest_lines(met: Encounters, centres: Array, count: int) -> Lines:
    """Lines for the `count` nearest pieces of each step and part, leaving out hidden pieces.

    `centres` (K + 1, parts, 2) are those of the parts along the path that gave `met`.
    """
    visible = np.flatnonzero(~met.hidden)
    chord = (met.step * centres.shape[1] + met.part)[visible]
    slot = np.arange(len(visible)) - np.searchsorted(chord, chord)
    rows, step, part = (a[slot < count] for a in (visible, met.step[visible], met.part[visible]))
    ends = np.stack([centres[step - 1, part], centres[step, part]], axis=1) - met.offsets[rows]
    pivot, angle = _pivots(met.corners[rows], met.angle[rows], ends.mean(axis=1))
    turns = angle[:, None] + _free_turns(met, rows, pivot, angle)
    moved = pivot[:, None] + met.offsets[rows]
    return Lines(rows, slot[slot < count], moved, angle, turns, visible[slot >= count])


def _pivots(corners: Array, angle: Array, middles: Array) -> tuple[Array, Array]:
    """The corner that each line touches, and the line's angle.

    A line that lies almost along an edge takes the end of it that is nearer to the chord's middle,
    and is laid flat on the edge.
    """
    rows, normal = np.arange(len(corners)), np.exp(1j * angle)[:, None]
    local = (corners - middles[:, None]) @ [1, 1j] / normal  # towards the chord, and along the line
    touching = local[rows, local.real.argmax(axis=1)]
    edges = local - touching[:, None]
    level = -edges.real <= _ALMOST_FLAT * np.abs(edges.imag)
    chosen = np.where(level, np.abs(local.imag), np.inf).argmin(axis=1)
    edge = edges[rows, chosen]
    laid_flat = np.arctan(-edge.real / np.where(edge.imag == 0, 1, edge.imag))
    return corners[rows, chosen], angle + laid_flat


def _free_turns(met: Encounters, rows: Array, pivot: Array, angle: Array) -> Array:
    """(rows, 2): how far each line can turn before a piece behind it would stick out.

    The first column is clockwise, and so at most 0. Neither is more than a quarter turn.
    """
    line_of = np.full(len(met.screen), -1)
    line_of[rows] = np.arange(len(rows))
    behind = np.flatnonzero(line_of[met.screen] >= 0)  # each line's own piece, and those it hides
    line = line_of[met.screen[behind]]
    arms = (met.corners[behind] - pivot[line, None]) @ [1, 1j]
    spare = (met.thickness[met.screen[behind]] - met.thickness[behind])[:, None]
    # A corner stays behind while the normal keeps this angle away from the direction to it.
    keep_away = np.arccos(np.clip(spare / np.maximum(np.abs(arms), 1e-300), -1, 1))
    bearing, harmless = wrap(np.angle(arms) - angle[line, None]), np.abs(arms) <= spare
    turns = np.full((2, len(rows)), np.pi / 2)
    for limit, sign in zip(turns, (-1, 1)):
        room = np.where(harmless, np.inf, (sign * bearing) % (2 * np.pi) - keep_away)
        np.minimum.at(limit, line, np.maximum(room.min(axis=1), 0))
    return turns.T * [-1, 1]
