"""What the two ways of avoiding obstacles share: the judgement of a path on the true shapes."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pyomo.environ as pyo
import shapely

from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.obstacles.risk import encounters
from tlqg_pyomo.obstacles.world import Shape
from tlqg_pyomo.planning.model import read
from tlqg_pyomo.planning.verify import ranges
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.symbols import SYMBOLS
from tlqg_pyomo.system.system import Robot
from tlqg_pyomo.system.tape import Array


def ball_centre(robot: Robot, pose: Array, ball: Array, origin: Array) -> tuple[Any, Any]:
    """A ball's centre from `origin`, for a symbolic pose. Subtracting first keeps UTM's digits."""
    heading = 0.0 if robot.heading is None else pose[robot.heading]
    c, s, (forward, left) = SYMBOLS["cos"](heading), SYMBOLS["sin"](heading), ball[:2].tolist()
    x, y = pose[0] - origin[0], pose[1] - origin[1]
    return x + c * forward - s * left, y + s * forward + c * left


def switched_off(model: pyo.ConcreteModel, name: str) -> bool:
    family = model.component(name)
    return name in model.setting.scenario.disabled or (family is not None and not family.active)


class Avoidance(ABC):
    """The obstacle terms of one descent from one first guess, which may take several rounds."""

    def __init__(self, model: pyo.ConcreteModel, first: int, replanning: bool) -> None:
        self.model, self.first, self.replanning = model, first, replanning
        self.scenario = model.setting.scenario
        self.world = self.scenario.world
        self.budget = (
            None if switched_off(model, "collision_risk") else self.scenario.collision_risk
        )
        self.start = read(model.x, first, first + 1)[0]

    @abstractmethod
    def place(self, path: Trajectory) -> None:
        """Put the terms for the obstacles near `path` into the model, in place of any others."""

    @abstractmethod
    def revise(self, path: Trajectory, objective: float, valid: bool) -> tuple[bool, bool]:
        """Learn from a round's answer. Returns whether to go on from it, and whether to stop."""

    def spreads(self, path: Trajectory) -> Array:
        """Covariances of the true state under feedback. A replan has already survived its start."""
        spreads = predict(self.scenario, path).state
        spreads[0] *= not self.replanning
        return spreads

    def start_gap(self, piece: Shape, ball: int) -> float:
        robot = self.scenario.robot
        distance = piece.geometry.distance(shapely.Point(robot.centres(self.start)[ball]))
        return float(distance - piece.radius - robot.body[ball, 2])

    def collision(self, path: Trajectory) -> str:
        """Where the body touches an obstacle; empty if it is clear."""
        depth = self.world.overlaps(self.scenario.robot, path.states)
        if self.replanning and depth[0]:  # a belief that has drifted into a wall may back out of it
            inside = self.world.overlaps(self.scenario.robot, path.states[[0, 0]])[0]
            depth[0] *= not inside or depth[0] > inside + 1e-3 * self.model.setting.scales.length
        steps = np.flatnonzero(depth) + 1
        return (
            f"obstacles: the body is up to {depth.max():.3g} inside one{ranges(steps)}"
            if len(steps)
            else ""
        )

    def risk(self, path: Trajectory) -> tuple[float, str]:
        """The predicted chance of a collision, and where it is over the budget if it is."""
        if not self.budget or self.replanning:
            return 0.0, ""
        met = encounters(self.world, self.scenario.robot, path.states, self.spreads(path))
        risks = met.risk
        if (total := min(1.0, float(risks.sum()))) <= self.budget:
            return total, ""
        tight = met.step[risks >= 0.3 * risks.max()]
        x, y = path.states[met.step[risks.argmax()], :2]
        return total, (
            f"collision_risk: the budget of {self.budget:g} cannot be met; the least risk found is "
            f"{total:.2g}. It is tight near ({x:.2f}, {y:.2f}){ranges(tight)}. "
            "Raise collision_risk, or set it to null to keep only the nominal path clear"
        )


def avoidance_for(
    model: pyo.ConcreteModel, first: int = 0, replanning: bool = False
) -> Avoidance | None:
    scenario = model.setting.scenario
    if scenario.world is None or switched_off(model, "obstacles"):
        return None
    from tlqg_pyomo.planning.barrier import Barrier
    from tlqg_pyomo.planning.separation import Separation

    return (Barrier if scenario.avoidance == "barrier" else Separation)(model, first, replanning)
