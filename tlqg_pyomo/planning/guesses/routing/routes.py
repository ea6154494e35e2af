"""Routes worth optimising: on different sides of the obstacles, and past good places to sense."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import ndtri

from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.planning.guesses.routing.reachability import roadmaps_of
from tlqg_pyomo.planning.guesses.routing.room import eased, tightness, wanted_margin
from tlqg_pyomo.planning.guesses.sketches import beliefs_along
from tlqg_pyomo.planning.guesses.speed_profile import timed
from tlqg_pyomo.planning.guesses.step_limits import StepLimits, step_limits
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.sensor import Sensor


class _Rated(NamedTuple):
    """A route, and what a run along it would cost."""

    cost: float  # infinite if it is too long for the horizon, or a formula is undefined on it
    route: Array
    path: Trajectory | None = None  # the sketch that was rated


def extent(scenario: Scenario) -> Array:
    """(2, 2): the low and high corners of the box in which to look for routes.

    That is the map, if there is one. Otherwise it holds the trip, the landmarks, the blind zones
    and the obstacles, with room to go round them. It stays within the state limits.
    """
    points = [*scenario.ends, *scenario.waypoints]
    points += list(scenario.system.landmarks)
    plane = scenario.robot.plane
    points += [
        corner for sensor in scenario.system.sensors for corner in _blind_zone_corners(sensor, 0)
    ]
    world, size = scenario.obstacles, 4 * np.abs(scenario.robot.body).sum(axis=1).max()
    if world and world.area:
        points, margin = list(np.reshape(world.area.bounds, (2, 2))), 0.0
    else:
        if world:
            points += [shape.corners.min(axis=0) - shape.radius for shape in world.shapes]
            points += [shape.corners.max(axis=0) + shape.radius for shape in world.shapes]
        span = np.ptp(points, axis=0).max()
        margin = size + (0.5 * span or 10 * np.sqrt(scenario.covariance[plane, plane].max()) or 1.0)
    box = np.array([np.min(points, axis=0) - margin, np.max(points, axis=0) + margin])
    return np.clip(box, *scenario.limits.states[:, plane])


def _blind_zone_corners(sensor: Sensor, clearance: float) -> Array:
    """(count, 2): the corners of a box round each zone in which the sensor is blind."""
    boxes = [zone.buffer(clearance).minimum_rotated_rectangle for zone in sensor.blind]
    return np.unique(shapely.get_coordinates(np.array(boxes, object)), axis=0)


def viewpoints(scenario: Scenario, box: Array) -> Array:
    """(count, 2): places within `box` at which the sensors are likely to work well.

    They lie beside those landmarks, and those corners of blind zones, that need the least detour.
    For a sensor without landmarks, the most informative of some random places is added.
    """
    (start, end), marks = scenario.ends, scenario.system.landmarks
    rims = [_blind_zone_corners(s, 0.06 * math.dist(start, end)) for s in scenario.system.sensors]
    marks = np.vstack([marks, *rims])
    detour = np.linalg.norm(marks - start, axis=1) + np.linalg.norm(marks - end, axis=1)
    nearest = np.argsort(detour)[: scenario.search.guesses.viewpoints]
    aside = 0.1 * ((start + end) / 2 - marks) + 1e-3 * np.ptp(box, axis=0)  # not onto a landmark
    aside[len(scenario.system.landmarks) :] = 0
    marks = (marks + aside)[nearest]
    if scenario.system.needs_surrogate:
        marks = np.vstack([marks, _edges_of_sight(scenario, box)])
    if any(not (s.has_landmarks or s.needs_surrogate) for s in scenario.system.sensors):
        grid, quality = _sampled_information(scenario, box)
        good = grid[quality >= np.quantile(quality, 0.95)]
        detour = np.linalg.norm(good - start, axis=1) + np.linalg.norm(good - end, axis=1)
        marks = np.vstack([marks, good[detour.argmin()]])
        if any(
            one.probability for one in requirements_of(scenario)
        ):  # which may need the very best place
            close = grid[quality.argmax()] + np.outer([-0.07, 0.07], np.ptp(box, axis=0))
            grid, quality = _sampled_information(scenario, np.clip(close, *box))
            marks = np.vstack([marks, grid[quality.argmax()]])
    return np.clip(marks, *box)


def _edges_of_sight(scenario: Scenario, box: Array) -> Array:
    """(count, 2): for a lidar, the places nearest to the way at which it sees a wall, or a corner.

    Where nothing is in range, its information has no slope that could lead a solve there. A wall
    tells the position in one direction, and a corner or a pillar in both.
    """
    (start, end), robot, settings = scenario.ends, scenario.robot, scenario.search.guesses
    reach = min(
        step_limits(scenario).distance * scenario.horizon, 3 * math.dist(start, end) or math.inf
    )
    box = np.clip(box, (start + end - reach) / 2, (start + end + reach) / 2)
    side = math.sqrt(np.ptp(box, axis=0).prod() / settings.scouted_places)
    places = np.stack(
        np.meshgrid(*(np.arange(low, high, side) for low, high in box.T)), -1
    ).reshape(-1, 2)
    detour = np.linalg.norm(places - start, axis=1) + np.linalg.norm(places - end, axis=1)
    order = np.argsort(detour)
    places = places[order[detour[order] < reach]]
    if world := scenario.world:
        room = 2 * np.abs(robot.body).sum(axis=1).max()
        places = places[world.still.clearance(places, 2 * room + side) > room]
    states = np.tile(scenario.mean, (len(places), 1))
    states[:, robot.plane], states[:, robot.heading] = places, np.arctan2(*(end - start)[::-1])
    J = np.zeros((*states.shape, states.shape[1]))
    for sensor in scenario.system.sensors:
        if sensor.needs_surrogate and sensor.surrogate:
            sensor.surrogate.scout().add_information(J, states)
    told = np.linalg.eigvalsh(J[:, robot.plane][..., robot.plane]).T
    found, apart = [], max(math.dist(start, end) / settings.viewpoints, 2 * side)
    for information in told:  # in the worse direction, and then in the better
        left = places[information > 0.05 * told.max(initial=0)]
        for _ in range(settings.viewpoints + settings.viewpoints // 2):
            found += list(left[:1])
            left = left[np.linalg.norm(left - left[:1], axis=1) > apart] if len(left) else left
    return np.reshape(found, (-1, 2))


def unsureness(scenario: Scenario, path: Trajectory) -> float:
    """By what share a sketch ends too unsure for the goal's probability; 0 if it is sure enough."""
    goal = scenario.goal
    if not goal.probability or scenario.is_off("goal_probability"):
        return 0.0
    stretch = goal.radius / goal.half_widths
    spread = path.covariances[-1][np.ix_(goal.index, goal.index)] * np.outer(stretch, stretch)
    widest = np.linalg.eigvalsh(spread)[-1]
    return max(
        1.2 * ndtri((1 + goal.probability) / 2) * math.sqrt(abs(widest)) / goal.radius - 1, 0
    )


