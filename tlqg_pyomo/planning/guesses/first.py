"""First guesses for the optimiser, in the order in which to try them."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.planning.guesses.cross_entropy import cross_entropy
from tlqg_pyomo.planning.guesses.ilqr import follow
from tlqg_pyomo.planning.guesses.room import round_corners
from tlqg_pyomo.planning.guesses.routes import open_routes, routes_among
from tlqg_pyomo.planning.guesses.sketches import controls_for, obeys_dynamics, sketch
from tlqg_pyomo.planning.guesses.speed_profile import timed, uneven
from tlqg_pyomo.planning.guesses.step_limits import StepLimits, step_limits
from tlqg_pyomo.planning.guesses.timing import dodging
from tlqg_pyomo.planning.undefined import REMEDY, undefined_on
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.rollout import Trajectory, along, rollout
from tlqg_pyomo.system.tape import Array

_MISSES = 20  # undefined guesses in a row, after which the formulas are at fault


def guess_along(scenario: Scenario, reference: Array) -> Trajectory:
    """A rollout near `reference`; or the reference itself, if the rollout would hit something."""
    controls = follow(scenario, reference)
    path = rollout(scenario.system, scenario.mean, scenario.covariance, controls)
    world = scenario.obstacles
    if path.finite and world:
        depth = world.overlaps(scenario.robot, path.states, path.times).max()
        if depth < max(0.9 * scenario.robot.body[:, 2].min(), 1e-10):
            return path
    elif path.finite:
        return path
    return along(scenario.system, reference, controls, scenario.covariance)


def _backwards(scenario: Scenario, route: Array, per_step: StepLimits) -> bool:
    """Whether a steered robot does better in reverse: it keeps up better, or has less to turn."""
    if not (per_step.nonholonomic and scenario.search.guesses.may_reverse):
        return False
    turning, lag = [], []
    for backwards in (False, True):
        states = sketch(scenario, route, per_step, backwards)
        moved = scenario.throughout.robot.expect(states[:-1], controls_for(scenario, states))[0]
        turning.append(np.abs(np.diff(states[:, scenario.robot.heading])).sum())
        lag.append(np.abs(moved - states[1:])[:, scenario.robot.plane].sum())
    allowance = 0.1 * np.abs(np.diff(route, axis=0)).sum()
    return lag[1] < lag[0] - allowance or (
        lag[1] < lag[0] + allowance and turning[1] < turning[0] - 1
    )


def _driven(scenario: Scenario, route: Array, per_step: StepLimits) -> Trajectory:
    """The guess that drives along `route`, lingering where sensing is good."""
    (states,) = timed(scenario, [route], per_step, _backwards(scenario, route, per_step))
    if scenario.obstacles and scenario.search.guesses.steps_on_corners:
        states = round_corners(scenario, scenario.obstacles, route, states)
    return guess_along(scenario, states)


def _candidates(scenario: Scenario) -> Iterator[Trajectory]:
    if scenario.obstacles:
        per_step, rng = step_limits(scenario), np.random.default_rng(0)
        to_dodge, to_drive, to_vary = itertools.tee(
            routes_among(scenario.obstacles, scenario, per_step), 3
        )
        if scenario.obstacles.moving:
            timings = (dodging(scenario, scenario.obstacles, r, per_step) for r in to_dodge)
            yield from (guess_along(scenario, states) for states in timings if states is not None)
        yield from (_driven(scenario, route, per_step) for route in to_drive)
        yield from (
            guess_along(scenario, uneven(scenario, r, per_step, rng))
            for r in itertools.cycle(to_vary)
        )

    direct = np.insert(scenario.ends, 1, scenario.waypoints, axis=0)
    line = sketch(scenario, direct)
    controls = controls_for(scenario, line)
    if not obeys_dynamics(scenario, line, controls):
        yield _driven(scenario, direct, step_limits(scenario))
        if (sampled := cross_entropy(scenario)) is not None:
            yield rollout(scenario.system, scenario.mean, scenario.covariance, sampled)
    yield along(scenario.system, line, controls, scenario.covariance)

    per_step = step_limits(scenario)
    yield from (_driven(scenario, route, per_step) for route in open_routes(scenario, per_step))


def first_guesses(scenario: Scenario) -> Iterator[Trajectory]:
    """Guesses without end, leaving out any on which a formula is undefined, as on a landmark."""
    misses: list[Trajectory] = []
    candidates = _candidates(scenario)
    while True:
        with np.errstate(all="ignore"), one_thread(len(scenario.mean)):
            guess = next(candidates)
        misses = [] if guess.finite else [*misses, guess]
        if guess.finite:
            yield guess
        elif len(misses) == _MISSES:
            raise PlanningError(
                f"no plan: {undefined_on(scenario, misses[0])}. Every first guess meets such a "
                f"place; {REMEDY}"
            )


def curious_guess(scenario: Scenario) -> Trajectory:
    """The first guess of a robot that cares far more for knowing its position than for effort."""
    plain, plane = next(first_guesses(scenario)), scenario.robot.plane
    unsure = plain.covariances[1:, plane, plane].sum() or 1.0
    weights = scenario.uncertainty_weights.copy()
    weights[:, plane, plane] += (
        scenario.search.guesses.curiosity
        * scenario.cost(plain.covariances, plain.controls)
        / unsure
    )
    return next(first_guesses(replace(scenario, uncertainty_weights=weights)))
