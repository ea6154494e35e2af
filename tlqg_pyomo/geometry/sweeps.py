"""What a body sweeps while its pose moves linearly, and whether a footprint then touches.

A convex part that moves and turns stays near the convex hull of its first and last place. A move
whose hull is clear is clear. Any other is halved, until a pose is found that touches, or the halves
are clear, or they turn so little that their hulls are as good as exact.
"""

from collections.abc import Callable

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.system.system import Robot

_LEAST_TURN = 1e-3  # radians
_ARC_POINTS = 33  # on each move, for a ball that is off the centre of a turning body
# Geometries (count,), and a distance for each -> which are that near to an obstacle.
Near = Callable[[Array, Array], Array]


def at_both_ends(values: Array) -> Array:
    """(K, 2, ...): each step's first and last value, from (K + 1, ...)."""
    return np.stack([values[:-1], values[1:]], axis=1)


def poses_along(moves: Array, shares: Array) -> Array:
    """(count, shares, nx): the poses at these shares of the moves (count, 2, nx)."""
    return moves[:, :1] + shares[..., None] * np.diff(moves, axis=1)


def swept(robot: Robot, moves: Array) -> Array:
    """(count * parts,): the track of each ball's centre, or the hull of a part at both ends."""
    if robot.footprint:
        corners = robot.centres(moves)[:, :, robot.parts].swapaxes(1, 2)
        return hulls(corners.reshape(-1, *corners.shape[2:]))
    shares = np.linspace(0, 1, _ARC_POINTS if robot.arm else 2)
    tracks = robot.centres(poses_along(moves, shares)).swapaxes(1, 2)
    return shapely.linestrings(tracks.reshape(-1, len(shares), 2))


def hulls(points: Array) -> Array:
    """(count,): the convex hulls of `points` (count, ..., 2). That of two points is a segment."""
    flat = points.reshape(len(points), int(np.prod(points.shape[1:-1])), 2)
    lines = shapely.linestrings(flat)
    return lines if flat.shape[1] == 2 else shapely.convex_hull(lines)


def outlines(robot: Robot, states: Array) -> Array:
    """(...): the footprint as a polygon at each of `states` (..., nx)."""
    assert robot.footprint
    return shapely.polygons(robot.placed(robot.footprint.corners, states))


def touches(robot: Robot, moves: Array, near: Near) -> Array:
    """(count,): on which of the `moves` (count, 2, nx) the footprint touches an obstacle."""
    assert robot.footprint
    hit, origin = np.zeros(len(moves), bool), np.arange(len(moves))
    while len(moves):
        turns = np.abs(moves[:, 1, robot.heading] - moves[:, 0, robot.heading])
        doubtful = np.zeros(len(moves), bool)
        for part in robot.footprint.exact_parts:
            doubtful |= near(hulls(robot.placed(part, moves)), robot.arm * turns**2 / 8)
        moves, origin, turns = moves[doubtful], origin[doubtful], turns[doubtful]
        middles = moves.mean(axis=1)
        # A robot that spins many times in one step is not worth following.
        settled = (turns < _LEAST_TURN) | (turns > 100)
        hit[origin[settled | near(outlines(robot, middles), np.zeros(len(moves)))]] = True
        left = ~hit[origin]
        first, middle, last = moves[left, 0], middles[left], moves[left, 1]
        moves = np.concatenate([np.stack([first, middle], 1), np.stack([middle, last], 1)])
        origin = np.tile(origin[left], 2)
    return hit


def thickness(overlaps: Array) -> Array:
    """About how thick each of these polygons is: exactly so for a long strip, and 0 if empty."""
    return 2 * shapely.area(overlaps) / np.maximum(shapely.length(overlaps), 1e-300)
