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
from tlqg_pyomo.planning.guesses.sketches import beliefs_along, sketch
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_MOST_POINTS = 1000  # along a route that is being eased
_IMPASSABLE = 100.0  # the tightness of a route that cannot keep the least gap from the walls


def _risk_budget(scenario: Scenario) -> float:
    """The allowed chance of a collision; 0 if there is no budget."""
    return sum(one.asked for one in requirements_of(scenario) if one.is_risk and one.probability)


def _least_gap(scenario: Scenario) -> float:
    """What the features ask to be left between the body and the walls, whatever the risk."""
    return sum(gap(scenario) for gap in scenario.hooks("check", "least_gap"))


def _deviations(scenario: Scenario, path: Trajectory) -> Array:
    """(K + 1,): the standard deviation of the position's estimate, as a mean over both axes."""
    plane = scenario.robot.plane
    return np.sqrt(np.abs(path.covariances[:, plane, plane]).mean(axis=1))


def wanted_margin(scenario: Scenario, path: Trajectory | None = None) -> float:
    """The gap to leave between the body and the walls, from the typical uncertainty on `path`.

    Without a path, a short run straight to the goal stands in. Without a risk budget, only the
    least gap counts.
    """
    if not _risk_budget(scenario):
        return _least_gap(scenario)
    if path is None:
        short = scenario.lasting(min(scenario.horizon, 16))
        (path,) = beliefs_along(short, [sketch(short, scenario.ends)])
    deviation = float(np.nanmedian(_deviations(scenario, path)))
    return _least_gap(scenario) + scenario.search.guesses.margin_sigmas * deviation


def tightness(scenario: Scenario, path: Trajectory) -> float:
    """log(risk / budget) for the risk of collision in a sketch's gaps; 0 if within the budget.

    The plan is taken to keep to the middle of each gap, so a wall on one side costs nothing.
    """
    world, radius = scenario.obstacles, float(scenario.robot.core[2])
    budget, gap = _risk_budget(scenario), _least_gap(scenario)
    if not (world and world.still.shapes and (budget or gap)):
        return 0.0
    walls, points = walls_of(world, radius), path.states[:, scenario.robot.plane]
    wanted = radius + gap + 3.5 * (spread := _deviations(scenario, path))
    points = points + walls.make_room(points, wanted)[0]  # one move at most doubles the room
    room = walls.make_room(points, wanted)[1]
    if gap and (room < radius + gap).any():
        return _IMPASSABLE
    tails = ndtr((radius + gap - room) / spread)[room < 0.95 * wanted]
    return math.log(max(2 * tails.sum() / (budget or math.inf), 1.0))  # a gap has two sides


def eased(scenario: Scenario, route: Array, margin: float) -> Array:
    """`route`, bent to leave `margin` between the body and the walls, or to the middle of a gap.

    Its ends stay where they are, and it stays on the same side of each obstacle.
    """
    world, room = scenario.obstacles, scenario.robot.extent + margin
    if not (world and world.still.shapes and room * length(route)):
        return route
    walls = walls_of(world, float(scenario.robot.core[2]))
    done = np.linspace(0, length(route), min(math.ceil(2 * length(route) / room) + 1, _MOST_POINTS))
    points = shapely.get_coordinates(shapely.LineString(route).interpolate(done))
    first, last = walls.distance(route[[0, -1]], room)  # an end may lie close to a wall
    wanted = np.minimum(room, np.minimum(first + done / 3, last + done[::-1] / 3))
    # Each round smooths the route over fewer points, and then pushes it off the walls. A point goes
    # at most half way to a wall, and corners far from walls stay: they lead past viewpoints.
    for width in scenario.search.guesses.easing_widths:
        bends = points - np.linspace(points[0], points[-1], len(points))
        mirrored = np.vstack([bends, -bends[-2:0:-1]])  # so that the ends stay
        smoothing = gaussian_filter1d(mirrored, width, axis=0, mode="wrap")[: len(bends)] - bends
        distance = walls.distance(points, 3 * room)
        allowed = np.minimum(distance / 2, 3 * room - distance)
        points += smoothing * np.minimum(allowed / (np.hypot(*smoothing.T) + 1e-300), 1)[:, None]
        points += _shared(walls.make_room(points, wanted)[0], width)
    points += walls.make_room(points, wanted)[0]
    points[[0, -1]] = route[[0, -1]]
    bent = shapely.get_coordinates(shapely.simplify(shapely.LineString(points), 0.02 * room))
    segments = np.stack([bent[:-1], bent[1:]], axis=1)[:, :, None]
    crossed = world.still.pieces_near(
        segments, np.zeros((len(segments), 2)), np.zeros(len(segments))
    )[1]
    return route if crossed else bent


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
