"""Room to brake after the plan's end, as a few linear rows in its last state and control."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtri

from tlqg_pyomo.features.obstacles.ending import Ending, ending_of
from tlqg_pyomo.features.obstacles.risk import ball_spreads, encounters
from tlqg_pyomo.features.obstacles.spec import avoidance_in, risk_budget
from tlqg_pyomo.geometry.world import Shape
from tlqg_pyomo.model.families import set_values, total
from tlqg_pyomo.model.part import Surrogate
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Next, Review, Solution
from tlqg_pyomo.system.rollout import Trajectory

_SHARE = 0.05  # of the risk budget, which the stop may spend on each obstacle
_TOLERANCE = 1e-3  # of the problem's length
_NO_ROOM = (
    "obstacles: the robot cannot come to rest after the plan's end without touching one; allow "
    "more steps or harder braking, or move the goal"
)


class SafeStop(Surrogate):
    """Keeps the place where the robot comes to rest behind the lines of the nearest obstacles."""

    judges_itself, trust_region = True, ("safe_stop",)
    managed = ("safe_stop", "scenario_data.safe_stop")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "the stop after the plan", "")
        model, K, slots = self.model, len(self.model.steps), range(problem.scenario.search.lines)
        terms = [*problem.x.members(K), *problem.u.members(K - 1), 1]
        model.scenario_data.safe_stop = factors = pyo.Param(
            slots, range(len(terms)), initialize=0.0, mutable=True
        )
        rows = {
            (K, i): total(factors[i, j] * term for j, term in enumerate(terms)) >= 0 for i in slots
        }
        doc = "braking from the last state and control ends short of an obstacle"
        model.safe_stop = pyo.Constraint(list(rows), rule=rows, doc=doc)
        model.scaling_factor.update(
            (row, 2 / problem.scales.length) for row in model.safe_stop.values()
        )

    def approximate(self, path: Trajectory) -> None:
        """Each row keeps a margin from one piece, or the gap that the plan's end has if less."""
        scenario, factors = self.problem.scenario, self.model.scenario_data.safe_stop
        world, robot, last = (
            scenario.obstacles,
            scenario.robot,
            np.r_[path.states[-1], path.controls[-1]],
        )
        rows = np.zeros((scenario.search.lines, len(last) + 1))
        rows[:, -1] = self.problem.scales.length  # a row that is not in use always holds
        if world and (ending := self._ending(path)):
            # The stop is cut short at its first contact, beyond which lines would face away.
            stop, spreads = (
                ending.path,
                np.broadcast_to(ending.spread, ending.path.covariances.shape),
            )
            is_clear = np.logical_and.accumulate(
                world.overlaps(robot, stop.states, stop.times) == 0
            )
            clear = stop.states[np.r_[0, is_clear.cumsum()]]
            margin = avoidance_in(scenario).clearance + _TOLERANCE * self.problem.scales.length
            if budget := risk_budget(scenario):
                variance = np.linalg.eigvalsh(ball_spreads(robot, clear, spreads)).max()
                margin -= ndtri(_SHARE * budget) * np.sqrt(variance)
            reach = margin + robot.strides(stop.states).sum()
            met = encounters(world, robot, replace(stop, states=clear), 0 * spreads, reach)
            normals = np.c_[np.cos(met.angle), np.sin(met.angle)]
            room = met.gap + np.vecdot(normals, (stop.states - clear)[met.step][:, robot.plane])
            room -= min(
                margin,
                max(world.gaps(robot, clear[[0, 0]], stop.times[[0, 0]], np.r_[reach])[0], 0),
            )
            worst: dict[Shape, int] = {}  # the row of least room, for each piece
            for i in sorted(np.flatnonzero(~met.hidden).tolist(), key=room.__getitem__):
                worst.setdefault(met.pieces[i], i)
            for row, i in zip(rows, worst.values()):
                row[:-1] = normals[i] @ ending.slopes[robot.plane]
                row[-1] = room[i] - row[:-1] @ last
        set_values(factors.values(), rows)

    def _ending(self, path: Trajectory) -> Ending | None:
        """None also if the user has switched the obstacles or these rows off in the model."""
        parts = self.problem.part("obstacles"), self.model.component("safe_stop")
        is_on = all(part is not None and part.active for part in parts)
        return ending_of(self.problem.predict(path)) if is_on else None

    def review(self, solution: Solution, settled: bool) -> Review:
        """Refuse a stop that makes contact. While the rows bind, another round may gain."""
        world, robot = self.problem.scenario.obstacles, self.problem.scenario.robot
        if not (world and (ending := self._ending(solution.path))):
            return Review()
        if world.overlaps(robot, ending.path.states, ending.path.times).any():
            return Review(Next.ONWARD, _NO_ROOM)
        least = min(row.lslack() for row in self.model.safe_stop.values())
        binds = self.stage.thorough and least < _TOLERANCE * self.problem.scales.length
        return Review(Next.ONWARD if binds and not settled else Next.CONTENT)
