"""Routes worth optimising: on different sides of the obstacles, and past good places to sense."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import shapely

from tlqg_pyomo import deadline
from tlqg_pyomo.obstacles.roadmap import length
from tlqg_pyomo.obstacles.world import World
from tlqg_pyomo.planning.guesses.reachability import roadmaps_of
from tlqg_pyomo.planning.guesses.speed_profile import sketched, timed
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.sensor import Sensor
from tlqg_pyomo.system.tape import Array

_Through = Callable[[list[int]], Array | None]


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


def viewpoints(scenario: Scenario, box: Array, most: int = 8) -> Array:
    """(count, 2): good places to sense: beside the landmarks nearest the way, and the best spot."""
    (start, end), marks = scenario.ends, scenario.system.landmarks
    rims = [_round_zones(s, 0.06 * math.dist(start, end)) for s in scenario.system.sensors]
    marks = np.vstack([marks, *rims])
    detour = np.linalg.norm(marks - start, axis=1) + np.linalg.norm(marks - end, axis=1)
    nearest = np.argsort(detour)[:most]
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


def _score(scenario: Scenario, route: Array, per_step: StepLimits) -> float:
    """The cost of a run along the route; infinite if it is too long for the horizon."""
    deadline.check("looking for routes")
    if length(route) > per_step.distance * scenario.horizon:
        return math.inf
    path = sketched(scenario, timed(scenario, route, per_step))
    return scenario.cost(path.covariances, path.controls) if path.finite else math.inf


def _tours(
    scenario: Scenario, per_step: StepLimits, through: _Through, stops: range
) -> list[tuple[float, Array]]:
    """Scored routes from stop 0 to stop 1. The best takes in more of `stops` while that pays."""
    found, tour, best = [], [0, 1], math.inf
    for _ in range(3):
        longer = [
            [*tour[:i], s, *tour[i:]] for s in stops if s not in tour for i in range(1, len(tour))
        ]
        routes = [(one, route) for one in longer if (route := through(one)) is not None]
        scores = [_score(scenario, route, per_step) for _, route in routes]
        found += [(score, route) for score, (_, route) in zip(scores, routes) if score < math.inf]
        if min(scores, default=math.inf) >= best:
            break
        best, tour = min(scores), routes[int(np.argmin(scores))][0]
    return found


def open_routes(scenario: Scenario, per_step: StepLimits) -> Iterator[Array]:
    """Routes without obstacles, other than the straight one: past viewpoints, then at random."""
    ends, box = scenario.ends, extent(scenario)
    stops = np.vstack([ends, viewpoints(scenario, box)])
    tours = _tours(scenario, per_step, lambda tour: stops[tour], range(2, len(stops)))
    yield from (route for _, route in sorted(tours, key=lambda tour: tour[0])[:2])
    rng = np.random.default_rng(0)
    while True:
        yield np.vstack([ends[0], rng.uniform(box[0], box[1], (rng.integers(1, 3), 2)), ends[1]])


def routes_among(world: World, scenario: Scenario, per_step: StepLimits) -> list[Array]:
    """The routes to try, best first. Raises PlanningError if there is plainly none."""
    box = extent(scenario)
    stops = np.vstack([scenario.waypoints, viewpoints(scenario, box)])
    ways = roadmaps_of(world, scenario, per_step, box, stops)
    given, side = range(2, 2 + len(scenario.waypoints)), ways.roadmaps[-1].side

    sides: dict[tuple[int, ...], tuple[float, Array]] = {}
    alternatives = [route for roadmap in ways.roadmaps for route in roadmap.alternatives(12)]
    for route in map(ways.whole, [*alternatives, ways.shortest]):
        if sides.get(side(route), (math.inf,))[0] == math.inf:
            sides[side(route)] = _score(scenario, route, per_step), route
    tours = _tours(scenario, per_step, ways.through, range(given.stop, 2 + len(stops)))
    scored = sorted([*sides.values(), *tours], key=lambda pair: pair[0])
    ranked = [route for score, route in scored if score < math.inf]
    chosen = [*ranked[:1], sides[side(ways.whole(ways.shortest))][1]]
    if given and (guided := ways.roadmaps[-1].through([0, *given, 1])) is not None:
        chosen.insert(0, ways.whole(guided))

    def far(a: Array, b: Array) -> bool:
        apart = shapely.hausdorff_distance(shapely.LineString(a), shapely.LineString(b))
        return apart > 0.1 * length(ways.shortest)

    # The best and the shortest, then those unlike all before them: on another side and far apart,
    # on another side, or only far apart.
    tests: list[Callable[[Array, Array], bool]] = [
        lambda a, b: side(a) != side(b) and far(a, b),
        lambda a, b: side(a) != side(b),
        far,
    ]
    chosen = list({id(route): route for route in chosen}.values())
    for differs in tests:
        for route in ranked:
            if all(differs(route, other) for other in chosen):
                chosen.append(route)
    return chosen
