"""Where to look for routes, and the places there at which the sensors work well."""

import math
from dataclasses import replace

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.planning.guesses.step_limits import step_limits
from tlqg_pyomo.scenario.types import Scenario


def extent(scenario: Scenario) -> Array:
    """(2, 2): the low and high corners of the box in which to look for routes.

    That is the map, if there is one. Otherwise it holds the trip, the landmarks, the blind zones
    and the obstacles, with room to go round them. It stays within the state limits.
    """
    world, plane = scenario.obstacles, scenario.robot.plane
    if world and world.area:
        return np.clip(np.reshape(world.area.bounds, (2, 2)), *scenario.limits.states[:, plane])
    bounds = np.reshape([shape.outline.bounds for shape in world.shapes] if world else [], (-1, 2))
    marks = scenario.system.landmarks, _blind_zone_corners(scenario, 0)
    points = np.vstack([scenario.ends, scenario.waypoints, bounds, *marks])
    span = np.ptp(points, axis=0).max() or 20 * np.sqrt(scenario.covariance[plane, plane].max())
    margin = 4 * scenario.robot.extent + (span / 2 or 1.0)
    box = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
    return np.clip(box, *scenario.limits.states[:, plane])


def _blind_zone_corners(scenario: Scenario, gap: float) -> Array:
    """(count, 2): the corners of a box round each zone in which a sensor is blind."""
    zones = (zone for sensor in scenario.system.sensors for zone in sensor.blind)
    boxes = np.array([zone.buffer(gap).minimum_rotated_rectangle for zone in zones], object)
    return np.unique(shapely.get_coordinates(boxes), axis=0)


def viewpoints(scenario: Scenario, box: Array) -> Array:
    """(count, 2): places within `box` at which the sensors are likely to work well.

    They lie beside those landmarks, and those corners of blind zones, that need the least detour.
    Sensors that have no landmarks are tried out on a grid.
    """
    ends, marks = scenario.ends, scenario.system.landmarks
    beside = marks + 0.1 * (ends.mean(axis=0) - marks) + 1e-3 * np.ptp(box, axis=0)  # not on one
    places = np.vstack([beside, _blind_zone_corners(scenario, 0.06 * math.dist(*ends))])
    nearest = _by_detour(scenario, places, math.inf)[: scenario.search.guesses.viewpoints]
    return np.clip(np.vstack([nearest, _scouted(scenario, box)]), *box)


def _by_detour(scenario: Scenario, places: Array, reach: float) -> Array:
    """The places that a trip shorter than `reach` can pass, those of the shortest trips first."""
    trips = np.linalg.norm(places[:, None] - scenario.ends, axis=2).sum(axis=1)
    return places[np.argsort(trips)][np.sort(trips) < reach]


def _scouted(scenario: Scenario, box: Array) -> Array:
    """(count, 2): the places that tell the most, and some near the way that tell a fair share.

    Where a sensor sees nothing, its information has no slope that could lead a solve to them. Both
    principal directions count: a wall tells the position in one, and a corner or a light in both.
    """
    (start, end), robot, settings = scenario.ends, scenario.robot, scenario.search.guesses
    sensors = [sensor for sensor in scenario.system.sensors if not sensor.has_landmarks]
    reach = step_limits(scenario).distance * scenario.horizon
    box = np.clip(box, (start + end - reach) / 2, (start + end + reach) / 2)
    if not (sensors and (side := math.sqrt(np.ptp(box, axis=0).prod() / settings.scouted_places))):
        return np.empty((0, 2))
    grid = np.meshgrid(*(np.arange(low, high, side) for low, high in box.T))
    places = _by_detour(scenario, np.reshape(grid, (2, -1)).T, reach)
    if scenario.system.needs_surrogate and scenario.world:
        room = 2 * robot.extent
        places = places[scenario.world.still.clearance(places, 2 * room + side) > room]
    if not len(places):
        return places
    states = np.tile(scenario.mean, (len(places), 1))
    states[:, robot.plane] = places
    if robot.heading is not None:
        states[:, robot.heading] = np.arctan2(*(end - start)[::-1])
    scouts = (s.surrogate.scout() if s.needs_surrogate and s.surrogate else s for s in sensors)
    system = replace(scenario.system, sensors=tuple(scouts))
    J = system.when(np.resize(scenario.times[:-1], len(places))).information(states)
    told = np.linalg.eigvalsh(np.nan_to_num(J[:, robot.plane][..., robot.plane], posinf=0)).T
    found, apart = [], max(math.dist(start, end) / (settings.viewpoints or 1), 2 * side)
    for amounts in told:
        left = places[amounts > max(0.05 * told.max(), amounts.min())]
        found += [places[amounts.argmax()]] if len(left) and settings.viewpoints else []
        for _ in range(settings.viewpoints):
            found += list(left[:1])
            left = left[np.linalg.norm(left - left[:1], axis=1) > apart]
    return np.unique(np.reshape(found, (-1, 2)), axis=0)
