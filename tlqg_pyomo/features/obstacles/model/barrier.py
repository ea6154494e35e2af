"""The paper's obstacle barrier: a cost that is high on an ellipse round each inflated obstacle.

The barrier Phi is a bump over the ellipse, weighted by M1, plus inverse squared distances to points
along its two axes (the poles), weighted by M2. Its integral along the path joins the objective.
"""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.symbols import SYMBOLS, record, unknowns
from tlqg_pyomo.expressions.tape import Array, Tape, Term
from tlqg_pyomo.features.obstacles.ellipses import Ellipse, inflated_ellipse
from tlqg_pyomo.features.obstacles.model.base import Avoidance
from tlqg_pyomo.features.obstacles.risk import ball_spreads
from tlqg_pyomo.features.obstacles.spec import avoidance_in
from tlqg_pyomo.geometry.world import Shape, World
from tlqg_pyomo.model.algebra.terms import ExpressionWriter, SharedTerms
from tlqg_pyomo.model.families import set_values, total
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Next, Review, Solution, Stage
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_POLE_WEIGHT = 0.02  # by default, an axis's poles add about this times M1, a minor half axis away
_PER_ELLIPSE = 14  # parameters: the centre at both ends of a step, the matrix, the axes, M1 and M2


def barrier(point: Array, E: Array, axes: Array, M1: Term, M2: Term, q: int, m: int) -> Term:
    """One ellipse's term of the paper's Phi, at a `point` (2,) measured from its centre.

    `E` and `axes` are the ellipse's matrix and half axes. `q` sharpens the bump, and each axis has
    `m` + 1 poles.
    """
    poles = [axis * (2 * i / m - 1) for axis in axes for i in range(m + 1)]
    inverse = sum(1 / ((point - pole) @ (point - pole)) for pole in poles)
    return M1 * SYMBOLS["exp"](-((point @ E @ point) ** q)) + M2 * inverse


def ellipse_slots(scenario: Scenario) -> int:
    """How many ellipses the model has for each step and ball."""
    shapes, most = scenario.world.shapes if scenario.world else (), scenario.search.barrier_ellipses
    return min(len(shapes), most) if all(map(_is_enclosed_whole, shapes)) else most


def _is_enclosed_whole(shape: Shape) -> bool:
    """A user's polygon gets one ellipse, as in the paper. A map's walls get one for each piece."""
    return not shape.slack and shape.geometry.boundary.geom_type != "MultiLineString"


def _with_hulls(world: World) -> World:
    """`world` with each shape that gets one ellipse replaced by its hull, which is one piece."""
    shapes = (
        replace(shape, geometry=shape.geometry.convex_hull) if _is_enclosed_whole(shape) else shape
        for shape in world.shapes
    )
    return World(tuple(shapes), world.area)


