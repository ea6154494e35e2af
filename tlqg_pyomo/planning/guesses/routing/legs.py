"""A trip by way of stops, as one leg to each stop and a last one to the goal.

Each leg is a scenario of its own with no stops, so all that finds routes for a trip serves it too.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.ordering import in_order
from tlqg_pyomo.planning.guesses.routing.reachability import check_reach, roadmaps_of
from tlqg_pyomo.planning.guesses.routing.routes import routes_for
from tlqg_pyomo.planning.guesses.routing.viewpoints import extent
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario


def joined(routes: Sequence[Array]) -> Array:
    """One route or path, from parts that each begin where the one before ends."""
    return np.vstack([routes[0], *(route[1:] for route in routes[1:])])


def legs_of(scenario: Scenario, per_step: StepLimits) -> list[Scenario]:
    """The legs, each with its waypoints and a share of the horizon that suits its length.

    Raises ScenarioError for a stop that is blocked, and PlanningError if there is plainly no route.
    """
    if not scenario.via:
        return [scenario]
    course, points, plane = scenario.course, scenario.waypoints, scenario.robot.plane
    to_course = np.linalg.norm(points[:, None] - course, axis=2)
    detours = to_course[:, :-1] + to_course[:, 1:] - np.linalg.norm(np.diff(course, axis=0), axis=1)
    owners = np.array(in_order(detours), int)
    legs, lengths, state = [], [], scenario.mean
    unhurried = replace(per_step, distance=math.inf)
    for number, place in enumerate(scenario.places):
        leg = replace(scenario.leg_to(number, state), waypoints=points[owners == number])
        route = roadmaps_of(leg, unhurried, extent(leg), np.empty((0, 2))).shortest
        state = place.nearest(state)
        state[plane] = route[-1]  # the next leg begins at the free point nearest to the stop
        legs.append(leg)
        lengths.append(length(route))
    if scenario.obstacles:
        check_reach(scenario, sum(lengths), per_step)
    stride = min(sum(lengths) / scenario.horizon, per_step.distance) or math.inf
    return [leg.lasting(max(math.ceil(way / stride), 2)) for leg, way in zip(legs, lengths)]


def whole_routes(scenario: Scenario, per_step: StepLimits) -> Iterator[Array]:
    """One or more routes by way of all stops, in the order in which to try them.

    The first takes the first route of each leg. Each of the others differs from it on one leg.
    """
    series = [routes_for(leg, per_step) for leg in legs_of(scenario, per_step)]
    yield joined(first := [next(routes) for routes in series])
    left = deque(enumerate(series))
    while left:
        number, routes = left.popleft()
        if (other := next(routes, None)) is not None:
            yield joined([*first[:number], other, *first[number + 1 :]])
            left.append((number, routes))
