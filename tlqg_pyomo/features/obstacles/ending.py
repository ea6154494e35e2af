"""The stop after a plan's end: a robot with momentum travels on while it brakes."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.request import Situation
from tlqg_pyomo.execution.stopping.braking import plan_braking
from tlqg_pyomo.execution.tracking import rehearse
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.features.obstacles.spec import avoidance_in
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


class Ending(NamedTuple):
    """The Controller's braking from the end of a plan, without noise."""

    path: Trajectory
    slopes: Array  # (nx, nx + nu): of its furthest state, in the plan's last state and control
    spread: Array  # (nx, nx): of the true state there
    risk: float  # what it adds to the plan's: that of its worst step, beyond that of standing still


def coasts(scenario: Scenario) -> bool:
    """Whether its stop is to be kept clear: it has rate limits, or more states than its pose."""
    robot, wanted = scenario.robot, scenario.world and avoidance_in(scenario).safe_stop
    has_speeds = len(robot.own_states) > len(robot.position) + (robot.heading is not None)
    return bool(wanted and (has_speeds or scenario.declared_limits.rated))


@functools.lru_cache(2)
def ending_of(prediction: Prediction) -> Ending | None:
    """None if the robot stops at once, or cannot stop at all, as an aeroplane cannot.

    The way to rest is taken to grow in proportion to the motion in one step at the plan's end.
    """
    scenario, path, robot = prediction.scenario, prediction.path, prediction.scenario.robot
    if not (scenario.world and coasts(scenario)):
        return None
    x, u, step = path.states[-1], path.controls[-1], round(path.times[-1] / scenario.dt)
    braking = plan_braking(scenario, now := Situation(x, path.covariances[-1], u, step), True)
    if not (braking.hold.target.exists and (steps := braking.rest_step - step)):
        return None
    if not (stop := rehearse(scenario, braking.law(scenario, step), now, steps)).finite:
        return None
    following, A, B, _ = scenario.system.when(path.times[-1]).robot.linear(x, u)
    overshoot = np.hypot(*(stop.states - x)[:, robot.plane].T).max()
    lag = min(overshoot / (np.hypot(*(following - x)[robot.plane]) or np.inf), steps)
    G, H = np.eye(len(x)) + lag * (A - np.eye(len(x))), lag * B
    spread = G @ prediction.true_spread[-1] @ G.T + H @ prediction.control[-1] @ H.T

    def risks(states: Array, covariance: Array) -> Array:
        assert scenario.world
        spreads = np.broadcast_to(covariance, stop.covariances.shape)
        met = encounters(scenario.world, robot, replace(stop, states=states), spreads)
        return np.bincount(met.step, met.risk, 1)

    standing = risks(np.broadcast_to(x, stop.states.shape), prediction.true_spread[-1])
    return Ending(
        stop, np.c_[G, H], spread, max(risks(stop.states, spread).max() - standing.max(), 0)
    )
