"""What separating lines and the barrier share: checking a path against the true obstacles.

The robot's body is a set of discs, called balls. Each is a row (forward, left, radius) of
`robot.body`, placed relative to the robot's pose. A footprint's corners are balls of no radius,
which `robot.parts` groups into convex polygons.
"""

from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ranges
from tlqg_pyomo.execution.rates import aimed_failures
from tlqg_pyomo.execution.requirement import Requirement
from tlqg_pyomo.execution.validation import Validation
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.obstacles.risk import Encounters, encounters
from tlqg_pyomo.features.obstacles.spec import risk_budget
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.part import Margin
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.system.algebra import convex_part
from tlqg_pyomo.system.rollout import Trajectory


class Widening(NamedTuple):
    """What a solve allows for, after a plan has collided too often in its validation."""

    factor: float = 1.0  # by which the predicted risk is to stay below the budget
    spread: Term = 0.0  # (K + 1, nx, nx): how much wider than predicted the runs were spread


class Avoidance(Margin):
    """The body keeps clear of the obstacles, within the budget for the risk of touching one."""

    judges_itself, slow_if_variable, validated_as = True, True, "collision_risk"
    price = 10.0  # so a diagnosis blames the goal before an obstacle

    def __init__(self, problem: Problem, component_name: str) -> None:
        super().__init__(problem, "obstacles", component_name)
        self.robot, self.scales = problem.scenario.robot, problem.scales
        self.settings = problem.scenario.search

    @property
    def world(self) -> World:
        assert self.problem.scenario.world
        return self.problem.scenario.world

    @property
    def budget(self) -> float | None:
        """The largest allowed chance of a collision. None if only the nominal path must clear."""
        return risk_budget(self.problem.scenario)

    def spreads(self, path: Trajectory) -> Array:
        """(K + 1, nx, nx): the covariance of the true state about `path`, under LQR feedback.

        It is zero where no margin is wanted: at every step if there is no risk budget, and at the
        start of a replan, which the robot has already survived.
        """
        if not self.budget:
            return np.zeros(path.covariances.shape)
        spreads = self.problem.predict(path).true_spread + self.widening.spread
        spreads[0] *= not self.stage.replanning
        return spreads

    def encounters(self, path: Trajectory) -> Encounters:
        """The obstacle pieces near `path`, each with the chance that the true robot touches it."""
        return encounters(self.world, self.robot, path, self.spreads(path))

    @property
    def widening(self) -> Widening:
        return self.stage.widening.get(self.name, Widening())

    def widened(self, runs: Validation, failed: Requirement, before: Term, more: float) -> Widening:
        """Count on the spread that the runs had, and cut the risk by as much as it was too high."""
        rate, path = runs.rate(failed), runs.plan.path
        predicted = self.problem.predict(path).true_spread
        apart = np.nan_to_num(runs.paths.states - path.states).swapaxes(0, 1)
        size = np.sqrt(np.square(apart).mean(axis=1, keepdims=True)) + 1e-150
        beyond = convex_part((apart.mT @ apart / rate.runs - predicted) / size / size.mT)
        beyond *= size * size.mT
        risk = encounters(self.world, self.robot, path, predicted + beyond).risk.sum()
        too_many = rate.failures / max(aimed_failures(rate.allowed, rate.runs), 0.5)
        factor = rate.allowed / max(risk, 1e-12) * max(too_many, 1.1) ** (1 + 2 * more)
        return Widening(max(factor, before.factor if before else 1.0), beyond)

    def poses(self, t: int) -> list[Member]:
        """The model's state variables at step `t` - 1 and then at step `t`, as one list."""
        return [*self.problem.x.members(t - 1), *self.problem.x.members(t)]

    def depths(self, path: Trajectory) -> Array:
        """(K,): how deep the body is in an obstacle on each step of `path`; 0 where it is clear.

        A replan may start from a belief that has drifted into a wall. Its first step then counts as
        clear, provided that it goes no deeper.
        """
        depth = self.world.overlaps(self.robot, path.states, path.times)
        if self.stage.replanning and depth[0]:
            inside = self.world.overlaps(self.robot, path.states[[0, 0]], path.times[[0, 0]])[0]
            depth[0] *= not inside or depth[0] > inside + 1e-3 * self.scales.length
        return depth

    def collision(self, depths: Array) -> str:
        """A message that says where `depths` (K,) shows a collision; empty if there is none."""
        if not len(steps := np.flatnonzero(depths) + 1):
            return ""
        return f"obstacles: the body is up to {depths.max():.3g} inside one{ranges(steps)}"

    def risk(self, path: Trajectory) -> tuple[float, str]:
        """The predicted chance of a collision on `path`, and a message if that is over budget.

        A replan cannot change the risk of its first step, so that is left out. A solve that is not
        `thorough` may exceed the budget rather than fail, so for it this returns 0 and no message.
        """
        if not (self.budget and self.stage.thorough):
            return 0.0, ""
        met = self.encounters(path)
        risks = met.risk * (met.step > self.stage.replanning)
        if (total := min(1.0, float(risks.sum()))) <= self.budget:
            return total, ""
        widened = self.name in self.stage.widening
        if widened and self.problem.predict(path).collision_risk <= self.budget:
            return total, ""  # only the widening is out of reach, and the next validation decides
        tight = met.step[risks >= 0.3 * risks.max()]
        x, y = path.states[met.step[risks.argmax()], self.robot.plane]
        return total, (
            f"collision_risk: the budget of {self.budget:g} cannot be met; the least risk found is "
            f"{total:.2g}. It is tight near ({x:.2f}, {y:.2f}){ranges(tight)}. "
            "Raise collision_risk, or set it to null to keep only the nominal path clear"
        )
