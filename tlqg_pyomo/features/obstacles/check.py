"""Whether the body keeps clear of the obstacles."""

from collections.abc import Iterator

import numpy as np

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.ending import coasts, ending_of
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.features.obstacles.spec import avoidance_in, risk_budget
from tlqg_pyomo.features.obstacles.start import narrowing, touching
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import smooth_root

_SIGMAS = 3.0  # standard deviations of the true position, as the margin from obstacles


class ClearOfObstacles(Requirement):
    is_risk, by_step = True, False

    def violation(self, paths: Paths) -> Array:
        """The body's depth in an obstacle on the move to each step.

        Of several paths it gives only 1 for a contact, since their depths would take long.
        """
        world, robot, found = self.scenario.world, self.scenario.robot, paths.unbroken()
        states, times = paths.states, self.scenario.dt * paths.steps
        assert world
        if len(times) == 1:  # a run that ended where it began
            found[:, 0] = [world.overlaps(robot, one[[0, 0]], times[[0, 0]])[0] for one in states]
        elif paths.spreads is not None:
            found[:, 1:] = [self._within_margin(one, times, paths.spreads) for one in states]
        elif len(states) == 1:
            found[0, 1:] = world.overlaps(robot, states[0], times)
        else:
            plan = paths.prediction
            middle = plan.path.states if plan else np.median(np.nan_to_num(states), axis=0)
            found[:, 1:] = world.touched(robot, states, middle, times)
        return np.where(np.isfinite(states).all(axis=-1), found, np.nan)

    def _within_margin(self, states: Array, times: Array, spreads: Array) -> Array:
        """(T,): how far the body comes within its margin from the obstacles."""
        world, robot = self.scenario.world, self.scenario.robot
        assert world
        variances = np.abs(spreads.diagonal(axis1=1, axis2=2))
        sigma = np.sqrt(variances[:, robot.plane].max(axis=1))
        sigma += robot.arm * np.sqrt(variances[:, robot.heading or 0])
        margins = _SIGMAS * np.maximum(sigma[:-1], sigma[1:])
        reach = np.full(len(margins), margins.max())
        return margins - np.minimum(world.gaps(robot, states, times, reach), reach)

    def failure_cause(self, paths: Paths) -> str:
        if len(paths.states) > 1:
            return ""
        return "the body is inside an obstacle there; move the obstacle, or plan a way round it"

    def due(self, end: int) -> int:
        """The stop is clear from the plan's end, and may not be from an earlier step."""
        return end if coasts(self.scenario) else 0

    def chance(self, prediction: Prediction) -> float:
        return 1 - prediction.collision_risk


def requirements(scenario: Scenario) -> Iterator[Requirement]:
    if scenario.obstacles:
        yield ClearOfObstacles(scenario, "obstacles")
    if budget := risk_budget(scenario):
        yield ClearOfObstacles(scenario, "collision_risk", 1 - budget)


def ruled_out(scenario: Scenario, starts: Array) -> Array:
    """(count,): which of these true states (count, nx) the robot is known not to start at."""
    if not ((world := scenario.true_world) and avoidance_in(scenario).clear_start):
        return np.zeros(len(starts), bool)
    return touching(world, scenario.robot, starts, scenario.system.start)


def least_gap(scenario: Scenario) -> float:
    """What a route must leave between the body and the obstacles, whatever the risk."""
    return avoidance_in(scenario).clearance


def in_effect(scenario: Scenario) -> dict[str, Json]:
    """What these keys come to. Two scenarios that agree in this ask the same of a plan."""
    errors = normal_points(len(scenario.mean)) @ smooth_root(scenario.covariance).T
    return {
        "clearance": avoidance_in(scenario).clearance,
        "clear_start": bool(ruled_out(scenario, scenario.mean + errors).any()),
        "safe_stop": coasts(scenario),
    }


def depends_on_time(scenario: Scenario, step: int) -> bool:
    return bool(scenario.world and scenario.world.moving)


def _collision_risk(prediction: Prediction) -> float:
    """The chance of touching an obstacle before the robot is at rest; 0 without obstacles."""
    scenario, ending = prediction.scenario, ending_of(prediction)
    if scenario.world is None:
        return 0.0
    spreads = prediction.true_spread * narrowing(prediction)[:, None, None]
    met = encounters(scenario.world, scenario.robot, prediction.path, spreads)
    return min(1.0, float(met.risk.sum()) + (ending.risk if ending else 0))


PREDICTIONS = {"collision_risk": _collision_risk}
