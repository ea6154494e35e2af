"""How far and how sharply the robot can move in one step."""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario


@dataclass(frozen=True)
class StepLimits:
    """What a sketch needs to know of the robot's motion, probed from its formulas."""

    distance: float  # the longest step; infinite if the limits do not bound it
    turn: float  # the largest change of heading in a step; likewise
    nonholonomic: bool  # whether it must point where it goes, like a unicycle or a car
    turn_effort: float  # the length of step that costs as much effort as a turn of one radian
    reversing: float = 1.0  # how many times as long a distance takes backwards, if it is possible


@np.errstate(all="ignore")
def step_limits(scenario: Scenario) -> StepLimits:
    """Estimate the limits by trying extreme controls in many directions, from random states."""
    limits, rng, count = scenario.limits, np.random.default_rng(0), 256
    robot = scenario.system.when(np.resize(scenario.times[:-1], count)).robot
    nx, nu, plane = len(robot.states), len(robot.controls), robot.plane
    others, trip = np.setdiff1d(range(nx), plane), np.diff(scenario.ends, axis=0)
    x = np.tile(scenario.mean, (count, 1))
    x[:, plane] += rng.uniform(size=(count, 1)) * trip
    x[:, others] += 1e6 * rng.normal(size=(count, len(others)))
    x[:, robot.angles] = rng.uniform(-np.pi, np.pi, (count, len(robot.angles)))
    x[:, others] = np.clip(x[:, others], *limits.states[:, others])

    def greatest(rows: list[int]) -> float:
        """The largest norm that one step's change in these states was found to have."""
        u, best = rng.normal(size=(count, nu)), 0.0
        for _ in range(4):  # each round pushes the controls further the way that moves these rows
            u *= min(limits.control_norm, 1e9) / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-150)
            moved, _, B, _ = robot.linear(x, np.clip(u, *limits.controls))
            if robot.stiffness and not np.isfinite(moved).all():  # the integration overflows
                return np.inf
            step = np.nan_to_num((moved - x)[:, rows])
            best = max(best, float(np.linalg.norm(step, axis=1).max()))
            u = np.nan_to_num(np.einsum("kij,ki->kj", B[:, rows], step))
        return best

    distance = greatest(plane)
    distance = distance if distance < 1e3 * (np.abs(trip).max() or 1.0) else np.inf
    if robot.heading is None:
        return StepLimits(distance, np.inf, False, 0.0)
    B = scenario.at_start.robot.linear(scenario.mean, limits.saturate(np.full(nu, 1e-3)))[2]
    per_effort = (B**2 / np.diag(scenario.control_weights[0])).sum(axis=1)
    effort = np.nan_to_num(np.sqrt(per_effort[plane].sum() / per_effort[robot.heading]), posinf=0)
    turn = greatest([robot.heading])
    extremes = limits.saturate(1e3 * rng.normal(size=(count, nu)))
    moves = (robot.expect(x, extremes)[0] - x)[:, plane] @ [1, 1j]
    ahead = np.nan_to_num(moves * np.exp(-1j * x[:, robot.heading])).real
    reversing = ahead.max() / -ahead.min() if ahead.min() < -0.01 * ahead.max() < 0 else 1.0
    turn = turn if turn < 1e3 else np.inf
    return StepLimits(
        distance, turn, _is_steered(scenario, B), effort, reversing if distance < np.inf else 1.0
    )


def _is_steered(scenario: Scenario, B: Array) -> bool:
    """Whether the robot must point where it goes. B is its Jacobian in the controls at the start.

    It must if its controls move it along one line only, or if it always moves along its heading.
    """
    robot, nu, rng = scenario.at_start.robot, B.shape[1], np.random.default_rng(0)
    singular = np.linalg.svd(np.nan_to_num(B[robot.plane]), compute_uv=False)
    if nu < 2 or singular[-1] <= 1e-2 * singular[0] > 0:
        return True
    x = scenario.mean + rng.uniform(0.5, 1, (16, len(scenario.mean)))
    x[:, robot.heading] = headings = np.arange(16.0)
    moves = (robot.expect(x, 1e-2 * rng.normal(size=(16, nu)))[0] - x)[:, robot.plane] @ [1, 1j]
    return bool((np.abs(np.sin(np.angle(moves) - headings)) < 0.2).all())
