"""`horizon: auto`: the fewest steps that reach the goal, with room to gather information."""

import math

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.ilqr import follow
from tlqg_pyomo.planning.guesses.routing.legs import joined, legs_of
from tlqg_pyomo.planning.guesses.routing.reachability import roadmaps_of
from tlqg_pyomo.planning.guesses.routing.timing import dodging
from tlqg_pyomo.planning.guesses.routing.viewpoints import extent, viewpoints
from tlqg_pyomo.planning.guesses.sketches import sketch
from tlqg_pyomo.planning.guesses.step_limits import StepLimits, step_limits
from tlqg_pyomo.scenario.load import MOST_STEPS
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import rollout

_GROWTH = 1.15  # from one horizon that is tried to the next
_TRIES = 25  # horizons, before giving up
_ALLOWED_MISS = 0.05  # the share of the distance to the goal by which a guess may stop short


def auto_horizon(scenario: Scenario) -> int:
    """An estimate of the steps that a plan needs, which is never below `scenario.horizon`.

    It rests on first guesses alone. If it proves too short, `search.horizons` tries more.
    """
    entry, limits = scenario.source["horizon"], scenario.limits
    if not (np.isfinite([limits.control_norm, *limits.controls.flat]).any()):
        entry.fail("`auto` needs limits on the controls, or one step would do; add them, or give K")
    longest = scenario.lasting(MOST_STEPS if len(scenario.mean) < 10 else 300)
    with np.errstate(all="ignore"):
        per_step = step_limits(longest)
        legs = [leg.lasting(longest.horizon) for leg in legs_of(longest, per_step)]
        routes, tours = zip(*(_routes(leg, per_step) for leg in legs))
        shortest, tour_length = joined(routes), sum(map(max, tours, map(length, routes)))
        trip = max(length(shortest) - scenario.goal.widest_in(scenario.robot.plane), 0)
        fewest = max(2, math.ceil(trip / (per_step.distance or np.inf)))
        for _ in range(_TRIES):
            if fewest > MOST_STEPS or _reaches(scenario.lasting(fewest), shortest, per_step):
                break
            fewest = math.ceil(fewest * _GROWTH)
        else:
            raise PlanningError(
                entry.located(f"no first guess reaches the goal in {fewest} steps; give K yourself")
            )
    if fewest > MOST_STEPS:
        entry.fail(f"the goal is over {MOST_STEPS} steps away; lengthen dt, or raise the limits")
    settings = scenario.search.guesses
    # Even with no viewpoint, the way is longer than a guess that stopped short has gone.
    detour = max(tour_length / (length(shortest) or np.inf), 1 + _ALLOWED_MISS)
    room = min(settings.horizon_factor * detour, settings.most_horizon_factor)
    return min(max(math.ceil(room * fewest), scenario.horizon), MOST_STEPS)


def _routes(scenario: Scenario, per_step: StepLimits) -> tuple[Array, float]:
    """The shortest route through the waypoints, and the length of the shortest by a viewpoint."""
    box, given = extent(scenario), range(2, 2 + len(scenario.waypoints))
    stops = np.vstack([scenario.waypoints, viewpoints(scenario, box)])
    ways = roadmaps_of(scenario, per_step, box, stops)
    tours = (ways.through([0, stop, 1]) for stop in range(given.stop, len(ways.stops)))
    return ways.through([0, *given, 1]), min(map(length, tours), default=0.0)


def _reaches(scenario: Scenario, route: Array, per_step: StepLimits) -> bool:
    """Whether controls within the limits follow the route, past any stops, to the goal."""
    world, goal = scenario.obstacles, scenario.goal
    states: Array | None = sketch(scenario, route, per_step)
    if world and world.moving:
        states = dodging(scenario, world, route, per_step)
    if states is None:
        return False
    path = rollout(scenario.system, scenario.mean, scenario.covariance, follow(scenario, states))
    way = length(route) / len(scenario.places) if scenario.via else goal.distance(scenario.mean)
    stride = scenario.robot.strides(path.states).max()  # a stop may lie between two steps
    misses = [stop.distance(path.states).min() - stop.radius - stride / 2 for stop in scenario.via]
    return bool(max([goal.distance(path.states[-1]) - goal.radius, *misses]) <= _ALLOWED_MISS * way)
