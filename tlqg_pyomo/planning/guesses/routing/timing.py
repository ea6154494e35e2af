"""When to be where along a route, among moving obstacles: waiting, hurrying or stepping aside."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.planning.guesses.sketches import sketch
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario

_MOST_ALONG = 150  # places in a row, for each leg of the trip


def dodging(scenario: Scenario, world: World, route: Array, per_step: StepLimits) -> Array | None:
    """(K + 1, nx): the states of least effort that keep clear, on a lattice about `route`.

    It uses dynamic programming over places and steps. A move costs its squared length, and more
    if it passes close to a moving obstacle. Returns None if no way through the lattice is clear.
    """
    robot, whole, body = scenario.robot, length(route), scenario.robot.extent
    widest = body + max(s.outline.length for s in world.moving) / (2 * np.pi)
    stride = min(per_step.distance, max(4 * whole / scenario.horizon, widest))
    grid, places = _lattice(scenario, route, stride, min(widest / 2, 0.6 * stride))
    pairs = KDTree(grid).query_pairs(stride, output_type="ndarray")
    resting = np.repeat(np.arange(len(places)), 2).reshape(-1, 2)
    moves = np.vstack([resting, pairs, pairs[:, ::-1]])
    moves = moves[np.hypot(*np.diff(places[moves], axis=1)[:, 0].T) <= stride]
    inner = np.full(len(moves), 0.98 * robot.core[2])
    blocked = world.still.pieces_near(places[moves, None], np.zeros(moves.shape), inner)[0]
    a, b = np.delete(moves, blocked, axis=0).T
    effort = ((grid[a] - grid[b]) ** 2).sum(axis=1)

    wanted_gap = 3 * np.sqrt(scenario.covariance[robot.plane, robot.plane].max()) + 0.1 * widest
    cost, came_from = np.where(grid.any(axis=1), np.inf, 0.0), []
    for times in zip(scenario.times, scenario.times[1:]):
        deadline.check("looking for a way among the moving obstacles")
        open_ = np.flatnonzero(np.isfinite(cost[a]))
        gaps = _gaps(world, places, a[open_], b[open_], np.array(times), body + wanted_gap) - body
        crowding = (stride * np.maximum(1 - gaps / wanted_gap, 0)) ** 2
        total = np.where(gaps > 0, cost[a[open_]] + effort[open_] + crowding, np.inf)
        order = np.argsort(-total)  # so that the cheapest way to a place is written last
        cost, origin = np.full(len(places), np.inf), np.zeros(len(places), int)
        cost[b[open_][order]], origin[b[open_][order]] = total[order], a[open_][order]
        came_from.append(origin)

    miss = np.linalg.norm(grid - [whole, 0], axis=1)
    cost[miss > max(scenario.goal.widest_in(robot.plane), 1e-9 * stride)] = np.inf
    if not np.isfinite(cost).any():
        return None
    trail = [int(cost.argmin())]
    for origin in reversed(came_from):
        trail.insert(0, origin[trail[0]])
    states = sketch(scenario, route, per_step, share=grid[trail, 0] / (whole or 1))
    states[:, robot.plane] = places[trail]
    return states


def _lattice(scenario: Scenario, route: Array, stride: float, apart: float) -> tuple[Array, Array]:
    """Places in rows that run beside `route` and are `apart` from each other.

    Returns how far each is along the route and to its left (count, 2), and where it is (count, 2).
    About three fit into a `stride` along a row. The rows close in on each stop, so none is missed.
    """
    line, rows = shapely.LineString(route), scenario.search.guesses.dodging_rows
    count = int(np.clip(3.1 * line.length / stride, 2, _MOST_ALONG * len(scenario.places)))
    done = np.linspace(0, line.length, count + 1)
    centres = shapely.get_coordinates(line.interpolate(done))
    to_stop = np.linalg.norm(centres[:, None] - scenario.course[1:-1], axis=2)
    aside = apart * np.arange(-rows, rows + 1)
    row, column = np.nonzero(np.abs(aside)[:, None] <= to_stop.min(axis=1, initial=np.inf))
    ahead = np.angle(np.gradient(centres, axis=0) @ [1, 1j])[column]
    places = centres[column] + aside[row, None] * np.c_[-np.sin(ahead), np.cos(ahead)]
    limits = scenario.limits.states[:, scenario.robot.plane]
    return np.c_[done[column], aside[row]], np.clip(places, *limits)


def _gaps(world: World, places: Array, a: Array, b: Array, times: Array, enough: float) -> Array:
    """How near each move comes to a moving obstacle, or `enough` if it stays further away.

    Move i goes from place a[i] to place b[i] between the two `times`.
    """
    gaps = np.full(len(a), enough)
    for shape in world.moving:
        ends = places - shape.offset(times)[:, None]
        before, after = shapely.distance(shapely.points(ends), shape.geometry)
        travel = np.linalg.norm(ends[1, b] - ends[0, a], axis=1)
        size = shape.radius + shape.swerve(*times)
        near = np.flatnonzero((before[a] + after[b] - travel) / 2 < size + enough)
        chords = shapely.linestrings(np.stack([ends[0, a[near]], ends[1, b[near]]], axis=1))
        gaps[near] = np.minimum(gaps[near], shapely.distance(chords, shape.geometry) - size)
    return gaps
