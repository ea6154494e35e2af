"""Routes worth optimising: round the obstacles on different sides, and past good places to sense."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import shapely

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.obstacles.roadmap import Roadmap, free_space, length
from tlqg_pyomo.obstacles.world import World
from tlqg_pyomo.planning.following import inverse, sketch
from tlqg_pyomo.planning.pace import Pace
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import along
from tlqg_pyomo.system.tape import Array

_Through = Callable[[Sequence[int]], Array | None]


def extent(scenario: Scenario) -> Array:
    """(2, 2): the low and high corners of where the robot may usefully go."""
    points = [scenario.mean[:2], scenario.goal.nearest(scenario.mean)[:2], *scenario.waypoints]
    points += list(scenario.system.landmarks)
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
        margin = size + (0.5 * span or 10 * np.sqrt(scenario.covariance[:2, :2].max()) or 1.0)
    box = np.array([np.min(points, axis=0) - margin, np.max(points, axis=0) + margin])
    return np.clip(box, *scenario.limits.states[:, :2])


def lookouts(scenario: Scenario, most: int = 8) -> Array:
    """(count, 2): places with good readings: beside the landmarks nearest the way, and the best spot."""
    start, end, box = scenario.mean[:2], scenario.goal.nearest(scenario.mean)[:2], extent(scenario)
    marks = scenario.system.landmarks
    detour = np.linalg.norm(marks - start, axis=1) + np.linalg.norm(marks - end, axis=1)
    marks = marks[np.argsort(detour)[:most]]
    marks = marks + 0.1 * ((start + end) / 2 - marks) + 1e-3 * np.ptp(box, axis=0)
    if any(not sensor.has_landmarks for sensor in scenario.system.sensors):
        grid = np.tile(scenario.mean, (400, 1))
        grid[:, :2] = np.random.default_rng(0).uniform(*box, (400, 2))
        quality = np.nan_to_num(
            np.trace(scenario.system.information(grid)[:, :2, :2], axis1=1, axis2=2)
        )
        good = grid[quality >= np.quantile(quality, 0.95), :2]
        detour = np.linalg.norm(good - start, axis=1) + np.linalg.norm(good - end, axis=1)
        marks = np.vstack([marks, good[detour.argmin()]])
    return np.clip(marks, *box)


def _score(scenario: Scenario, route: Array, pace: Pace) -> float:
    """The cost of an even run along the route; infinite if it is too long for the horizon."""
    if length(route) > pace.stride * scenario.horizon:
        return math.inf
    states = sketch(scenario, route, pace if pace.steered else None)
    path = along(scenario.system, states, inverse(scenario, states)[0], scenario.covariance)
    return scenario.cost(path.covariances, path.controls) if path.finite else math.inf


def _tours(
    scenario: Scenario, pace: Pace, through: _Through, stops: range
) -> list[tuple[float, Array]]:
    """Scored routes from stop 0 to stop 1. The best tour takes in one more of `stops` while that pays."""
    found, tour, best = [], [0, 1], math.inf
    for _ in range(3):
        longer = [
            [*tour[:i], s, *tour[i:]] for s in stops if s not in tour for i in range(1, len(tour))
        ]
        routes = [(one, route) for one in longer if (route := through(one)) is not None]
        scores = [_score(scenario, route, pace) for _, route in routes]
        found += [(score, route) for score, (_, route) in zip(scores, routes) if score < math.inf]
        if min(scores, default=math.inf) >= best:
            break
        best, tour = min(scores), routes[int(np.argmin(scores))][0]
    return found


def open_routes(scenario: Scenario, pace: Pace) -> Iterator[Array]:
    """Routes without obstacles, other than the straight one: past lookouts, then at random."""
    ends = np.array([scenario.mean[:2], scenario.goal.nearest(scenario.mean)[:2]])
    stops = np.vstack([ends, lookouts(scenario)])
    tours = _tours(scenario, pace, lambda tour: stops[list(tour)], range(2, len(stops)))
    yield from (route for _, route in sorted(tours, key=lambda tour: tour[0])[:2])
    rng, box = np.random.default_rng(0), extent(scenario)
    while True:
        yield np.vstack([ends[0], rng.uniform(*box, (rng.integers(1, 3), 2)), ends[1]])


def routes_among(world: World, scenario: Scenario, pace: Pace) -> list[Array]:
    """The routes to try, best first. Raises PlanningError if there is plainly none."""
    robot, goal = scenario.robot, scenario.goal
    start, end = scenario.mean[:2], goal.nearest(scenario.mean)[:2]
    if world.overlaps(robot, np.array([scenario.mean] * 2)).any():
        raise PlanningError(
            f"obstacles: the start {_point(start)} is inside an obstacle, or the body touches one there; move it"
        )
    ball = robot.body[robot.body[:, 2].argmax()]
    inner, arm = float(ball[2]), float(np.hypot(*ball[:2]))
    outer = float((np.hypot(*robot.body[:, :2].T) + robot.body[:, 2]).max())
    box = extent(scenario) + np.array([[-1], [1]]) * (
        arm + 1e-6 * np.ptp(extent(scenario), axis=0).max()
    )
    region = shapely.box(*box.ravel()) & world.area if world.area else shapely.box(*box.ravel())
    placed = {0, 1} <= set(goal.index) and "goal" not in scenario.disabled
    slack = goal.radius + arm + 1e-5 * np.sqrt(region.area) if placed else math.inf

    parts = free_space(world, region, inner) if region.area else []
    target = shapely.Point(end)
    if not any(part.distance(target) <= slack for part in parts):
        raise PlanningError(
            f"goal: the goal {_point(end)} is inside an obstacle, too near one for the body, or outside "
            "the state limits; move or widen it"
        )
    free = min(parts, key=shapely.Point(start).distance)
    stops = np.vstack([start, end, scenario.waypoints, lookouts(scenario)])
    narrow = Roadmap(free, stops)
    if free.distance(target) > slack or (shortest := narrow.through([0, 1])) is None:
        raise PlanningError(
            f"obstacles: no route from the start to the goal is wide enough for a ball of radius {inner:g}"
        )
    least = length(shortest) - slack - arm
    if least > pace.stride * scenario.horizon:
        raise PlanningError(
            f"goal: the horizon of {scenario.horizon} steps is too short: the shortest route is "
            f"{length(shortest):.3g} long and the control limits allow {pace.stride:.3g} a step, so it "
            f"needs at least {math.ceil(least / pace.stride)} steps; raise `horizon` or the limits"
        )

    # Roomy routes come first, as they make better first guesses. Narrow ones add the tight doors.
    room = outer + 0.25 * max(outer, length(shortest) / scenario.horizon)
    roomy = [
        Roadmap(part, stops)
        for part in free_space(world, free.envelope.buffer(room) & region, room)
        if all(
            free.covers(shapely.shortest_line(part, p).centroid) and part.distance(p) < 2 * room
            for p in shapely.points(narrow.nodes[:2])
        )
    ][:1]
    return _choose(scenario, pace, [*roomy, narrow], shortest)


def _choose(
    scenario: Scenario, pace: Pace, roadmaps: list[Roadmap], shortest: Array
) -> list[Array]:
    start, end, side = scenario.mean[:2], shortest[-1], roadmaps[-1].side
    given = range(2, 2 + len(scenario.waypoints))

    def whole(route: Array) -> Array:
        return np.vstack([start, route, end])

    sides: dict[tuple[int, ...], tuple[float, Array]] = {}
    for route in [*(r for roadmap in roadmaps for r in roadmap.alternatives(12)), shortest]:
        if sides.get(key := side(whole(route)), (math.inf,))[0] == math.inf:
            sides[key] = _score(scenario, whole(route), pace), whole(route)
    first = roadmaps[0]
    tours = _tours(
        scenario,
        pace,
        lambda tour: None if (route := first.through(tour)) is None else whole(route),
        range(given.stop, given.stop + len(lookouts(scenario))),
    )
    ranked = [
        r for score, r in sorted([*sides.values(), *tours], key=lambda s: s[0]) if score < math.inf
    ]
    chosen = [*ranked[:1], sides[side(whole(shortest))][1]]
    if given:
        guided = [route for r in roadmaps if (route := r.through([0, *given, 1])) is not None]
        chosen = [*map(whole, guided[:1]), *chosen]

    def far(a: Array, b: Array) -> bool:
        return shapely.hausdorff_distance(*map(shapely.LineString, (a, b))) > 0.1 * length(shortest)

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


def _point(point: Array) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"
