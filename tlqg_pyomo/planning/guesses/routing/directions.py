"""Whether a robot that must point where it goes drives a route forwards, backwards or both."""

import itertools
from typing import NamedTuple

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.sketches import controls_for, sketch
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario


class Driving(NamedTuple):
    route: Array
    backwards: Array | bool  # for each of its segments, or for all


def directions(scenario: Scenario, route: Array, per_step: StepLimits) -> list[Driving]:
    """One or more ways to drive `route`, the best first.

    A way is left out if the limited controls fall far behind its sketch, as they do for a robot
    that cannot reverse. Of the rest, those that touch the obstacles least come first, and of those
    the one that turns least. Reversing must spare a radian.
    """
    if not per_step.nonholonomic:
        return [Driving(route, False)]
    robot, world = scenario.robot, scenario.obstacles
    ways = [Driving(route, False), Driving(route, True), *_with_cusps(scenario, route)]
    states = np.array([sketch(scenario, one.route, per_step, one.backwards) for one in ways])
    moved = scenario.throughout.robot.expect(states[:, :-1], controls_for(scenario, states))[0]
    lag = np.abs(moved - states[:, 1:])[..., robot.plane].sum(axis=(1, 2))
    contact = np.array(
        [world.overlaps(robot, x).sum() if world and robot.arm else 0 for x in states]
    )
    turning = np.abs(np.diff(states[..., robot.heading])).sum(axis=1) + (np.arange(len(ways)) > 0)
    able = np.flatnonzero(~(lag > lag.min() + 0.1 * length(route)))
    touches = contact > 2 * contact[able].min() + 0.1 * robot.graze
    return [ways[i] for i in sorted(able, key=lambda i: (touches[i], turning[i]))]


def _with_cusps(scenario: Scenario, route: Array) -> list[Driving]:
    """The ways that change direction, if the body has no room to turn at an end of the route.

    They do so at the first and the last place with that room, as in backing out of a bay.
    """
    world, robot = scenario.obstacles, scenario.robot
    if (
        not (world and robot.arm)
        or (world.still.clearance(route[[0, -1]], robot.extent) >= robot.extent).all()
    ):
        return []
    points = shapely.get_coordinates(shapely.LineString(route).segmentize(robot.extent / 2))
    roomy = np.flatnonzero(world.still.clearance(points, robot.extent) >= robot.extent)
    if not len(roomy):
        return []
    stretch = np.searchsorted(roomy[[0, -1]], np.arange(len(points) - 1), "right")  # 0, 1 or 2
    patterns = np.unique(
        np.array([*itertools.product((False, True), repeat=3)])[:, stretch], axis=0
    )
    return [Driving(points, one) for one in patterns if one.any() and not one.all()]
