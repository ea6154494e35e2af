"""How near each ball comes to each piece on each step, in standard deviations of the true state."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from tlqg_pyomo.obstacles.world import Shape, World
from tlqg_pyomo.system.system import Robot
from tlqg_pyomo.system.tape import Array

FAR = 7.0  # standard deviations, beyond which a piece adds no risk worth counting


@dataclass(frozen=True, eq=False)
class Encounters:
    """One row for each step, ball and nearby piece, the nearest first within a step and ball."""

    step: Array  # 1 to K: the move from step - 1 to step
    ball: Array
    pieces: list[Shape]
    gap: Array  # between the ball's chord and the piece
    angle: Array  # of the normal of the best line between them, which points away from the piece
    sigmas: Array  # the ball's distance beyond that line, at the nearer end of the chord
    hidden: Array  # whether the piece lies wholly behind the line of a nearer one

    @property
    def risk(self) -> Array:
        tails = [math.erfc(z / math.sqrt(2)) / 2 for z in self.sigmas]
        return np.where(self.hidden, 0.0, tails)


def ball_spreads(robot: Robot, states: Array, spreads: Array) -> Array:
    """(K + 1, balls, 2, 2): the covariance of each ball's centre, heading included."""
    arms = robot.centres(states) - states[:, None, :2]
    J = np.zeros((*arms.shape, states.shape[1]))
    J[..., :2] = np.eye(2)
    if robot.heading is not None:
        J[..., robot.heading] += arms[..., ::-1] * [-1, 1]
    covariances = J @ spreads[:, None] @ J.mT
    size = covariances.max() or (1e-6 * (np.ptp(states[:, :2], axis=0).max() or 1)) ** 2
    return covariances + 1e-6 * size * np.eye(2)


def encounters(
    world: World, robot: Robot, states: Array, spreads: Array, reach: float = 0
) -> Encounters:
    """All pieces within `reach`, or `FAR` standard deviations, of a path with these state covariances."""
    centres, covariances = robot.centres(states), ball_spreads(robot, states, spreads)
    ends = np.stack([centres[:-1], centres[1:]], axis=2).reshape(-1, 2, 2)
    spread = np.stack([covariances[:-1], covariances[1:]], axis=2).reshape(-1, 2, 2, 2)
    radii = np.tile(robot.body[:, 2], len(states) - 1)
    widest = np.sqrt(np.trace(spread, axis1=2, axis2=3).max(axis=1))
    chords = shapely.linestrings(ends)
    chord, pieces, gap = world.pieces_near(chords, radii + np.maximum(reach, FAR * widest))
    order = np.lexsort((gap, chord))
    chord, gap, pieces = chord[order], gap[order], [pieces[i] for i in order]
    if not pieces:
        return Encounters(chord, chord, [], gap, gap, gap, chord > 0)

    most = max(len(piece.corners) for piece in pieces)
    corners = np.array([piece.corners[np.arange(most) % len(piece.corners)] for piece in pieces])
    thickness = np.array([piece.radius for piece in pieces])
    ends, spread = ends[chord], spread[chord]
    corners, ends = corners - ends[:, :1], ends - ends[:, :1]
    with np.errstate(invalid="ignore"):
        link = shapely.shortest_line([piece.geometry for piece in pieces], chords[chord])
    away = np.diff(shapely.get_coordinates(link).reshape(-1, 2, 2), axis=1)[:, 0]
    angle, sigmas = _best_lines(
        corners, ends, spread, thickness + radii[chord], np.arctan2(away[:, 1], away[:, 0])
    )
    balls = len(robot.body)
    hidden = _hidden(chord, corners, thickness, angle)
    return Encounters(
        chord // balls + 1, chord % balls, pieces, gap - radii[chord], angle, sigmas, hidden
    )


def _best_lines(
    corners: Array, ends: Array, spread: Array, radii: Array, angle: Array
) -> tuple[Array, Array]:
    """The normals that put the most standard deviations between chord and piece, by pattern search."""

    def sigmas(angles: Array) -> Array:
        n = np.stack([np.cos(angles), np.sin(angles)], axis=1)  # (rows, 2, angles)
        gaps = ends @ n - ((corners @ n).max(axis=1) + radii[:, None])[:, None]
        return (gaps / np.sqrt(((spread @ n[:, None]) * n[:, None]).sum(axis=2))).min(axis=1)

    rows = np.arange(len(angle))
    for turns in (
        np.arange(24) * np.pi / 12,
        *(np.arange(-2, 3) * 0.13 / 2.5**i for i in range(9)),
    ):
        tried = sigmas(angle[:, None] + turns)
        best = tried.argmax(axis=1)
        angle = angle + turns[best]
    return angle, tried[rows, best]


def _hidden(chord: Array, corners: Array, thickness: Array, angle: Array) -> Array:
    normals = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    hidden = np.zeros(len(chord), bool)
    for rows in np.split(np.arange(len(chord)), np.flatnonzero(np.diff(chord)) + 1):
        while len(rows) > 1:
            front = (corners[rows] @ normals[rows[0]]).max(axis=1) + thickness[rows]
            behind = front[1:] <= front[0] + 1e-9 * abs(front[0])
            hidden[rows[1:][behind]] = True
            rows = rows[1:][~behind]
    return hidden
