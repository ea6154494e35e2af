"""Clearance between a route and the walls.

A shortest route grazes the corners, where a plan must keep a margin for its uncertainty. These
functions estimate that margin, move a route out to it, and rate gaps that are too narrow for it.
"""

import math

import numpy as np
import shapely
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.special import ndtr

from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.clearance import walls_of
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.planning.guesses.sketches import beliefs_along, sketch
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import Robot

_MOST_POINTS = 1000  # along a route that is being eased


def inner_radius(robot: Robot) -> float:
    """The radius of the largest ball. The body fits through no gap that this ball does not."""
    return float(robot.core[2])


def outer_radius(robot: Robot) -> float:
    """The radius of the circle about the position that holds the body at any heading."""
    return float((np.hypot(*robot.body[:, :2].T) + robot.body[:, 2]).max())


def _risk_budget(scenario: Scenario) -> float:
    """The allowed chance of a collision; 0 if there is no budget."""
    return sum(one.asked for one in requirements_of(scenario) if one.is_risk and one.probability)


def _deviations(scenario: Scenario, path: Trajectory) -> Array:
    """(K + 1,): the standard deviation of the position's estimate, as a mean over both axes."""
    plane = scenario.robot.plane
    return np.sqrt(np.abs(path.covariances[:, plane, plane]).mean(axis=1))


def wanted_margin(scenario: Scenario, path: Trajectory | None = None) -> float:
    """The gap to leave between the body and the walls, from the typical uncertainty on `path`.

    Without a path, a short run straight to the goal stands in. Without a risk budget it is 0.
    """
    if not _risk_budget(scenario):
        return 0.0
    if path is None:
        short = scenario.lasting(min(scenario.horizon, 16))
        (path,) = beliefs_along(short, [sketch(short, scenario.ends)])
    return scenario.search.guesses.margin_sigmas * float(np.nanmedian(_deviations(scenario, path)))


def tightness(scenario: Scenario, world: World, path: Trajectory) -> float:
    """log(risk / budget) for the risk of collision in a sketch's gaps; 0 if within the budget.

    The plan is taken to keep to the middle of each gap, so a wall on one side costs nothing.
    """
    settings, radius = scenario.search.guesses, inner_radius(scenario.robot)
    if not (_risk_budget(scenario) and world.still.shapes and settings.tight_gap_price):
        return 0.0
    walls, positions = walls_of(world, radius), path.states[:, scenario.robot.plane]
    between = int(np.clip(scenario.robot.strides(path.states).max() / walls.spacing / 2, 1, 4))
    steps = np.arange(len(positions))
    moments = np.arange(between, between * steps[-1]) / between
    if len(moments) < 2:
        return 0.0
    points = np.column_stack([np.interp(moments, steps, axis) for axis in positions.T])
    spread = np.interp(moments, steps, _deviations(scenario, path))
    wanted = radius + 3.5 * spread
    moves, room = walls.make_room(points, wanted)
    if (room < wanted).any():  # one move at most doubles the room
        room = walls.make_room(points + moves, wanted)[1]
    tails = np.where(room < 0.95 * wanted, ndtr((radius - room) / spread), 0.0)
    risk = 2 * tails.reshape(-1, between).max(axis=1).sum()  # a gap has two sides
    return math.log(max(risk / _risk_budget(scenario), 1.0))


def eased(scenario: Scenario, world: World, route: Array, margin: float) -> Array:
    """`route`, bent to leave `margin` between the body and the walls, or to the middle of a gap.

    Its ends stay where they are, and it stays on the same side of each obstacle.
    """
    robot, rounds = scenario.robot, scenario.search.guesses.easing_rounds
    room = outer_radius(robot) + margin
    if not (world.still.shapes and room and rounds and length(route)):
        return route
    walls = walls_of(world, inner_radius(robot))
    apart = max(room / 2, length(route) / _MOST_POINTS)
    done = np.linspace(0, length(route), math.ceil(length(route) / apart) + 1)
    points = shapely.get_coordinates(shapely.LineString(route).interpolate(done))
    distance = walls.distance(points, 3 * room)
    from_ends = np.minimum(distance[0] + done / 3, distance[-1] + done[::-1] / 3)
    wanted = np.minimum(room, from_ends)  # an end may lie close to a wall
    if (distance[1:-1] > 1.5 * room).all():
        return route
    # Each round smooths the route over a shorter stretch, and then pushes it off the walls. A point
    # goes at most half way to a wall, and corners far from walls stay: they lead past landmarks.
    widest = scenario.search.guesses.easing_length * room / apart
    for width in np.geomspace(max(widest, 0.5), 0.5, rounds):
        smooth, distance = _smoothing(points, width), walls.distance(points, 3 * room)
        allowed = np.minimum(distance / 2, 3 * room - distance)
        points += smooth * np.minimum(allowed / (np.hypot(*smooth.T) + 1e-300), 1)[:, None]
        points += _shared(walls.make_room(points, wanted)[0], width)
    points += walls.make_room(points, wanted)[0]
    bent = np.clip(points, *scenario.limits.states[:, robot.plane])
    bent[[0, -1]] = route[[0, -1]]
    bent = shapely.get_coordinates(shapely.simplify(shapely.LineString(bent), 0.02 * room))
    crosses = world.still.blocks(np.stack([bent[:-1], bent[1:]], axis=1), 0.0).any()
    return route if crosses else bent


def _smoothing(points: Array, width: float) -> Array:
    """The moves (count, 2) that blur a polyline over `width` points, and leave its ends alone."""
    reach = int(4 * width) + 1
    mirrored = np.pad(points - points[0], ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    return gaussian_filter1d(mirrored, width, axis=0)[reach:-reach] - (points - points[0])


def _shared(pushes: Array, width: float) -> Array:
    """Pushes (count, 2) spread over `width` points, so that they bend a route and do not dent it.

    The largest push in each stretch keeps its size, and the pushes fade out towards the ends.
    """
    sizes = np.hypot(*pushes.T)
    peaks = maximum_filter1d(sizes, int(2 * width) + 1)
    blurred = gaussian_filter1d(np.c_[pushes, sizes, peaks], width, axis=0, mode="constant")
    from_end = np.minimum(np.arange(len(pushes)), np.arange(len(pushes))[::-1])
    gain = blurred[:, 3] / (blurred[:, 2] + 1e-300) * np.minimum(from_end / (2 * width), 1)
    return blurred[:, :2] * gain[:, None]
