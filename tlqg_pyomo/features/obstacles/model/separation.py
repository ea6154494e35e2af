"""Obstacles as hard constraints: a few separating lines for each step and part of the body.

Each round places the lines about the last path, and holds the next path in a trust region in which
those lines are enough. Only numbers change from round to round; `rows` has the algebra.

A line near the path is free: the solver may turn it about its obstacle's corner, and choose its
margin. Any other is a fence, with a fixed angle and a margin so wide that it adds next to no risk.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from tlqg_pyomo.execution.plan import Slack
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.chances.spread import add_spread
from tlqg_pyomo.features.obstacles.lines import Lines, nearest_lines
from tlqg_pyomo.features.obstacles.model.base import Avoidance
from tlqg_pyomo.features.obstacles.model.rows import (
    TAIL_A,
    TAIL_B,
    bulge,
    declare_lines,
    state_clearances,
)
from tlqg_pyomo.features.obstacles.risk import FAR, Encounters, ball_spreads, encounters
from tlqg_pyomo.features.obstacles.spec import risk_budget
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Next, Review, Solution, Stage
from tlqg_pyomo.model.slacks import measure, surrogate_rows
from tlqg_pyomo.planning.search.trust_region import TrustRegion
from tlqg_pyomo.system.rollout import Trajectory

_COMPONENTS = "separation", "obstacles", "obstacle_side", "collision_risk"
_NO_RISK = 40.0  # standard deviations, at which the normal tail is 0 in floating point
_NEGLIGIBLE = 1e-3  # a share of the risk budget that is too small to matter
_LEAST_SPREAD = 1e-5  # of the last path's variance: keeps the root of a variable one smooth


class Separation(Avoidance):
    """Keeps each ball behind lines that separate it from the obstacles, and moves those lines."""

    trust_region = ("nearby",)
    managed = (*_COMPONENTS, "nearby", "scenario_data.nearby")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "obstacles")
        declare_lines(problem, with_risk=bool(risk_budget(problem.scenario)))
        doc = "one round's path stays where its lines are enough"
        self._region, self.block = TrustRegion(problem, "nearby", doc), self.model.separation
        self.in_use = np.empty(0, int)  # the last round's lines, by their place in `block.lines`
        self._fences = self.in_use  # those of them whose angle and margin are fixed
        self.begin(Stage())

    @property
    def budget(self) -> float | None:
        return super().budget if self._is_on("collision_risk") else None

    def _is_on(self, name: str) -> bool:
        return (constraint := self.model.component(name)) is not None and constraint.active

    def begin(self, stage: Stage) -> None:
        super().begin(stage)
        self._budget_share, self._region_scale = self.settings.budget_share, 1.0
        self._met: tuple[Trajectory, Encounters] | None = None

    def make_variable(self, path: Trajectory) -> None:
        if self.budget and self.active:
            add_spread(self.problem, path)
            state_clearances(self.problem, variable=True)
            self.variable = True

    def _reach(self, path: Trajectory) -> float:
        """How far a position may move in one round, where no obstacle says otherwise."""
        strides, settings = self.robot.strides(path.states), self.settings
        length = max(strides.sum(), 0.5 * self.scales.length)
        return float(max(settings.reach_steps * strides.mean(), settings.reach_of_path * length))

    def encounters(self, path: Trajectory) -> Encounters:
        """The pieces within one round's reach of `path`.

        The last result is cached, since a review and the next round ask about the same path.
        """
        if not self._met or self._met[0] is not path:
            world = self.world if self.active else World((), None)
            near = self.spreads(path), self._reach(path), self.clearances(path)
            self._met = path, encounters(world, self.robot, path, *near)
        return self._met[1]

    # Approximating the obstacles about a path.

    def approximate(self, path: Trajectory) -> None:
        """Set the lines, the trust region and the margins for a solve that starts from `path`."""
        met, slots = self.encounters(path), self.settings.lines
        middles = self.robot.centres(path.states)[:, self.robot.parts].mean(axis=2)
        lines = nearest_lines(met, middles, slots)
        step, part = met.step[lines.encounter] + self.stage.first, met.part[lines.encounter]
        self.in_use = ((step - 1) * len(self.robot.parts) + part) * slots + lines.slot
        pressing = (met.gap < 0) | (met.sigmas < self._fence_sigmas())
        free = pressing[lines.encounter] | (lines.slot < self.settings.turning_lines)
        self._fences = self.in_use[~free]
        self._place_lines(path, met, lines, free)
        self._place_region(path, met, lines.unguarded)
        if self.block.component("sigmas") is not None:
            self._place_margins(path, met.sigmas[lines.encounter], free)

    def _fence_sigmas(self) -> float:
        """A fence's margin, in standard deviations: all lines at it would add next to no risk."""
        if not self.budget:
            return 0.0
        allowed = _NEGLIGIBLE * self.budget / self.widening.factor
        return min(-float(ndtri(allowed / (len(self.in_use) or 1))), FAR)

    def _for_all_slots(self, values: Array, unused: float) -> Array:
        """One row for each slot of the model: `values` for the lines in use, and else `unused`."""
        whole = np.full((len(self.block.lines), *values.shape[1:]), unused)
        whole[self.in_use] = values
        return whole

    def _place_lines(self, path: Trajectory, met: Encounters, lines: Lines, free: Array) -> None:
        """Set each line's pivot, angle, range of turning and required clearance."""
        block, balls = self.block, self.robot.parts[met.part[lines.encounter]]
        tolerance = self.settings.clearance * self.scales.length
        needed = met.thickness[lines.encounter] + self.robot.body[balls[:, 0], 2] + tolerance
        needed += self.clearances(path)[met.step[lines.encounter] - 1]
        clearance = np.c_[needed, needed]
        # The start cannot move, so it is asked only for the clearance that it has.
        normals = np.c_[np.cos(lines.angle), np.sin(lines.angle)]
        beyond = self.robot.centres(path.states[0])[balls] - lines.pivot[:, :1]
        has = np.vecdot(beyond, normals[:, None]).min(axis=1)
        for i in np.flatnonzero((met.step[lines.encounter] == 1) & (has - tolerance < needed)):
            arc = max(bulge(ball, np.pi / 2) for ball in self.robot.body[balls[i]])
            clearance[i, 0] = has[i] - tolerance - arc

        turns = np.where(free[:, None], lines.turns, lines.angle[:, None])
        set_values(block.clearance.values(), self._for_all_slots(clearance, -np.inf))
        set_values(block.turn.values(), self._for_all_slots(turns, 0.0))
        set_values(block.pivot.values(), self._for_all_slots(lines.pivot, 0.0))
        may_turn, angles = self._is_on("obstacle_side"), self._for_all_slots(lines.angle, 0.0)
        for angle, value in zip(block.angle.values(), angles.tolist()):
            angle.set_value(value, True)
            angle.lower = angle.upper = None if may_turn else value

    def _place_region(self, path: Trajectory, met: Encounters, unguarded: Array) -> None:
        """Set the trust region: a box round each position of `path`.

        Its half width is one round's reach, or less near the `unguarded` encounters, for which no
        line was left.
        """
        reach = self._reach(path) if self.active else np.inf
        room = np.full(len(path.states), reach)
        for end in (met.step[unguarded] - 1, met.step[unguarded]):
            np.minimum.at(room, end, met.gap[unguarded])
        self._region.place(path, self._region_scale * np.maximum(room[1:], 0.05 * reach))

    def _place_margins(self, path: Trajectory, sigmas: Array, free: Array) -> None:
        """Set the balls' covariances, the margins' bounds, and the budget with its prices.

        `sigmas` (lines,) are the margins that `path` has now, from which the solver starts.
        """
        block, settings, replanning = self.block, self.settings, self.stage.replanning
        spreads = ball_spreads(self.robot, path.states, self.spreads(path))
        spreads = spreads[..., [0, 0, 1], [0, 1, 1]]
        if self.variable:
            shares = np.r_[np.zeros(self.stage.first), self.shares(path)]
            set_values(block.counts.values(), shares)
            floor = _LEAST_SPREAD * (spreads[..., :1] + spreads[..., 2:]) * [1, 0, 1]
            if np.any(beyond := self.widening.spread * shares[self.stage.first :, None, None]):
                floor += ball_spreads(self.robot, path.states, beyond)[..., [0, 0, 1], [0, 1, 1]]
            spreads = np.where(shares[self.stage.first :, None, None] > 0, floor, spreads)
        before = spreads[:1].repeat(self.stage.first, axis=0)
        held = block.floor if self.variable else block.spread
        set_values(held.values(), np.concatenate([before, spreads]))

        fence = self._fence_sigmas()
        bounds = np.where(free[:, None] & bool(self.budget), [0, FAR], fence)
        start = np.clip(np.clip(sigmas, 0.5, FAR - 0.5), *bounds.T)
        numbers = self._for_all_slots(np.c_[start, bounds], _NO_RISK).tolist()
        for variable, (value, low, high) in zip(block.sigmas.values(), numbers):
            variable.lower, variable.upper = low, high
            variable.set_value(value, True)

        allowed = self._budget_share * (self.budget or 1.0) / self.widening.factor
        reserve = settings.replan_budget_reserve if replanning else settings.budget_reserve
        price = settings.excess_price if self.stage.thorough else settings.replan_excess_price
        block.weight.value, block.excess_price.value = 0.5 / allowed, price
        block.wanted_reserve.value = block.reserve.upper = math.log(reserve)
        over = math.log(max(_tails(start).sum() / allowed, 1e-9))
        block.excess.value = max(over, 0.0) + 0.05
        block.reserve.value = float(np.clip(-over, 0.05, math.log(reserve) - 0.05))

    # Judging a solution.

    def review(self, solution: Solution, settled: bool) -> Review:
        """Check the solution on the true shapes and against the budget, and ask for the next round.

        A collision halves the trust region. A valid solution is final unless that region or the
        limits on turning hold it back.
        """
        if not self.active:
            return Review()
        if (depths := self.depths(solution.path)).any():  # it met a piece that no line guarded
            self._region_scale /= 2
            grazed = depths.max() < self.robot.graze
            return Review(Next.ONWARD if grazed else Next.BACK, self.collision(depths))
        risk, over_budget = self.risk(solution.path)
        if not self.stage.thorough:
            return Review()
        held_back = not settled and self._is_held_back(solution)
        if not over_budget:
            wish = Next.ONWARD if held_back else Next.CONTENT
            return Review(wish, slacks=self._slacks(), margin_cost=self._margin_cost())
        overspent = self.block.excess.value > _NEGLIGIBLE
        assert self.budget
        if not (overspent or held_back):  # the spreads have grown, so ask for less next time
            self._budget_share *= np.clip(self.budget / risk, 0.7, self.settings.budget_share)
        wish = Next.GIVE_UP if overspent and settled else Next.ONWARD
        return Review(wish, over_budget, risk - self.budget)

    def _is_held_back(self, solution: Solution) -> bool:
        """Whether new lines and a new trust region could gain enough to be worth another round.

        The gain is estimated to first order, from the multipliers of `obstacle_side`, `nearby` and
        the fences. A solver that gives no multipliers always gets another round.
        """
        if not self.model.dual:
            return True
        gain = self.settings.further_turn * self._pull(self.model.obstacle_side.values())
        gain += self._reach(solution.path) * self._pull(self.model.nearby.values())
        if self.budget:  # a path that presses on a fence is close to it, which frees its margin
            plane, lines = self.robot.plane, list(self.block.lines)
            deviation = np.sqrt(self.spreads(solution.path)[:, plane, plane].mean())
            fences = {lines[i] for i in self._fences}
            rows = (row for at, row in self.model.obstacles.items() if at[:3] in fences)
            gain += self._fence_sigmas() * deviation * self._pull(rows)
        return bool(gain > self.settings.settled * abs(solution.objective))

    def _pull(self, rows: Iterable[Member]) -> float:
        """The sum of the sizes of these rows' multipliers."""
        return sum(abs(self.model.dual.get(row, 0.0)) for row in rows if row.active)

    def _margin_cost(self) -> float:
        """What the objective would save with no margins, to first order in the risk's dual."""
        if not self.budget:
            return 0.0
        z = np.array([variable.value for variable in self.block.sigmas.values()])
        slopes = 2 * self.block.weight.value * _tails(z) * (TAIL_A + 2 * TAIL_B * z)
        return abs(self.model.dual.get(self.model.collision_risk, 0.0)) * float(slopes @ z)

    def _slacks(self) -> tuple[Slack, ...]:
        """The slacks to report: each step's most binding obstacle row, and the risk budget's."""
        if self.stage.replanning:
            return ()
        rows, duals = surrogate_rows(self.problem), self.model.dual
        if duals:  # then only each step's hardest needs to be evaluated
            rows.sort(key=lambda row: abs(duals.get(row, 0.0)))
            rows = list({row.index()[0]: row for row in rows}.values())
        rows += [self.model.collision_risk] if self.budget else []
        slacks = measure(self.problem, rows, {})[0]
        ordered = sorted(slacks, key=lambda s: (s.multiplier or 0, -s.slack))
        hardest = {(s.name, s.step): s for s in ordered}.values()
        # A margin that is free to grow always fills its row, so there only a real push counts.
        weak = 1e-4 * self.scales.cost / self.scales.length
        return tuple(
            replace(s, binding=s.binding and (s.multiplier is None or s.multiplier > weak))
            for s in sorted(hardest, key=lambda s: s.step or math.inf)
        )


def _tails(sigmas: Array) -> Array:
    """The chance of crossing a line at each margin, by the model's fit to the normal tail."""
    return np.exp(-(TAIL_A + TAIL_B * sigmas) * sigmas) / 2
