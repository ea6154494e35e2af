"""Obstacles as hard constraints: a separating line for each step, ball and nearby piece."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.formulations.parts import at
from tlqg_pyomo.obstacles.risk import FAR, Encounters, ball_spreads, encounters
from tlqg_pyomo.planning.avoidance import Avoidance, ball_centre
from tlqg_pyomo.planning.model import remove
from tlqg_pyomo.planning.terms import Stamp
from tlqg_pyomo.planning.verify import measure
from tlqg_pyomo.solvers.expressions import evaluate
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.symbols import SYMBOLS, record, unknowns
from tlqg_pyomo.system.tape import Array, Tape

_FEW = 8  # among this few pieces, each ball can afford lines to its three nearest


class Separation(Avoidance):
    """Each round places lines about the last path, and keeps the next within reach of them."""

    def __init__(self, model: pyo.ConcreteModel, first: int, replanning: bool) -> None:
        super().__init__(model, first, replanning)
        self.missed: set[tuple[int, int, int]] = set()  # step, ball, id of the piece
        self.share = 0.97  # of the budget that the model may spend; the spreads move with the path
        self.previous = math.inf

    def place(self, path: Trajectory) -> None:
        model, robot, length = self.model, self.scenario.robot, self.model.setting.scales.length
        spreads = self.spreads(path) if self.budget else np.zeros(path.covariances.shape)
        travel = np.linalg.norm(np.diff(path.states[:, :2], axis=0), axis=1)
        reach = max(6 * travel.mean(), travel.sum() / 5, 0.1 * length)
        met = encounters(self.world, robot, path.states, spreads, reach)
        kept, fences = self._select(met, max(0.6 * travel.mean(), 0.01 * length))
        self.placed = {(met.step[i], met.ball[i], id(met.pieces[i])) for i in kept}

        remove(model, "obstacles", "obstacle_side", "collision_risk", "nearby", "separation")
        model.separation = block = pyo.Block(doc="a line between each ball and each piece near it")
        keys = [(self.first + int(met.step[i]), int(met.ball[i]), n) for n, i in enumerate(kept)]
        block.angle = pyo.Var(keys, doc="direction of the line's normal")
        block.offset = pyo.Var(keys, doc="distance of the line from the piece's middle")
        block.sigmas = pyo.Var(
            keys if self.budget else [],
            bounds=(0, FAR),
            doc="margin beyond the line, in standard deviations",
        )
        block.term = pyo.Expression(pyo.Any)
        sides, clear = self._rows(met, kept, keys, ball_spreads(robot, path.states, spreads))
        model.obstacle_side = pyo.Constraint(
            list(sides), rule=sides, doc="each corner of a piece is behind its line"
        )
        model.obstacles = pyo.Constraint(
            list(clear),
            rule=clear,
            doc="a ball is beyond the line at both ends of a step, by its radius, arc and margin",
        )
        model.obstacle_side.bundled_by, model.obstacles.bundled_by = 4, 3
        for family in (model.obstacle_side, model.obstacles, block.offset):
            model.scaling_factor.update((member, 2 / length) for member in family.values())
        self._add_risk(block, met, kept, keys)
        self._add_fences(met, fences, path.states, reach)

    def _select(self, met: Encounters, close: float) -> tuple[list[int], dict[int, float]]:
        """The encounters that get a line of their own, and fixed fences for all the other pieces.

        A fence is parallel to an encounter's line, and says how far the ball may move towards it.
        """
        kept: dict[int, None] = {}
        fences: dict[int, float] = {}
        few, hidden, rank = len(set(met.pieces)) <= _FEW, met.hidden, 0
        for i, key in enumerate(zip(met.step, met.ball, map(id, met.pieces))):
            rank = rank + 1 if i and (met.step[i - 1], met.ball[i - 1]) == key[:2] else 0
            screen = int(met.screen[i])
            pressing = met.gap[i] < close or (self.budget and met.sigmas[i] < 5)
            exposed = not hidden[i] or met.gap[i] < met.gap[screen] + 0.2 * close
            if (pressing and exposed) or rank < (3 if few else 1) or key in self.missed:
                kept[i] = None
            elif screen == i or screen in kept:  # a line may turn, and uncover what it hid
                margin = (
                    4 * abs(met.gap[screen]) / max(abs(met.sigmas[screen]), 1e-9)
                    if self.budget
                    else 0
                )
                room = max(0.9 * (met.gap[screen] + met.depth[i] - margin), 0.05 * close)
                fences[screen] = min(fences.get(screen, math.inf), float(room))
        return list(kept), fences

    def _add_fences(
        self, met: Encounters, fences: dict[int, float], states: Array, reach: float
    ) -> None:
        """Keep each position within `reach` of where it is, and short of pieces without a line."""
        model, names = self.model, self.scenario.robot.states[:2]
        rows: dict[Any, Any] = {}
        for t, position in enumerate(states[1:, :2].tolist(), self.first + 1):
            for k, (name, middle) in enumerate(zip(names, position)):
                rows[t, k] = (middle - reach, model.x[t, name], middle + reach)
        tightest: dict[tuple[int, int], int] = {}  # one fence for each position and piece
        for i in sorted(fences, key=lambda i: -fences[i]):
            tightest.update(
                {(t, id(met.pieces[i])): i for t in (met.step[i] - 1, met.step[i]) if t}
            )
        for k, ((step, _), i) in enumerate(tightest.items(), 2):
            t, normal = self.first + int(step), (math.cos(met.angle[i]), math.sin(met.angle[i]))
            moves = (model.x[t, name] - here for name, here in zip(names, states[step].tolist()))
            rows[t, k] = (-fences[i], sum(n * move for n, move in zip(normal, moves)), None)
        model.nearby = pyo.Constraint(
            list(rows), rule=rows, doc="one round's path stays where its lines are enough"
        )
        model.nearby.bundled_by = 2
        model.scaling_factor.update(
            (row, 2 / model.setting.scales.length) for row in model.nearby.values()
        )

    def _rows(
        self, met: Encounters, kept: list[int], keys: list[Any], spreads: Array
    ) -> tuple[dict[Any, Any], dict[Any, Any]]:
        model, block, robot = self.model, self.model.separation, self.scenario.robot
        nx, margin = len(robot.states), 2e-4 * model.setting.scales.length
        stamps = [Stamp(self._gaps(ball), 2 * nx + 14, block.term) for ball in robot.body]
        side = Stamp(_side(), 4, block.term)
        sides, clear = {}, {}
        for i, key in zip(kept, keys):
            piece, t, b = met.pieces[i], met.step[i], met.ball[i]
            middle = piece.corners.mean(axis=0)
            corners = piece.corners - middle
            normal = [math.cos(met.angle[i]), math.sin(met.angle[i])]
            angle, offset = block.angle[key], block.offset[key]
            angle.value, offset.value = float(met.angle[i]), float((corners @ normal).max())
            for j, corner in enumerate(corners.tolist()):
                sides[*key, j] = (None, side([angle, offset, *corner])[0], 0.0)
            radius = piece.radius + float(robot.body[b, 2])
            radii = [radius + margin] * 2
            spread = spreads[t - 1 : t + 1, b][:, [0, 0, 1], [0, 1, 1]]
            if t == 1:  # the start cannot move, so it is asked only for the clearance that it has
                start = self.start_gap(piece, b) + radius
                radii[0] = min(radii[0], start - margin)
            poses = [*at(model.x, key[0] - 1)[1], *at(model.x, key[0])[1]]
            sigmas = block.sigmas[key] if self.budget else 0.0
            arc = float(t > 1 or radii[0] == radii[1])
            numbers = [*middle.tolist(), *radii, arc, *spread.ravel().tolist()]
            for end, gap in enumerate(stamps[b]([*poses, angle, offset, sigmas, *numbers], *key)):
                clear[*key, end] = (0.0, gap, None)
        return sides, clear

    def _gaps(self, ball: Array) -> Tape:
        """How far beyond all that it needs a ball is from a line, at both ends of a step."""
        robot, nx = self.scenario.robot, len(self.scenario.robot.states)
        poses, line, numbers = unknowns(2 * nx).reshape(2, nx), unknowns(3), unknowns(11)
        (angle, offset, sigmas) = line
        middle = numbers[:2]
        radii = numbers[2:4]
        spreads = numbers[5:].reshape(2, 3)
        c, s = SYMBOLS["cos"](angle), SYMBOLS["sin"](angle)
        # A ball on an arm strays from its chord by at most arm * turn^2 / 8.
        turn = 0.0 if robot.heading is None else poses[1, robot.heading] - poses[0, robot.heading]
        arc = turn**2 * (math.hypot(*ball[:2]) / 8)
        gaps = []
        for pose, radius, (xx, xy, yy), bulge in zip(
            poses, radii, spreads, (numbers[4] * arc, arc)
        ):
            x, y = ball_centre(robot, pose, ball, middle)
            spread = (xx * c**2 + 2 * xy * c * s + yy * s**2) ** 0.5 if self.budget else 0.0
            gaps.append(c * x + s * y - offset - radius - bulge - sigmas * spread)
        return record([poses, line, numbers], [gaps])

    def _add_risk(self, block: Any, met: Encounters, kept: list[int], keys: list[Any]) -> None:
        model = self.model
        model.obstacle_cost.set_value(0.0)
        if not (self.budget and keys):
            return
        for i, key in zip(kept, keys):
            block.sigmas[key].value = float(np.clip(met.sigmas[i], 0.5, FAR - 0.5))
        # Lin's fit to the normal tail, which is within 2% of it up to 3 sigma and above it beyond.
        tails = [
            0.5 / (self.share * self.budget) * pyo.exp(-(0.717 + 0.416 * z) * z)
            for z in block.sigmas.values()
        ]
        # Replans spend risk too. So each plan leaves most of the budget unused where that is cheap.
        reserve = math.log(30 if self.replanning else 4)
        over = math.log(max(sum(evaluate(tails)), 1.1))
        block.reserve = pyo.Var(
            bounds=(0, reserve), initialize=0.1, doc="log of the budget over the risk"
        )
        block.excess = pyo.Var(
            bounds=(0, None), initialize=over, doc="log of the risk over the budget"
        )
        model.collision_risk = pyo.Constraint(
            expr=sum(tails) - pyo.exp(block.excess - block.reserve) <= 0,
            doc="the chances of crossing each line add up to the budget at most",
        )
        # A replan must make the best of where it is, so it pays less for going over the budget.
        penalty = (0.5 if self.replanning else 3) * block.excess + 0.02 * (reserve - block.reserve)
        model.obstacle_cost.set_value(model.setting.scales.cost * penalty)

    def revise(self, path: Trajectory, objective: float, valid: bool) -> tuple[bool, bool]:
        spreads = self.spreads(path) if self.budget else np.zeros(path.covariances.shape)
        met = encounters(self.world, self.scenario.robot, path.states, spreads)
        near = (met.gap <= 0) | (met.risk > 1e-3 * (self.budget or np.inf))
        missed = {
            k for k, n in zip(zip(met.step, met.ball, map(id, met.pieces)), near) if n
        } - self.placed
        self.missed |= missed
        if self.collision(path):
            return False, not missed
        held = any(
            slack.binding for slack in measure(self.model, list(self.model.nearby.values()), {})[0]
        )
        gain, self.previous = self.previous - objective, objective
        worth = np.clip(4e-5 * len(self.placed), 2e-3, 1.5e-2)  # a large round must earn its time
        stalled = abs(gain) < worth * abs(objective)
        excess = self.model.separation.component("excess")
        over = excess is not None and excess.value > 1e-3
        if not (valid or missed or over or held):
            self.share *= max(0.7, min(0.97, (self.budget or 1) / met.risk.sum()))
        if valid:
            return True, stalled or self.replanning or not held
        return True, over and stalled and not missed


def _side() -> Tape:
    angle, offset, x, y = inputs = unknowns(4)
    return record([inputs], [SYMBOLS["cos"](angle) * x + SYMBOLS["sin"](angle) * y - offset])
