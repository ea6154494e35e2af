"""A trip by way of stops, as one leg to each stop and a last one to the goal.

Each leg is a scenario of its own with no stops, so all that finds routes for a trip serves it too.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.planning.guesses.ordering import in_order
from tlqg_pyomo.planning.guesses.routing.reachability import roadmaps_of
from tlqg_pyomo.planning.guesses.routing.routes import extent
from tlqg_pyomo.planning.guesses.routing.timing import dodging
from tlqg_pyomo.planning.guesses.sketches import split_into_legs
from tlqg_pyomo.planning.guesses.step_limits import StepLimits, step_limits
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
    for number, place in enumerate(scenario.places):
        leg = replace(scenario.leg_to(number, state), waypoints=points[owners == number])
        route = leg.ends
        if world := scenario.obstacles:  # the next leg begins at the free point nearest to the stop
            unhurried = replace(per_step, distance=math.inf)
            route = roadmaps_of(world, leg, unhurried, extent(leg), np.empty((0, 2))).shortest
        state = place.nearest(state)
        state[plane] = route[-1]
        legs.append(leg)
        lengths.append(length(route))
    if scenario.obstacles:
        _check_reach(scenario, sum(lengths), per_step)
    shares = np.array(lengths) / (sum(lengths) or 1)
    fewest = np.array(lengths) / (per_step.distance or math.inf)
    steps = np.ceil(np.maximum(shares * scenario.horizon, fewest)).astype(int)
    return [leg.lasting(max(count, 2)) for leg, count in zip(legs, steps.tolist())]


def _check_reach(scenario: Scenario, distance: float, per_step: StepLimits) -> None:
    """Raises PlanningError if a trip this long plainly does not fit into the horizon."""
    robot = scenario.robot
    arm = float(np.hypot(*robot.body[:, :2].T).max())
    if not all(set(robot.plane) <= set(place.index) for place in scenario.places):
        return
    least = distance - 2 * sum(place.widest_in(robot.plane) + arm for place in scenario.places)
    if least > per_step.distance * scenario.horizon > 0 and "goal" not in scenario.disabled:
        raise PlanningError(
            f"stops: the horizon of {scenario.horizon} steps is too short: the shortest route by "
            f"way of the stops is {distance:.3g} long and the limits allow {per_step.distance:.3g} "
            f"a step, so it needs at least {math.ceil(least / per_step.distance)} steps; raise "
            "`horizon` or the limits, or set `horizon: auto`"
        )


def direct_route(scenario: Scenario) -> Array:
    """Straight lines from the start to the goal, through the waypoints and the stops."""
    legs = legs_of(scenario, step_limits(scenario)) if scenario.via else [scenario]
    return joined([np.insert(leg.ends, 1, leg.waypoints, axis=0) for leg in legs])


def by_legs(
    scenario: Scenario, per_step: StepLimits, routes_of: Callable[[Scenario], Iterator[Array]]
) -> Iterator[Array]:
    """Whole routes, from the series of routes that `routes_of` gives for a trip with no stops.

    The first takes the first route of each leg. Each of the others differs from it on one leg.
    """
    series = [routes_of(leg) for leg in legs_of(scenario, per_step)]
    yield joined(first := [next(routes) for routes in series])
    left = dict(enumerate(series))
    while left:
        for number, routes in list(left.items()):
            if (other := next(routes, None)) is None:
                del left[number]
            else:
                yield joined([*first[:number], other, *first[number + 1 :]])


def dodging_by_legs(
    scenario: Scenario, world: World, route: Array, per_step: StepLimits
) -> Array | None:
    """As `dodging`, for a route by way of the stops. Each leg has its share of the steps."""
    if not scenario.via:
        return dodging(scenario, world, route, per_step)
    routes = split_into_legs(scenario, route)
    done = np.cumsum([0, *map(length, routes)])
    steps = np.rint(done / (done[-1] or 1) * scenario.horizon).astype(int).tolist()
    parts = [scenario.mean[None]]
    for number, (begin, end) in enumerate(itertools.pairwise(steps)):
        if end > begin:
            leg = scenario.leg_to(number, parts[-1][-1]).lasting(end - begin)
            leg = replace(leg, system=leg.system.starting(float(scenario.times[begin])))
            if (states := dodging(leg, world, routes[number], per_step)) is None:
                return None
            parts.append(states)
    return joined(parts) if len(parts) > 1 else None
