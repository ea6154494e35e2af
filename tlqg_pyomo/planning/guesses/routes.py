"""Routes worth optimising: on different sides of the obstacles, and past good places to sense."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely

from tlqg_pyomo.obstacles.roadmap import length
from tlqg_pyomo.obstacles.world import World
from tlqg_pyomo.planning.guesses.reachability import roadmaps_of
from tlqg_pyomo.planning.guesses.room import eased, tightness, wanted_margin
from tlqg_pyomo.planning.guesses.sketches import beliefs_along
from tlqg_pyomo.planning.guesses.speed_profile import timed
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.sensor import Sensor
from tlqg_pyomo.system.tape import Array

_Through = Callable[[list[int]], Array | None]  # numbers of stops -> a route by them, if any


class _Rated(NamedTuple):
    """A route, and what a run along it would cost."""

    cost: float  # infinite if it is too long for the horizon, or a formula is undefined on it
    route: Array
    path: Trajectory | None = None  # the sketch that was rated


def extent(scenario: Scenario) -> Array:
    """(2, 2): the low and high corners of where the robot may usefully go."""
    points = [*scenario.ends, *scenario.waypoints]
    points += list(scenario.system.landmarks)
    plane = scenario.robot.plane
    points += [corner for sensor in scenario.system.sensors for corner in _round_zones(sensor, 0)]
    world, size = scenario.obstacles, 4 * np.abs(scenario.robot.body).sum(axis=1).max()
    if world and world.area:
        points, margin = list(np.reshape(world.area.bounds, (2, 2))), 0.0
    else:
        for shape in world.shapes if world else ():
            points += [
                shape.corners.min(axis=0) - shape.radius,
                shape.corners.max(axis=0) + shape.radius,
            ]
        span = np.ptp(points, axis=0).max()
        margin = size + (0.5 * span or 10 * np.sqrt(scenario.covariance[plane, plane].max()) or 1.0)
    box = np.array([np.min(points, axis=0) - margin, np.max(points, axis=0) + margin])
    return np.clip(box, *scenario.limits.states[:, plane])


def _round_zones(sensor: Sensor, clearance: float) -> Array:
    """(count, 2): the corners of a box round each zone in which the sensor is blind."""
    boxes = [zone.buffer(clearance).minimum_rotated_rectangle for zone in sensor.blind]
    return np.unique(shapely.get_coordinates(np.array(boxes, object)), axis=0)


def viewpoints(scenario: Scenario, box: Array) -> Array:
    """(count, 2): good places to sense: beside the landmarks nearest the way, and the best spot."""
    (start, end), marks = scenario.ends, scenario.system.landmarks
    rims = [_round_zones(s, 0.06 * math.dist(start, end)) for s in scenario.system.sensors]
    marks = np.vstack([marks, *rims])
    detour = np.linalg.norm(marks - start, axis=1) + np.linalg.norm(marks - end, axis=1)
    nearest = np.argsort(detour)[: scenario.search.guesses.viewpoints]
    aside = 0.1 * ((start + end) / 2 - marks) + 1e-3 * np.ptp(box, axis=0)  # not onto a landmark
    aside[len(scenario.system.landmarks) :] = 0
    marks = (marks + aside)[nearest]
    if any(not sensor.has_landmarks for sensor in scenario.system.sensors):
        grid, quality = _sampled(scenario, box)
        good = grid[quality >= np.quantile(quality, 0.95)]
        detour = np.linalg.norm(good - start, axis=1) + np.linalg.norm(good - end, axis=1)
        marks = np.vstack([marks, good[detour.argmin()]])
        if scenario.risk_budget or scenario.has_chances:  # a margin may need the very best
            close = grid[quality.argmax()] + np.outer([-0.07, 0.07], np.ptp(box, axis=0))
            grid, quality = _sampled(scenario, np.clip(close, *box))
            marks = np.vstack([marks, grid[quality.argmax()]])
    return np.clip(marks, *box)


def _sampled(scenario: Scenario, box: Array, count: int = 400) -> tuple[Array, Array]:
    """Random places in `box`, and the information about the position that each gives."""
    states, plane = np.tile(scenario.mean, (count, 1)), scenario.robot.plane
    states[:, plane] = places = np.random.default_rng(0).uniform(box[0], box[1], (count, 2))
    J = scenario.system.when(np.resize(scenario.times[:-1], count)).information(states)
    return places, np.nan_to_num(J[:, plane, plane].sum(axis=1))


def _rated(scenario: Scenario, routes: list[Array], per_step: StepLimits) -> list[_Rated]:
    """Rate each route by the cost of a sketch along it, raised where its gaps are too tight."""
    rated = [_Rated(math.inf, route) for route in routes]
    reach, world = per_step.distance * scenario.horizon, scenario.obstacles
    possible = [i for i, route in enumerate(routes) if length(route) <= reach]
    paths = beliefs_along(scenario, timed(scenario, [routes[i] for i in possible], per_step))
    for i, path in zip(possible, paths):
        if path.finite:
            cost = scenario.cost(path.covariances, path.controls)
            if world:
                cost *= 1 + scenario.search.guesses.tight_gap_price * tightness(
                    scenario, world, path
                )
            rated[i] = _Rated(cost, routes[i], path)
    return rated


def _rated_with_tours(
    scenario: Scenario, per_step: StepLimits, direct: list[Array], through: _Through, stops: range
) -> tuple[list[_Rated], list[_Rated]]:
    """Rate the `direct` routes, and tours from stop 0 to stop 1 by way of some of `stops`.

    The tours with one such stop come first. The best takes in a further stop while that pays.
    """
    rated: list[_Rated] = []
    tour, best, waiting = [0, 1], math.inf, direct
    for _ in range(scenario.search.guesses.viewpoints_per_tour):
        longer = [
            [*tour[:i], s, *tour[i:]] for s in stops if s not in tour for i in range(1, len(tour))
        ]
        tours = [(one, route) for one in longer if (route := through(one)) is not None]
        batch = _rated(scenario, [*waiting, *(route for _, route in tours)], per_step)
        best = min([best, *(one.cost for one in batch[: len(waiting)])])
        rated, costs, waiting = rated + batch, [one.cost for one in batch[len(waiting) :]], []
        if min(costs, default=math.inf) >= best:
            break
        best, tour = min(costs), tours[int(np.argmin(costs))][0]
    rated += _rated(scenario, waiting, per_step)
    return rated[: len(direct)], rated[len(direct) :]


def _cheapest_first(rated: list[_Rated]) -> list[_Rated]:
    return sorted((one for one in rated if one.cost < math.inf), key=lambda one: one.cost)


def open_routes(scenario: Scenario, per_step: StepLimits) -> Iterator[Array]:
    """Routes without end for a world with no obstacles: the best tours, and then random ones."""
    ends, box = scenario.ends, extent(scenario)
    stops = np.vstack([ends, viewpoints(scenario, box)])
    _, tours = _rated_with_tours(scenario, per_step, [], stops.__getitem__, range(2, len(stops)))
    yield from (one.route for one in _cheapest_first(tours)[: scenario.search.guesses.tours_in_the_open])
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
    found = [r for one in ways.roadmaps for r in itertools.islice(one.alternatives(), ways.sides)]
    for route in map(ways.whole, [*found, ways.shortest]):
        known = by_side.get(key := side(route))
        if known is None or length(known) > per_step.distance * scenario.horizon:
            by_side[key] = route
    lit = range(given.stop, 2 + len(stops))
    direct, tours = _rated_with_tours(scenario, per_step, [*by_side.values()], ways.through, lit)
    shortest = direct[list(by_side).index(key)]

    ranked = _cheapest_first(direct + tours) or [shortest]
    first = [ranked[0]]
    if scenario.search.guesses.shortest_route_second and shortest is not ranked[0]:
        first.append(shortest)
    earlier += [one.route for one in first]
    apart = scenario.search.guesses.distinct_distance * length(ways.shortest)
    bound = scenario.search.guesses.promising_cost_ratio * ranked[0].cost
    for one in itertools.chain(first, _distinct(ranked, earlier, side, apart, bound)):
        yield eased(scenario, world, one.route, wanted_margin(scenario, one.path))


def _distinct(
    ranked: list[_Rated],
    earlier: list[Array],
    side: Callable[[Array], bytes],
    apart: float,
    promising: float,
) -> Iterator[_Rated]:
    """Those of `ranked` that differ from the `earlier` routes and from each other.

    Routes on another side of some obstacle come first: those that cost at most `promising` before
    the rest, and in each group those that are somewhere `apart` from the others before the near
    ones. Last come routes on a known side that are apart, since they often end in a known optimum.
    """
    lines, sides = [shapely.LineString(route) for route in earlier], set(map(side, earlier))
    for most, needs_side, needs_distance in (
        (promising, True, True),
        (promising, True, False),
        (math.inf, True, True),
        (math.inf, True, False),
        (math.inf, False, True),
    ):
        for one in ranked:
            line = shapely.LineString(one.route)
            if one.cost > most or (needs_side and side(one.route) in sides):
                continue
            if needs_distance and shapely.hausdorff_distance(line, lines).min() <= apart:
                continue
            lines.append(line)
            sides.add(side(one.route))
            yield one
