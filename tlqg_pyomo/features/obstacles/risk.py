"""How near the robot comes to each obstacle on each step, in standard deviations of its state.

The body is a set of convex parts: discs (balls), or polygons. Obstacles are split into convex
pieces. A chord is the straight move of one ball's centre during one step, or for a polygon the hull
of its corners' moves. Between a chord and a piece there is a line that the true robot is least
likely to cross, and the chance of crossing it bounds the chance of touching the piece. A polygon
counts once, at its worst corner. A piece that lies wholly behind the line of a nearer one is
hidden, and adds no risk of its own.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.special import ndtr

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.geometry.sweeps import at_both_ends, hulls
from tlqg_pyomo.geometry.world import Shape, World
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import Robot

FAR = 7.0  # standard deviations, beyond which a piece adds no risk worth counting
# The search for a line's direction adds each of these sets of angles in turn to the best so far:
# first 24 all round, and then ever finer ones.
_TURNS = np.arange(24) * np.pi / 12, *(np.arange(-2, 3) * 0.13 / 2.5**i for i in range(9))


@dataclass(frozen=True, eq=False)
class Encounters:
    """One row for each step, part and nearby piece, the nearest first within a step and part."""

    step: Array  # 1 to K: the move from step - 1 to step
    part: Array  # its row in `robot.parts`
    pieces: list[Shape]
    corners: Array  # (rows, corners, 2): of the piece before it has moved; some may be repeated
    thickness: Array  # the piece's radius about its corners
    offsets: Array  # (rows, 2, 2): how far the piece has moved, at both ends of the step
    gap: Array  # between the ball on its chord and the piece
    angle: Array  # of the normal of the best line between them, which points away from the piece
    sigmas: Array  # the ball's distance beyond that line, at the worse end; NaN if it is hidden
    screen: Array  # the row of the nearer piece whose line hides this one; else its own row

    @property
    def hidden(self) -> Array:
        """(rows,): whether each piece lies wholly behind the line of a nearer one."""
        return self.screen != np.arange(len(self.screen))

    @property
    def risk(self) -> Array:
        """(rows,): the chance that the true ball crosses each row's line; 0 for a hidden piece."""
        return np.where(self.hidden, 0.0, ndtr(-self.sigmas))


def ball_spreads(robot: Robot, states: Array, spreads: Array) -> Array:
    """(K + 1, balls, 2, 2): the covariance of each ball's centre, heading's effect included.

    `spreads` (K + 1, nx, nx) are the covariances of `states`. A little is added to the diagonal, so
    that a distance can be divided by the standard deviation in any direction.
    """
    J = robot.placed_jacobians(robot.body, states)
    covariances = J @ spreads[:, None] @ J.mT
    size = covariances.max() or (1e-6 * (np.ptp(states[:, robot.plane], axis=0).max() or 1)) ** 2
    return covariances + 1e-6 * size * np.eye(2)


