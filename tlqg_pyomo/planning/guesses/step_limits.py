"""How far and how sharply the robot can move in one step."""

from dataclasses import dataclass

import numpy as np

from tlqg_pyomo.scenario.types import Scenario


@dataclass(frozen=True)
class StepLimits:
    """What a sketch needs to know of the robot's motion, probed from its formulas."""

    distance: float  # the longest step; infinite if the limits do not bound it
    turn: float  # the largest change of heading in a step; likewise
    nonholonomic: bool  # whether it must point where it goes, like a unicycle or a car
    turn_effort: float  # the length of step that costs as much effort as a turn of one radian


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
            u = 1e9 * u / (np.abs(u).max(axis=1, keepdims=True) + 1e-300)
            boxed = np.clip(u, *limits.controls)
            if np.isfinite(limits.control_norm):  # a box within the ball, or a ball within the box
                round_ = (
                    u * limits.control_norm / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-300)
                )
                boxed = (
                    boxed if np.linalg.norm(boxed, axis=1).max() <= limits.control_norm else round_
                )
            moved, _, B, _ = robot.linear(x, boxed)
            if robot.stiffness and not np.isfinite(moved).all():  # the integration overflows
                return np.inf
            step = np.nan_to_num((moved - x)[:, rows])
            best = max(best, float(np.linalg.norm(step, axis=1).max()))
            u = np.nan_to_num(np.einsum("kij,ki->kj", B[:, rows], step))
        return best

    unit = np.abs(trip).max() or 1.0
    distance = greatest(plane)
    turn = np.inf if robot.heading is None else greatest([robot.heading])
    return StepLimits(
        distance if distance < 1e3 * unit else np.inf,
        turn if turn < 1e3 else np.inf,
        _is_steered(scenario),
        _turn_effort(scenario),
    )


def _turn_effort(scenario: Scenario) -> float:
    """`StepLimits.turn_effort` at the start; 0 if the controls do not turn the robot there."""
    robot, weights = scenario.at_start.robot, np.diag(scenario.control_weights[0])
    if (
        robot.heading is None
        or not (weights > 0).all()
        or not scenario.search.guesses.turns_weighed_by_effort
    ):
        return 0.0
    B = robot.linear(scenario.mean, scenario.limits.saturate(np.full(len(weights), 1e-3)))[2]
    per_effort = (np.nan_to_num(B) ** 2 / weights).sum(axis=1)
    moving, turning = per_effort[robot.plane].sum(), per_effort[robot.heading]
    return float(np.sqrt(moving / turning)) if turning > 0 else 0.0


def _is_steered(scenario: Scenario) -> bool:
    """Whether the robot must point where it goes.

    It must if its controls move it along one line only, or if it always moves along its heading.
    """
    robot, nu = scenario.at_start.robot, len(scenario.robot.controls)
    if robot.heading is None:
        return False
    B = robot.linear(scenario.mean, scenario.limits.saturate(np.full(nu, 1e-3)))[2]
    singular = np.linalg.svd(np.nan_to_num(B[robot.plane]), compute_uv=False)
    if nu < 2 or singular[-1] <= 1e-2 * singular[0] > 0:
        return True
    rng = np.random.default_rng(0)
    x = scenario.mean + rng.uniform(0.5, 1, (16, len(scenario.mean)))
    x[:, robot.heading] = headings = np.arange(16.0)
    moves = (robot.expect(x, 1e-2 * rng.normal(size=(16, nu)))[0] - x)[:, robot.plane] @ [1, 1j]
    return bool((np.abs(np.sin(np.angle(moves) - headings)) < 0.2).all())