def _sampled_information(scenario: Scenario, box: Array, count: int = 400) -> tuple[Array, Array]:
    """Random places in `box`, and the information about the position that each gives."""
    states, plane = np.tile(scenario.mean, (count, 1)), scenario.robot.plane
    states[:, plane] = places = np.random.default_rng(0).uniform(box[0], box[1], (count, 2))
    J = scenario.system.when(np.resize(scenario.times[:-1], count)).information(states)
    return places, np.nan_to_num(J[:, plane, plane].sum(axis=1))


def _rated(scenario: Scenario, routes: list[Array], per_step: StepLimits) -> list[_Rated]:
    """Rate each route by the cost of a sketch along it, raised where its gaps are too tight."""
    rated = [_Rated(math.inf, route) for route in routes]
    reach, world = per_step.distance * scenario.horizon, scenario.obstacles
    settings = scenario.search.guesses
    possible = [i for i, route in enumerate(routes) if length(route) <= reach]
    paths = beliefs_along(scenario, timed(scenario, [routes[i] for i in possible], per_step))
    for i, path in zip(possible, paths):
        if path.finite:
            if (
                scenario.system.needs_surrogate
            ):  # a route that only grazes the edge of sight is of no use
                path = predict(scenario, path).averaged.path
            cost = scenario.cost(path.covariances, path.controls)
            # Without a slope to follow, a solve cannot make up what such a route lacks.
            strictness = settings.lidar_strictness if scenario.system.needs_surrogate else 1.0
            cost *= 1 + strictness * unsureness(scenario, path)
            if world:
                cost *= 1 + strictness * settings.tight_gap_price * tightness(scenario, world, path)
            rated[i] = _Rated(cost, routes[i], path)
    return rated


