"""First guesses for the optimiser, in the order in which to try them."""

import itertools
from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.planning.following import follow, inverse, sketch
from tlqg_pyomo.planning.pace import Pace, pace_of
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, along, rollout
from tlqg_pyomo.system.tape import Array


def guess_along(scenario: Scenario, reference: Array) -> Trajectory:
    """A rollout near `reference`; or the reference itself, where the rollout would hit something."""
    controls = follow(scenario, reference)
    path, world = (
        rollout(scenario.system, scenario.mean, scenario.covariance, controls),
        scenario.obstacles,
    )
    if path.finite and world:
        depth = world.overlaps(scenario.robot, path.states).max()
        if depth < max(0.9 * scenario.robot.body[:, 2].min(), 1e-10):
            return path
    elif path.finite:
        return path
    return along(scenario.system, reference, controls, scenario.covariance)


def driven(scenario: Scenario, route: Array, pace: Pace) -> Trajectory:
    """The guess along a route. A steered robot goes forwards, or backwards if that ends nearer."""
    if not pace.steered:
        return guess_along(scenario, sketch(scenario, route))
    sketches = [sketch(scenario, route, pace, backwards) for backwards in (False, True)]
    turning = [np.abs(np.diff(s[:, scenario.robot.heading])).sum() for s in sketches]
    lag = [
        np.abs(scenario.robot.expect(s[:-1], inverse(scenario, s)[0])[0] - s[1:])[:, :2].sum()
        for s in sketches
    ]
    allowance = 0.1 * np.abs(np.diff(route, axis=0)).sum()
    backwards = lag[1] < lag[0] - allowance or (
        lag[1] < lag[0] + allowance and turning[1] < turning[0] - 1
    )
    return guess_along(scenario, sketches[int(backwards)])


def _candidates(scenario: Scenario) -> Iterator[Trajectory]:
    start, end = scenario.ends
    if scenario.obstacles:
        from tlqg_pyomo.planning.routes import routes_among

        pace, rng = pace_of(scenario), np.random.default_rng(0)
        routes = routes_among(scenario.obstacles, scenario, pace)
        yield from (driven(scenario, route, pace) for route in routes)
        for route in itertools.cycle(routes):  # further starts dawdle and hurry in other places
            even = sketch(scenario, route, pace if pace.steered else None)
            times = np.r_[0, np.cumsum(rng.uniform(0.3, 1.7, 4).repeat(len(even))[::4][1:])]
            yield guess_along(scenario, resampled(even, times / times[-1]))
        return

    direct = np.vstack([start, scenario.waypoints, end])
    line = sketch(scenario, direct)
    controls, exact = inverse(scenario, line)
    if not exact:
        yield driven(scenario, direct, pace_of(scenario))
    yield along(scenario.system, line, controls, scenario.covariance)

    from tlqg_pyomo.planning.routes import open_routes

    pace = pace_of(scenario)
    yield from (driven(scenario, route, pace) for route in open_routes(scenario, pace))


def resampled(states: Array, shares: Array) -> Array:
    """The states at `shares` of the way, from 0 to 1, in time."""
    times = np.linspace(0, 1, len(states))
    return np.column_stack([np.interp(shares, times, column) for column in states.T])


def first_guesses(scenario: Scenario) -> Iterator[Trajectory]:
    """Guesses without end, leaving out any on which a formula is undefined, as on a landmark."""
    misses = 0
    for guess in _candidates(scenario):
        if guess.finite:
            misses = 0
            yield guess
        elif (misses := misses + 1) == 20:
            raise PlanningError(
                "the robot's or the sensors' formulas are undefined, or a reading has no noise, "
                "somewhere on every first guess; give `waypoints` or `limits` that avoid such places"
            )