class Barrier(Avoidance):
    """Obstacles as a cost. A solution that collides or risks too much is solved again with more.

    Each step and ball has a fixed number of slots for ellipses, whose numbers are mutable
    parameters. `approximate` fills the slots with the obstacles nearest to the last path.
    """

    managed = ("barrier",)

    def __init__(self, problem: Problem, path: Trajectory) -> None:
        super().__init__(problem, "")
        self.begin(Stage())
        model, balls, slots = self.model, self.robot.cover, ellipse_slots(problem.scenario)
        self._shape = len(model.steps), len(balls), slots, _PER_ELLIPSE
        model.barrier = block = pyo.Block(doc="the line integral of the barrier, by a Riemann sum")
        block.term = SharedTerms(pyo.Any)
        block.ellipse = pyo.Param(*map(range, self._shape), initialize=0.0, mutable=True)
        samples = avoidance_in(problem.scenario).barrier.samples or self._enough_samples(path)
        writers = [ExpressionWriter(self._integral(ball, samples), block.term) for ball in balls]
        numbers, terms = np.array([*block.ellipse.values()]).reshape(self._shape), []
        for t, ball, slot in np.ndindex(self._shape[:-1]):
            deadline.check("building the model")
            terms += writers[ball]([*self.poses(t + 1), *numbers[t, ball, slot]], t + 1, ball, slot)
        model.obstacle_cost.set_value(total(terms))

    def make_variable(self, path: Trajectory) -> None:
        """Its margin is no part of the model: it is the size of the ellipses."""

    def begin(self, stage: Stage) -> None:
        super().begin(stage)
        self._stiffness, self._margin = 1.0, avoidance_in(self.problem.scenario).clearance

    def _travel(self, path: Trajectory) -> float:
        """The length of `path`, with a floor so that a robot that stays put still has a scale."""
        return max(float(self.robot.strides(path.states).sum()), 0.1 * self.scales.length)

    def _ellipses_near(self, path: Trajectory) -> list[list[tuple[Shape, list[Ellipse]]]]:
        """For each step of `path`, the nearest shapes, each with its ellipse for each ball.

        A shape whose track turns during a step is there as all that it sweeps in that step.
        """
        ends = np.c_[: len(path.controls), 1 : len(path.states)]
        chords, times = path.states[:, None, self.robot.plane][ends], path.times[ends]
        reach = np.abs(self.robot.cover).sum(axis=1).max() + self._travel(path) / 4
        world = self.world.remembered("with hulls", lambda: _with_hulls(self.world))
        steps, pieces, gaps = world.pieces_near(chords, times, np.full(len(chords), reach))
        near: list[dict[Shape, None]] = [{} for _ in chords]
        for i in np.argsort(gaps, kind="stable"):
            if len(near[steps[i]]) < self._shape[2]:
                near[steps[i]][pieces[i]] = None
        ellipses = {
            shape: [inflated_ellipse(shape, r + self._margin) for r in self.robot.cover[:, 2]]
            for shape in {shape: None for shapes in near for shape in shapes}
        }
        return [[(shape, ellipses[shape]) for shape in shapes] for shapes in near]

    def _enough_samples(self, path: Trajectory) -> int:
        """How many points a step's Riemann sum needs, so that no ellipse slips between two."""
        found = (e for step in self._ellipses_near(path) for _, each in step for e in each)
        thinnest = min((np.linalg.norm(e.axes[0]) for e in found), default=self._travel(path))
        stride = self.robot.strides(path.states).mean()
        return int(np.clip(math.ceil(3 * stride / thinnest), 3, 12))

    def approximate(self, path: Trajectory) -> None:
        """Put the ellipses nearest to each step of `path` into the slots, with their weights."""
        given = avoidance_in(self.problem.scenario).barrier
        M1 = self.scales.cost / self._travel(path) if given.M1 is None else given.M1
        # A slot that is not in use has no weight, and lies too far off for its poles to be met.
        numbers, far_off = np.zeros(self._shape), 1e3 * self.scales.length
        numbers[..., :4] = np.tile(path.states[0, self.robot.plane] + far_off, 2)
        for t, shapes in enumerate(self._ellipses_near(path)):
            for slot, (shape, ellipses) in enumerate(shapes):
                offsets = shape.offset(path.times[t : t + 2])
                for ball, e in enumerate(ellipses):
                    fitted = _POLE_WEIGHT * M1 * (e.axes[0] @ e.axes[0]) / (given.m + 1)
                    weights = self._stiffness * np.r_[M1, fitted if given.M2 is None else given.M2]
                    shaped = np.ravel([e.centre + offsets, e.matrix, e.axes])
                    numbers[self.stage.first + t, ball, slot] = *shaped, *weights
        set_values(self.model.barrier.ellipse.values(), numbers)

    def review(self, solution: Solution, settled: bool) -> Review:
        """Stiffen the barrier if the solution collides. If it is too risky, grow the ellipses."""
        path = solution.path
        if collision := self.collision(self.depths(path)):
            self._stiffness *= 4
            review = Review(Next.BACK, collision)
        else:
            risk, over_budget = self.risk(path)
            if self.budget and not over_budget and risk * self.widening.factor > self.budget:
                over_budget = "collision_risk: the barrier does not keep simulated runs within it"
            if not over_budget:
                return Review()
            spreads = ball_spreads(self.robot, path.states, self.spreads(path))
            self._margin += float(np.median(np.sqrt(spreads.max(axis=(1, 2, 3)))))
            self._stiffness *= 2
            review = Review(Next.ONWARD, over_budget, risk - (self.budget or 0))
        too_stiff = self._stiffness > self.settings.stiffest_barrier
        return replace(review, next=Next.GIVE_UP) if too_stiff else review

    def _integral(self, ball: Array, samples: int) -> Tape:
        """The barrier of one ellipse, integrated along a ball's move during one step."""
        robot, settings = self.robot, avoidance_in(self.problem.scenario).barrier
        poses, numbers = unknowns(2, len(robot.states)), unknowns(_PER_ELLIPSE)
        centres, E, axes = numbers[:12].reshape(3, 2, 2)
        a, b = (robot.placed(ball[None], pose, centre)[0] for pose, centre in zip(poses, centres))
        points = [a + (b - a) * ((i + 0.5) / samples) for i in range(samples)]
        M1, M2 = numbers[12:]
        height = sum(barrier(p, E, axes, M1, M2, settings.q, settings.m) for p in points)
        # `rest` keeps the chord's length smooth at 0.
        rest = 0.3 * self.scales.length / len(self.model.steps)
        return record([poses, numbers], [height * ((b - a) @ (b - a) + rest**2) ** 0.5 / samples])
