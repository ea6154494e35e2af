"""Routes worth optimising: on different sides of the obstacles, and past good places to sense."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import ndtri

from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.routing.reachability import Roadmaps, roadmaps_of
from tlqg_pyomo.planning.guesses.routing.room import eased, tightness, wanted_margin
from tlqg_pyomo.planning.guesses.routing.viewpoints import extent, viewpoints
from tlqg_pyomo.planning.guesses.sketches import beliefs_along
from tlqg_pyomo.planning.guesses.speed_profile import timed
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


class _Rated(NamedTuple):
    rating: float  # the cost of `path`, raised where it is too unsure
    route: Array
    path: Trajectory  # a sketch along the route


def routes_for(scenario: Scenario, per_step: StepLimits) -> Iterator[Array]:
    """One or more routes for a trip with no stops, in the order in which to try them.

    The first is the one through the waypoints if there are any, or the straight line if nothing is
    in the way. Raises PlanningError if there is plainly no route.
    """
    box, given, earlier = extent(scenario), scenario.waypoints, []
    if len(given) or not scenario.obstacles:
        ways = roadmaps_of(scenario, per_step, box, given)
        earlier.append(ways.through([0, *range(2, len(ways.stops)), 1], -1))
        yield eased(scenario, earlier[0], wanted_margin(scenario))
    ways = roadmaps_of(scenario, per_step, box, viewpoints(scenario, box))
    tours = [ways.through([0, stop, 1]) for stop in range(2, len(ways.stops))]
    ranked = _cheapest_first(scenario, [*_ways_round(scenario, ways, per_step), *tours], per_step)
    if not (ranked or earlier):  # the last resort
        yield ways.shortest
    for one in _distinct(scenario, ways, ranked, earlier):
        route = eased(scenario, one.route, wanted_margin(scenario, one.path))
        # Easing rounds off the tip of a tour, which may be all that a lidar is there for.
        if scenario.system.needs_surrogate:
            again = _cheapest_first(scenario, [route], per_step)
            route = route if again and again[0].rating <= one.rating else one.route
        yield route


def _ways_round(scenario: Scenario, ways: Roadmaps, per_step: StepLimits) -> list[Array]:
    """One route for each way round the obstacles: the roomiest that the horizon allows."""
    by_side: dict[bytes, Array] = {}
    for roadmap in ways.roadmaps:
        for route in itertools.islice(roadmap.alternatives(), scenario.search.guesses.ways_round):
            if length(route := ways.whole(route)) <= per_step.distance * scenario.horizon:
                by_side.setdefault(ways.side(route), route)
    return list(by_side.values())


def unsureness(scenario: Scenario, path: Trajectory) -> float:
    """By what share a sketch ends too unsure for the goal's probability; 0 if it is sure enough."""
    goal = scenario.goal
    if not goal.probability or scenario.is_off("goal_probability"):
        return 0.0
    spread = path.covariances[-1][np.ix_(goal.index, goal.index)]
    widest = np.linalg.eigvalsh(spread / np.outer(goal.half_widths, goal.half_widths))[-1]
    return max(1.2 * ndtri((1 + goal.probability) / 2) * math.sqrt(abs(widest)) - 1, 0)


def _cheapest_first(scenario: Scenario, routes: list[Array], per_step: StepLimits) -> list[_Rated]:
    """Those routes that fit into the horizon and meet no undefined formula, by their ratings."""
    settings, rated = scenario.search.guesses, []
    routes = [route for route in routes if length(route) <= per_step.distance * scenario.horizon]
    paths = beliefs_along(scenario, timed(scenario, routes, per_step))
    for route, path in itertools.compress(zip(routes, paths), (path.finite for path in paths)):
        strictness = 1.0
        if scenario.system.needs_surrogate:  # grazing the edge of sight is then of no use
            path, strictness = predict(scenario, path).averaged.path, settings.lidar_strictness
        lacking = unsureness(scenario, path) + settings.tight_gap_price * tightness(scenario, path)
        cost = scenario.cost(path.covariances, path.controls)
        rated.append(_Rated(cost * (1 + strictness * lacking), route, path))
    return sorted(rated, key=lambda one: one.rating)


def _distinct(
    scenario: Scenario, ways: Roadmaps, ranked: list[_Rated], earlier: list[Array]
) -> Iterator[_Rated]:
    """Those of `ranked` that differ from the `earlier` routes and from each other.

    They come in three groups. First are the routes that pass some obstacle on a new side and are
    somewhere far from all others. Next are those that are only on a new side. Last are those that
    are only far from the others, since they often end in a known optimum.
    """
    apart = scenario.search.guesses.distinct_distance * length(ways.shortest)
    lines, sides = list(map(shapely.LineString, earlier)), set(map(ways.side, earlier))
    for needs_side, needs_distance in ((True, True), (True, False), (False, True)):
        for one in ranked:
            line, side = shapely.LineString(one.route), ways.side(one.route)
            if needs_side and side in sides:
                continue
            if not needs_distance or (shapely.hausdorff_distance(line, lines) > apart).all():
                lines.append(line)
                sides.add(side)
                yield one