def _cheapest_first(rated: list[_Rated]) -> list[_Rated]:
    return sorted((one for one in rated if one.cost < math.inf), key=lambda one: one.cost)


def detours(scenario: Scenario, per_step: StepLimits) -> Iterator[Array]:
    """An endless series of routes for a world with no obstacles.

    First come the cheapest tours by way of a viewpoint, then routes by one or two random places.
    """
    ends, box = scenario.ends, extent(scenario)
    tours = [np.insert(ends, 1, place, axis=0) for place in viewpoints(scenario, box)]
    best = _cheapest_first(_rated(scenario, tours, per_step))
    yield from (one.route for one in best[: scenario.search.guesses.tours_in_the_open])
    rng = np.random.default_rng(0)
    while True:
        yield np.vstack([ends[0], rng.uniform(box[0], box[1], (rng.integers(1, 3), 2)), ends[1]])


def routes_among(world: World, scenario: Scenario, per_step: StepLimits) -> Iterator[Array]:
    """One or more routes, eased away from the walls, in the order in which to try them.

    The route through the scenario's waypoints comes first. Raises PlanningError if there is plainly
    no route.
    """
    box = extent(scenario)
    stops = np.vstack([scenario.waypoints, viewpoints(scenario, box)])
    ways = roadmaps_of(world, scenario, per_step, box, stops)
    given, side = range(2, 2 + len(scenario.waypoints)), ways.roadmaps[-1].side
    earlier = []
    if given and (guided := ways.roadmaps[-1].through([0, *given, 1])) is not None:
        earlier.append(ways.whole(guided))
        yield eased(scenario, world, earlier[0], wanted_margin(scenario))

    # One route for each way round the obstacles: the roomiest that the horizon allows.
    by_side: dict[bytes, Array] = {}
    found = [
        r for one in ways.roadmaps for r in itertools.islice(one.alternatives(), ways.ways_round)
    ]
    for route in map(ways.whole, [*found, ways.shortest]):
        known = by_side.get(key := side(route))
        if known is None or length(known) > per_step.distance * scenario.horizon:
            by_side[key] = route
    tours = (ways.through([0, stop, 1]) for stop in range(given.stop, 2 + len(stops)))
    rated = _rated(scenario, [*by_side.values(), *(r for r in tours if r is not None)], per_step)
    shortest = rated[list(by_side).index(key)]  # the last resort, if no route has a finite cost

    ranked = _cheapest_first(rated) or [shortest]
    apart = scenario.search.guesses.distinct_distance * length(ways.shortest)
    others = _distinct(ranked, [*earlier, ranked[0].route], side, apart)
    for one in itertools.chain(ranked[:1], others):
        route = eased(scenario, world, one.route, wanted_margin(scenario, one.path))
        # Easing rounds off the tip of a detour, which may be all that a lidar is there for.
        spoilt = (
            scenario.system.needs_surrogate
            and _rated(scenario, [route], per_step)[0].cost > one.cost
        )
        yield one.route if spoilt else route


def _distinct(
    ranked: list[_Rated], earlier: list[Array], side: Callable[[Array], bytes], apart: float
) -> Iterator[_Rated]:
    """Those of `ranked` that differ from the `earlier` routes and from each other.

    They come in three groups. First are the routes that pass some obstacle on a new side and are
    somewhere further than `apart` from all others. Next are those that are only on a new side. Last
    are those that are only far from the others, since they often end in a known optimum.
    """
    lines, sides = [shapely.LineString(route) for route in earlier], set(map(side, earlier))
    for needs_side, needs_distance in ((True, True), (True, False), (False, True)):
        for one in ranked:
            line = shapely.LineString(one.route)
            if needs_side and side(one.route) in sides:
                continue
            if needs_distance and shapely.hausdorff_distance(line, lines).min() <= apart:
                continue
            lines.append(line)
            sides.add(side(one.route))
            yield one
