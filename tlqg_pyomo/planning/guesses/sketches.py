"""Sketches: states drawn along a route, which need not obey the dynamics but are quick to rate."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.ordering import in_order
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import wrap
from tlqg_pyomo.system.rollout import Trajectory, along

_STILL_LEG = 0.5  # of the mean leg's time: the least for one that changes more than the position
_BATCH = 200_000  # entries of covariances to work on at once, which bounds the memory


def sketch(
    scenario: Scenario,
    route: Array,
    per_step: StepLimits | None = None,
    backwards: bool = False,
    share: Array | None = None,
) -> Array:
    """(K + 1, nx): states along `route`, from the start by way of any stops to the goal.

    `share` (K + 1,) is the fraction of the way that is done at each step; by default it is even.
    If `per_step` says that the robot must point where it goes, its heading follows the route. All
    other states go straight from their values at the start to those at the goal.
    """
    share = np.linspace(0, 1, scenario.horizon + 1) if share is None else share
    if not scenario.via:
        return _one_leg(scenario, route, per_step, backwards, share)[0]
    legs, durations, state = [], [], scenario.mean
    for number, part in enumerate(split_into_legs(scenario, route)):
        steps = math.ceil(scenario.horizon * length(part) / (length(route) or 1))
        leg = scenario.leg_to(number, state).lasting(max(steps, 1))
        states, duration = _one_leg(leg, part, per_step, backwards, np.linspace(0, 1, len(share)))
        legs.append(states)
        durations.append(duration)
        state = states[-1]
    # A leg that changes other states than the position needs time too, however short its route is.
    robot, least = scenario.robot, _STILL_LEG * np.mean(durations) or 1.0
    steered = [robot.heading] if per_step and per_step.nonholonomic else []
    for number, states in enumerate(legs):
        changed = set(np.flatnonzero(states[0] != states[-1]).tolist()) - set(robot.plane)
        if changed - set(steered if durations[number] else ()):
            durations[number] = max(durations[number], least)
    ends = np.cumsum([0, *durations])
    times = np.concatenate([np.linspace(a, b, len(share)) for a, b in itertools.pairwise(ends)])
    states = np.column_stack([np.interp(share * ends[-1], times, x) for x in np.vstack(legs).T])
    states[0] = scenario.mean
    return states


def split_into_legs(scenario: Scenario, route: Array) -> list[Array]:
    """The route of each leg. They meet at the corners of `route` that are nearest to the stops."""
    corners = in_order(np.linalg.norm(scenario.course[1:-1, None] - route, axis=2))
    return [route[a : b + 1] for a, b in itertools.pairwise([0, *corners, len(route) - 1])]


def _one_leg(
    scenario: Scenario, route: Array, per_step: StepLimits | None, backwards: bool, share: Array
) -> tuple[Array, float]:
    """`sketch` for a trip with no stops, and how long that takes, measured as a distance."""
    start, heading = scenario.mean, scenario.robot.heading
    states = start + share[:, None] * (scenario.goal.nearest(start) - start)
    route = route[np.r_[True, np.diff(route, axis=0).any(axis=1)]]
    knots, columns = route, scenario.robot.plane
    durations = np.linalg.norm(np.diff(route, axis=0), axis=1)
    if per_step and per_step.nonholonomic and heading is not None and len(durations):
        last = states[-1, heading] if heading in scenario.goal.index else None
        knots, durations = _steered(scenario, route, per_step, backwards, last)
        columns = [*columns, heading]
    times = np.r_[0, np.cumsum(durations)]
    for column, values in zip(columns, knots.T):
        states[:, column] = np.interp(share * times[-1], times, values)
    states[0] = start
    return states, float(times[-1])


def _steered(
    scenario: Scenario, route: Array, per_step: StepLimits, backwards: bool, last: float | None
) -> tuple[Array, Array]:
    """Poses (count, 3) along `route`, and the relative time (count - 1,) from each to the next.

    The robot turns on the spot at the start, and at the end if there is a `last` heading. It takes
    each corner on the move. Time is measured as distance: a turn of one radian takes as long as
    driving `per_radian`. That is the distance which costs the same control effort, but no more than
    the horizon can spare, and no less than the limit on the turning rate demands.
    """
    first, legs = scenario.mean[scenario.robot.heading], np.diff(route, axis=0)
    lengths = np.linalg.norm(legs, axis=1)
    bearings = np.arctan2(legs[:, 1], legs[:, 0]) + np.pi * backwards
    turns = wrap(np.diff(np.r_[first, bearings, bearings[-1] if last is None else last]))
    headings = first + np.r_[0, np.cumsum(turns)]

    limited = np.isfinite(per_step.distance + per_step.turn) and per_step.turn > 0
    quickest = per_step.distance / per_step.turn if limited else 0.05 * lengths.sum()
    spare = 0.9 * per_step.distance * scenario.horizon - lengths.sum()
    affordable = min(spare / (np.abs(turns).sum() + 1e-9), 0.25 * lengths.sum())
    per_radian = max(quickest, min(per_step.turn_effort, affordable))

    # Each leg has three poses: at its beginning, where one turn ends, and where the next begins.
    bend = scenario.search.guesses.turning_distance * per_radian * np.cos(turns / 2)
    bend[[0, -1]] = 0
    after, before = np.minimum(bend[:-1] / lengths, 0.5), np.minimum(bend[1:] / lengths, 0.5)
    shares = np.c_[np.zeros(len(legs)), after, 1 - before]
    places = (route[:-1, None] + shares[..., None] * legs[:, None]).reshape(-1, 2)
    facing = np.repeat(headings[1:-1], 3)
    facing[::3] -= turns[:-1] / 2
    facing[0] = first
    poses = np.c_[np.vstack([places, route[-1]]), np.r_[facing, headings[-1]]]
    changes = np.diff(poses, axis=0) * [1, 1, per_radian]
    return poses, np.linalg.norm(changes, axis=1)


def tracking_weights(scenario: Scenario, reference: Array) -> Array:
    """(K, nx): the weight on each state's squared distance from a sketch, at steps 1 to K.

    It is 0 for the states of which the sketch knows nothing, such as speeds.
    """
    robot, index = scenario.robot, scenario.goal.index
    size = np.ptp(reference, axis=0)
    size[robot.plane] = max(size[robot.plane].max(), scenario.goal.radius) or 1.0
    size[robot.angles] = 2 * np.pi
    size = np.where(size > 0, size, size[robot.plane[0]] / (scenario.dt * scenario.horizon))
    weights = np.zeros((scenario.horizon, len(size)))
    weights[:, robot.plane + ([] if robot.heading is None else [robot.heading])] = 1
    named = np.concatenate([place.index for place in scenario.places])
    weights[:, named] = np.where(np.ptp(reference, axis=0)[named] > 0, 1, weights[:, named])
    weights[-1, index] = 20
    return weights / size**2


def controls_for(scenario: Scenario, states: Array, rounds: int = 1) -> Array:
    """(..., K, nu): controls within the limits that best take each state to the next.

    `states` is one sketch (K + 1, nx) or a stack of them. Each round is a Gauss-Newton step.
    """
    robot, here, there = scenario.throughout.robot, states[..., :-1, :], states[..., 1:, :]
    weights = [tracking_weights(scenario, one)[0] for one in states.reshape(-1, *states.shape[-2:])]
    root = np.sqrt(weights).reshape(*states.shape[:-2], 1, -1)
    controls = np.zeros((*here.shape[:-1], len(robot.controls)))
    for _ in range(rounds):
        moved, _, B, _ = map(np.nan_to_num, robot.linear(here, controls))
        step = np.linalg.pinv(root[..., None] * B, 1e-8) @ (root * (there - moved))[..., None]
        controls = scenario.limits.saturate(controls + step[..., 0])
    return controls


def obeys_dynamics(scenario: Scenario, states: Array, controls: Array) -> bool:
    """Whether the controls (K, nu) take each of the states (K + 1, nx) to the next."""
    missed = np.abs(scenario.throughout.robot.expect(states[:-1], controls)[0] - states[1:])
    return bool((missed <= 1e-6 * np.ptp(states, axis=0) + 1e-14 * abs(states[1:]) + 1e-12).all())


def beliefs_along(scenario: Scenario, sketches: Sequence[Array]) -> list[Trajectory]:
    """Each sketch with its controls, and the Kalman filter's covariances along it.

    The sketches are filtered together, so many take little longer than one.
    """
    paths: list[Trajectory] = []
    size = _BATCH // (scenario.horizon * scenario.covariance.size) + 1
    for first in range(0, len(sketches), size):
        deadline.check("looking for routes")
        states = np.array(sketches[first : first + size])
        batch = along(scenario.system, states, controls_for(scenario, states), scenario.covariance)
        paths += [batch[i] for i in range(len(states))]
    return paths
