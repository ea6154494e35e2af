"""What follows from the start: the robot touches nothing there, and may stand within its clearance.

The belief is a Gaussian, of which a part may lie in a wall. The robot is known not to be in that
part, so the true start is drawn from the rest, and the predicted risk is conditioned on that.
"""

import functools

import numpy as np
from scipy.special import ndtr, ndtri

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.risk import FAR, encounters
from tlqg_pyomo.features.obstacles.spec import avoidance_in, risk_budget
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import smooth_root
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import Robot

_SLIGHT = 0.02  # a share of the risk budget that is not worth conditioning on
_SIGMAS = 3.0  # standard deviations, as the margin with which a start has been left behind


def touching(world: World, robot: Robot, states: Array, time: float) -> Array:
    """(count,): whether the robot touches an obstacle if it stands at each of these states."""
    standing = states[:, None].repeat(2, axis=1)
    return world.touched(robot, standing, standing.mean(axis=0), np.full(2, time))[:, 0]


def clearances(scenario: Scenario, path: Trajectory) -> Array:
    """(K,): the gap that each step of `path` must leave, apart from its margin for risk.

    That is the scenario's `clearance`, from the first state on that has both it and a margin. So a
    robot that starts nearer to an obstacle may leave.
    """
    world, robot, clearance = scenario.world, scenario.robot, avoidance_in(scenario).clearance
    if not (world and clearance):
        return np.zeros(len(path.controls))
    deviations = np.sqrt(np.abs(path.covariances[:, robot.plane, robot.plane]).max(axis=1))
    enough = (clearance + (_SIGMAS if risk_budget(scenario) else 0) * deviations).repeat(2)[:-1]
    gaps = world.gaps(robot, path.states.repeat(2, axis=0), path.times.repeat(2), enough)
    return clearance * np.logical_or.accumulate((gaps >= enough)[:-1:2])


@functools.lru_cache(2)
def narrowing(prediction: Prediction) -> Array:
    """(K + 1,): factors on the true spread, which allow for the robot's being clear at the start.

    Given its error at the start, the true state at each step is Gaussian. Its chances of crossing
    the step's lines are averaged over samples of the clear starts. The factor gives the nearest
    line alone that much risk, so it errs on the safe side.
    """
    scenario, path, spreads = prediction.scenario, prediction.path, prediction.true_spread
    world, robot, P = scenario.world, scenario.robot, path.covariances[0]
    if not (world and avoidance_in(scenario).clear_start):
        return np.ones(len(spreads))
    errors = normal_points(len(P)) @ smooth_root(P).T
    blocked = touching(world, robot, path.states[0] + errors, path.times[0])
    if not _SLIGHT * (risk_budget(scenario) or 1) < blocked.mean() < 1:
        return np.ones(len(spreads))

    met = encounters(world, robot, path, spreads)
    rows = np.flatnonzero(met.risk > ndtr(-FAR))
    t, balls = met.step[rows], robot.parts[met.part[rows]]
    normals = np.c_[np.cos(met.angle[rows]), np.sin(met.angle[rows])][:, None]
    lines = np.vecdot(met.corners[rows] + met.offsets[rows, 1:], normals).max(axis=1)
    beyond = np.vecdot(robot.centres(path.states)[t[:, None], balls], normals)  # (rows, corners)
    beyond -= (lines + met.thickness[rows])[:, None] + robot.body[balls, 2]
    jacobians = robot.placed_jacobians(robot.body, path.states)[t[:, None], balls]
    on_state = (normals[:, None] @ jacobians)[:, :, 0]
    on_start = on_state @ _memory(prediction)[t]
    variance = np.vecdot(on_state @ spreads[t], on_state) + 1e-300
    rest = np.maximum(variance - np.vecdot(on_start @ P, on_start), 1e-6 * variance)
    sigmas = (beyond[..., None] + on_start @ errors[~blocked].T) / np.sqrt(rest)[..., None]
    risks = np.bincount(t, ndtr(-sigmas.min(axis=1)).mean(axis=1), len(spreads))
    nearest = np.full(len(spreads), FAR)
    np.minimum.at(nearest, t, (beyond / np.sqrt(variance)).min(axis=1))
    ratios = nearest / np.clip(-ndtri(risks.clip(max=0.5)), 1e-9, FAR)
    return np.r_[0, np.where(nearest > 0, ratios.clip(max=1) ** 2, 1)[1:]]


def _memory(prediction: Prediction) -> Array:
    """(K + 1, nx, nx): the mean error of the true state at each step, per error at the start.

    The filter takes the error over from the estimation error, and the feedback then removes it.
    """
    path, loop = prediction.averaged
    nx = path.states.shape[1]
    unseen, seen, found = np.eye(nx), np.zeros((loop.F.shape[-1], nx)), [np.eye(nx)]
    for A, F, kept in zip(path.A, loop.F, path.covariances[1:] @ np.linalg.pinv(path.priors)):
        moved, seen = A @ unseen, F @ seen
        unseen = kept @ moved
        seen[:nx] += moved - unseen
        found.append(unseen + seen[:nx])
    return np.array(found)
