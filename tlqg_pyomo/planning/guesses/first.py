"""First guesses for the optimiser, in the order in which to try them."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.planning.guesses.ilqr import follow
from tlqg_pyomo.planning.guesses.routing.directions import directions
from tlqg_pyomo.planning.guesses.routing.legs import whole_routes
from tlqg_pyomo.planning.guesses.routing.timing import dodging
from tlqg_pyomo.planning.guesses.speed_profile import timed, uneven
from tlqg_pyomo.planning.guesses.step_limits import step_limits
from tlqg_pyomo.planning.verification.undefined import REMEDY, undefined_on
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.rollout import Trajectory, along, rollout

_MOST_UNDEFINED = 20  # guesses in a row; after so many, the user's formulas are blamed


def guess_along(scenario: Scenario, reference: Array) -> Trajectory:
    """The rollout of controls that follow the states `reference` (K + 1, nx).

    If that rollout sinks deep into an obstacle, or meets an undefined formula, the guess keeps the
    states of `reference`. The optimiser closes a gap in the dynamics more easily than a collision.
    """
    controls = follow(scenario, reference)
    path = rollout(scenario.system, scenario.mean, scenario.covariance, controls)
    if path.finite and (world := scenario.obstacles):
        depth = world.overlaps(scenario.robot, path.states, path.times).max()
    else:
        depth = 0.0 if path.finite else np.inf
    if depth < max(0.9 * scenario.robot.graze, 1e-10):
        return path
    return along(scenario.system, reference, controls, scenario.covariance)


def _sketches(scenario: Scenario) -> Iterator[Array]:
    """An endless series of sketches.

    First come the routes timed to dodge the moving obstacles, if there are any. Then come the same
    routes timed for good sensing, each in its best driving direction, and then in its second best.
    Last they come again and again at random speeds.
    """
    per_step, world, rng = step_limits(scenario), scenario.obstacles, np.random.default_rng(0)
    to_dodge, to_drive, to_vary = itertools.tee(whole_routes(scenario, per_step), 3)
    if world and world.moving:
        timings = (dodging(scenario, world, route, per_step) for route in to_dodge)
        yield from (states for states in timings if states is not None)
    second_best = []
    for route in to_drive:
        best, *others = directions(scenario, route, per_step)
        second_best += others[:1]
        yield from timed(scenario, [best.route], per_step, best.backwards)
    for other in second_best:
        yield from timed(scenario, [other.route], per_step, other.backwards)
    for route in itertools.cycle(to_vary):
        yield uneven(scenario, route, per_step, rng)


def first_guesses(scenario: Scenario) -> Iterator[Trajectory]:
    """An endless series of guesses, the most promising first. Each is made only when asked for.

    A guess on which a formula is undefined, such as a bearing taken on its landmark, is left out.
    Raises PlanningError if that happens many times in a row, or if there is plainly no route.
    """
    misses: list[Trajectory] = []
    sketches = _sketches(scenario)
    while True:
        with np.errstate(all="ignore"), one_thread(len(scenario.mean)):
            guess = guess_along(scenario, next(sketches))
        misses = [] if guess.finite else [*misses, guess]
        if guess.finite:
            yield guess
        elif len(misses) == _MOST_UNDEFINED:
            raise PlanningError(
                f"no plan: {undefined_on(scenario, misses[0])}. Every first guess meets such a "
                f"place; {REMEDY}"
            )


def curious_guess(scenario: Scenario) -> Trajectory:
    """The first guess that results when the position's variance is given a far greater weight.

    It detours to sense even where the scenario's own cost would not pay for that. So it is the
    guess to try when a gap or a probability can only be met with a smaller covariance.
    """
    plain, plane = next(first_guesses(scenario)), scenario.robot.plane
    variance = plain.covariances[1:, plane, plane].sum() or 1.0
    cost = scenario.cost(plain.covariances, plain.controls)
    weights = scenario.uncertainty_weights.copy()
    weights[:, plane, plane] += scenario.search.guesses.curiosity * cost / variance
    return next(first_guesses(replace(scenario, uncertainty_weights=weights)))