def encounters(
    world: World,
    robot: Robot,
    path: Trajectory,
    spreads: Array,
    reach: float = 0,
    clearances: Term = 0.0,
) -> Encounters:
    """Each part's encounters with the pieces within `reach`, or `FAR` standard deviations, of it.

    `spreads` (K + 1, nx, nx) are the covariances of the true state about `path`. On each step the
    body counts as larger by that step's entry of `clearances` (K,).
    """
    parts, points = robot.parts.shape
    ends = _chords(robot.centres(path.states)[:, robot.parts])
    spread = _chords(ball_spreads(robot, path.states, spreads)[:, robot.parts])
    spread = spread.reshape(-1, 2 * points, 2, 2)
    times = _chords(path.times[:, None].repeat(parts, axis=1))
    radii = (robot.part_radii + (clearances * np.ones(len(path.controls)))[:, None]).ravel()
    risky_within = FAR * np.sqrt(np.trace(spread, axis1=2, axis2=3).max(axis=1))
    chord, pieces, gap = world.pieces_near(ends, times, radii + np.maximum(reach, risky_within))
    order = np.lexsort((gap, chord))
    chord, pieces = chord[order], [pieces[i] for i in order]
    gap = gap[order] - radii[chord]

    corners, thickness, offsets, moving = _as_arrays(pieces, times[chord])
    ends = (ends[chord] - offsets[:, :, None]).reshape(-1, 2 * points, 2)  # as seen from the piece
    near_corners, near_ends = corners - ends[:, :1], ends - ends[:, :1]  # keeps UTM's digits

    def sigmas_at(rows: Array, angles: Array) -> Array:
        """(rows, angles): the ball's distance beyond the line of each angle, at the worse end."""
        n = np.stack([np.cos(angles), np.sin(angles)], axis=1)  # (rows, 2, angles)
        line = (near_corners[rows] @ n).max(axis=1) + (thickness + radii[chord])[rows, None]
        variances = ((spread[chord[rows]] @ n[:, None]) * n[:, None]).sum(axis=2)
        return ((near_ends[rows] @ n - line[:, None]) / np.sqrt(variances)).min(axis=1)

    angle, sigmas, screen = np.zeros(len(chord)), np.full(len(chord), np.nan), np.arange(len(chord))
    undecided = screen.copy()
    while len(undecided):  # give each chord's nearest piece a line, and see what that hides
        _, nearest, of_chord = np.unique(chord[undecided], return_index=True, return_inverse=True)
        screens = undecided[nearest][of_chord]
        rows = undecided[lined := (undecided == screens) | moving[undecided]]
        angle[rows] = _away_from([pieces[i] for i in rows], ends[rows])
        risky = rows[gap[rows] < risky_within[chord[rows]]]
        for turns in _TURNS if len(risky) else ():
            angle[risky] += turns[sigmas_at(risky, angle[risky, None] + turns).argmax(axis=1)]
        sigmas[rows] = sigmas_at(rows, angle[rows, None])[:, 0]

        undecided, screens = undecided[~lined], screens[~lined]
        normals = np.stack([np.cos(angle[screens]), np.sin(angle[screens])], axis=1)[..., None]
        front, line = (
            ((corners[i] - ends[screens, :1]) @ normals).max(axis=(1, 2)) + thickness[i]
            for i in (undecided, screens)
        )
        behind = (front <= line + 1e-9 * abs(line)) & ~moving[screens]
        screen[undecided[behind]], undecided = screens[behind], undecided[~behind]

    step, part = np.divmod(chord, parts)
    shapes = pieces, corners, thickness, offsets
    return Encounters(step + 1, part, *shapes, gap, angle, sigmas, screen)


def _chords(values: Array) -> Array:
    """(chords, 2, ...) from (K + 1, parts, ...). Chords are ordered by step, and then by part."""
    return at_both_ends(values).swapaxes(1, 2).reshape(-1, 2, *values.shape[2:])


def _as_arrays(pieces: list[Shape], times: Array) -> tuple[Array, Array, Array, Array]:
    """The corners, thickness and offsets of `Encounters`, and whether each piece moves."""
    distinct = {piece: i for i, piece in enumerate(dict.fromkeys(pieces))}
    which = np.array([distinct[piece] for piece in pieces], int)
    most = max((len(piece.corners) for piece in distinct), default=1)
    corners = [piece.corners[np.arange(most) % len(piece.corners)] for piece in distinct]
    offsets = np.zeros((len(pieces), 2, 2))
    for piece, i in distinct.items():
        if piece.track is not None:
            offsets[which == i] = piece.offset(times[which == i])
    thickness = np.array([piece.radius for piece in distinct], float)
    moving = np.array([piece.track is not None for piece in distinct], bool)
    return np.reshape(corners, (-1, most, 2))[which], thickness[which], offsets, moving[which]


def _away_from(pieces: list[Shape], ends: Array) -> Array:
    """(rows,): the angle of the shortest segment from each piece to a chord (rows, points, 2)."""
    with np.errstate(invalid="ignore"):
        links = shapely.shortest_line([p.geometry for p in pieces], hulls(ends))
    away = np.diff(shapely.get_coordinates(links).reshape(-1, 2, 2), axis=1)[:, 0]
    return np.arctan2(away[:, 1], away[:, 0])
