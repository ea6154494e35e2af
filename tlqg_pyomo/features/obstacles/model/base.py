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
from tlqg_pyomo.features.obstacles.ending import ending_of
from tlqg_pyomo.features.obstacles.risk import Encounters, encounters
from tlqg_pyomo.features.obstacles.spec import avoidance_in, risk_budget
from tlqg_pyomo.features.obstacles.start import clearances, narrowing
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.part import Margin
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.system.algebra import convex_part
from tlqg_pyomo.system.rollout import Trajectory

_CLOSE_ENOUGH = 1e-3  # the share of the clearance that a solver's tolerance may take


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

        It is zero at every step if there is no risk budget.
        """
        if not self.budget:
            return np.zeros(path.covariances.shape)
        spreads = self.problem.predict(path).true_spread + self.widening.spread
        return spreads * self.shares(path)[:, None, None]

    def shares(self, path: Trajectory) -> Array:
        """(K + 1,): how much of the spread counts, given that the robot has survived its start."""
        shares = (
            narrowing(self.problem.predict(path))
            if self.stage.thorough
            else np.ones(len(path.states))
        )
        return np.r_[shares[0] * (not self.stage.replanning), shares[1:]]

    def clearances(self, path: Trajectory) -> Array:
        """(K,): the gap that each step must leave, apart from its margin."""
        return clearances(self.problem.scenario, path)

    def encounters(self, path: Trajectory) -> Encounters:
        """The pieces near `path`, each with the chance that the true robot comes too near it."""
        return encounters(
            self.world, self.robot, path, self.spreads(path), 0, self.clearances(path)
        )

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
        spreads = (predicted + beyond) * self.shares(path)[:, None, None]
        risk = encounters(
            self.world, self.robot, path, spreads, 0, self.clearances(path)
        ).risk.sum()
        too_many = rate.failures / max(aimed_failures(rate.allowed, rate.runs), 0.5)
        factor = rate.allowed / max(risk, 1e-12) * max(too_many, 1.1) ** (1 + 2 * more)
        return Widening(max(factor, before.factor if before else 1.0), beyond)

    def poses(self, t: int) -> list[Member]:
        """The model's state variables at step `t` - 1 and then at step `t`, as one list."""
        return [*self.problem.x.members(t - 1), *self.problem.x.members(t)]

    def depths(self, path: Trajectory) -> Array:
        """(K,): how deep the body is in an obstacle on each step of `path`; 0 where it is clear.

        For a path that touches nothing, it is below 0 by what a step lacks of its clearance.

        A replan may start from a belief that has drifted into a wall. Its first step then counts as
        clear, provided that it goes no deeper.
        """
        depth = self.world.overlaps(self.robot, path.states, path.times)
        if self.stage.replanning and depth[0]:
            inside = self.world.overlaps(self.robot, path.states[[0, 0]], path.times[[0, 0]])[0]
            depth[0] *= not inside or depth[0] > inside + 1e-3 * self.scales.length
        if (wanted := self.clearances(path)).any() and self.stage.thorough and not depth.any():
            gaps = self.world.gaps(self.robot, path.states, path.times, wanted)
            return np.minimum(gaps - (1 - _CLOSE_ENOUGH) * wanted, 0)
        return depth

    def collision(self, depths: Array) -> str:
        """A message that says where `depths` (K,) shows a collision; empty if there is none."""
        if not len(steps := np.flatnonzero(depths) + 1):
            return ""
        if depths.max() <= 0:
            return f"clearance: missed by up to {-depths.min():.3g}{ranges(steps)}; lower it"
        return f"obstacles: the body is up to {depths.max():.3g} inside one{ranges(steps)}"

    def risk(self, path: Trajectory) -> tuple[float, str]:
        """The predicted chance of a collision on `path`, and a message if that is over budget.

        A replan cannot change the risk of its first step, so that is left out. A solve that is not
        `thorough` may exceed the budget rather than fail, so for it this returns 0 and no message.
        """
        if not (self.budget and self.stage.thorough):
            return 0.0, ""
        met = self.encounters(path)
        ending = ending_of(self.problem.predict(path))
        steps = np.r_[met.step, len(path.controls)]
        risks = np.r_[met.risk * (met.step > self.stage.replanning), ending.risk if ending else 0]
        if (total := min(1.0, float(risks.sum()))) <= self.budget:
            return total, ""
        widened = self.name in self.stage.widening
        if widened and self.problem.predict(path).collision_risk <= self.budget:
            return total, ""  # only the widening is out of reach, and the next validation decides
        tight = steps[risks >= 0.3 * risks.max()]
        x, y = path.states[steps[risks.argmax()], self.robot.plane]
        clearance = avoidance_in(self.problem.scenario).clearance
        remedy = f"Lower clearance from {clearance:g}, raise" if clearance else "Raise"
        return total, (
            f"collision_risk: the budget of {self.budget:g} cannot be met; the least risk found is "
            f"{total:.2g}. It is tight near ({x:.2f}, {y:.2f}){ranges(tight)}. "
            f"{remedy} collision_risk, or set it to null to keep only the nominal path clear"
        )
