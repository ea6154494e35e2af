"""Sketches: states drawn along a route, which need not obey the dynamics but are quick to rate."""

from collections.abc import Sequence

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.planning.guesses.ordering import in_order
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory, along

_STILL_LEG = 0.5  # of the mean leg's time: the least for one that changes more than the position
_BATCH = 200_000  # entries of covariances to work on at once, which bounds the memory


def sketch(
    scenario: Scenario,
    route: Array,
    per_step: StepLimits | None = None,
    backwards: Array | bool = False,
    share: Array | None = None,
) -> Array:
    """(K + 1, nx): states along `route`, from the start by way of any stops to the goal.

    `share` (K + 1,) is the fraction of the way that is done at each step; by default it is even.
    If `per_step` says that the robot must point where it goes, its heading follows the route,
    or faces the other way on the segments that are driven `backwards`. All other states go straight
    from their values at one place to those at the next.
    """
    robot, whole = scenario.robot, length(route)
    least = _STILL_LEG * whole / len(scenario.places) or 1.0
    corners = in_order(np.linalg.norm(scenario.course[1:-1, None] - route, axis=2))
    knots, times = scenario.mean[None], np.zeros(1)
    for place, a, b in zip(scenario.places, [0, *corners], [*corners, len(route) - 1]):
        first, last = knots[-1], place.nearest(knots[-1])
        poses, columns = route[a : b + 1], robot.plane
        durations = np.hypot(*np.diff(poses, axis=0).T)
        if per_step and per_step.nonholonomic and robot.heading is not None:
            ends = [first[robot.heading], *place.state[place.index == robot.heading]]
            spare = (0.9 * per_step.distance * scenario.horizon - whole) / len(scenario.places)
            reversing = np.broadcast_to(backwards, len(route) - 1)[a:b]
            poses, durations = _steered(poses, ends, reversing, per_step, spare)
            columns = [*columns, robot.heading]
        done = np.r_[0, durations.cumsum()]
        done = np.r_[done, max(done[-1], least if np.delete(last - first, columns).any() else 0)]
        states = first + np.outer(done / (done[-1] or 1), last - first)
        states[:, columns] = np.vstack([poses, poses[-1]])
        knots, times = np.vstack([knots, states]), np.r_[times, times[-1] + done]
    share = np.linspace(0, 1, scenario.horizon + 1) if share is None else share
    states = np.column_stack([np.interp(share * times[-1], times, x) for x in knots.T])
    states[0] = scenario.mean
    return states


def _steered(
    route: Array, ends: Sequence[float], backwards: Array, per_step: StepLimits, spare: float
) -> tuple[Array, Array]:
    """Poses (count, 3) along `route`, and the time from each to the next, as a distance forwards.

    The robot turns on the spot from the first heading in `ends`, and to the second if there is one.
    It takes each corner on the move. A turn takes as long as the distance that costs the same
    effort. All together take no more than the `spare` distance, unless the limits demand it.
    """
    moves = np.hypot(*np.diff(route, axis=0).T) > 1e-6 * length(route)
    route, backwards = route[np.r_[True, moves]], backwards[moves]
    legs, whole = np.diff(route, axis=0), length(route)
    headings = np.r_[ends[0], np.angle(legs @ [1, 1j]) + np.pi * backwards]
    headings = np.unwrap(np.r_[headings, headings[-1] if len(ends) < 2 else ends[1]])
    turns = np.diff(headings)  # one at each corner, the two ends included

    limited = np.isfinite(per_step.distance + per_step.turn) and per_step.turn > 0
    quickest = per_step.distance / per_step.turn if limited else 0.05 * whole
    affordable = min(spare / (np.abs(turns).sum() + 1e-9), 0.25 * whole)
    per_radian = max(quickest, min(per_step.turn_effort, affordable)) or 1.0

    # Each corner has three poses: where its turn begins, the corner itself, and where it ends.
    bend = per_radian * np.cos(turns / 2)
    bend[[0, -1]] = 0
    poses = np.c_[route.repeat(3, axis=0), np.linspace(headings[:-1], headings[1:], 3).T.ravel()]
    poses[2:-1:3, :2] += legs * np.minimum(bend[:-1] / np.hypot(*legs.T), 0.5)[:, None]
    poses[3::3, :2] -= legs * np.minimum(bend[1:] / np.hypot(*legs.T), 0.5)[:, None]
    slowness = np.r_[np.where(backwards, per_step.reversing, 1).repeat(3), 1, 1]
    moves = np.diff(poses, axis=0)
    return poses, np.hypot(np.hypot(*moves[:, :2].T) * slowness, per_radian * moves[:, 2])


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
