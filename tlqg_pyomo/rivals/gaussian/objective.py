"""The cost of one plan in belief space, and the rule that tunes its penalties."""

import numpy as np

from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.rivals import requirements
from tlqg_pyomo.rivals.gaussian.cost import Given, StepCost
from tlqg_pyomo.rivals.gaussian.dynamics import Nominal
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import convex_part
from tlqg_pyomo.system.rollout import Trajectory, along

_CENTRE = 0.1  # of the radius: a path that ends so near the centre has met the goal
_MET = 1e-7  # of its size: what an equality may be off by
_INSIDE = 2e-3  # likewise: how far inside an inequality the penalty aims
_BROKEN = 0.05  # likewise: breaking a constraint by this much costs as much as an average step
_STIFFER = 4  # times a weight, when moving the target does not do


class Objective:
    def __init__(self, scenario: Scenario, cost: StepCost, guess: Nominal) -> None:
        self.scenario, self.dynamics, self.unit = scenario, cost.dynamics, cost.unit
        self.negligible = 1e-11 * cost.scales.cost  # a change of the cost that is only rounding
        self.contexts, self._cost = requirements.contexts(scenario), cost
        goal, rules = scenario.goal, cost.rules
        self._centre = goal.nearest(guess.beliefs[-1, : cost.dynamics.nx])[goal.index]
        self._target, self._on_goal, self._missed = self._centre, cost.on_goal, np.inf
        self._on_obstacles, self._on_spread = cost.unit, 0.0

        self._applies = requirements.schedule(scenario, rules)
        lengths = np.nan_to_num(self._rows(guess)[1]) * self._applies
        self._sizes = np.where(lengths.any(axis=0), lengths.max(axis=0), 1.0)
        soft = np.array([rule and rule.soft or 0.0 for rule in rules])
        self._hard = self._applies & (soft == 0)
        self._weights = np.where(soft > 0, soft, cost.unit / (_BROKEN * self._sizes) ** 2)
        unequal = np.array([not rule or rule.sign != "==" for rule in rules], bool)
        self._inside = _INSIDE * self._sizes * (unequal & self._hard)
        self._shifts, self._pressed = self._inside, 0 * self._inside  # the multipliers' part
        self._broken = np.full(len(rules), np.inf)
        self._lines = np.zeros((scenario.horizon, 0))
        self._clear = False
        self._gather()

    def _gather(self) -> None:
        scenario, K = self.scenario, self.scenario.horizon
        Wx, index = scenario.uncertainty_weights.copy(), scenario.goal.index
        Wx[-1, index, index] += self._on_spread
        given = Given(
            self.contexts,
            Wx,
            scenario.control_weights,
            self._on_goal * (np.arange(K) == K - 1),
            np.tile(self._target, K),
            self._weights * self._applies,
            self._shifts,
            requirements.schedule(scenario, [*scenario.cost_terms]),
            np.full(K, self._on_obstacles),
            self._lines,
        )
        self._given = np.hstack([part.reshape(K, -1) for part in given])

    def _rows(self, nominal: Nominal) -> list[Array]:
        """(K, rows) each: the excesses, and their typical sizes."""
        y = np.c_[nominal.beliefs[1:], nominal.controls]
        return np.hsplit(self._cost.rows(y, self.contexts), 2)

    def path(self, nominal: Nominal) -> Trajectory:
        scenario, states = self.scenario, nominal.beliefs[:, : self.dynamics.nx]
        return along(scenario.system, states, nominal.controls, scenario.covariance)

    def _collides(self, nominal: Nominal) -> bool:
        scenario, states = self.scenario, nominal.beliefs[:, : self.dynamics.nx]
        world = scenario.obstacles
        return bool(world and world.overlaps(scenario.robot, states, scenario.times).any())

    def follow(self, nominal: Nominal) -> None:
        """Measure the distance to the obstacles by lines that suit this path."""
        if self.scenario.obstacles:
            length, self._clear = self._cost.scales.length, not self._collides(nominal)
            self._lines = requirements.lines(self.scenario, self.path(nominal), length)
            self._gather()

    def expected(self, nominal: Nominal, on_mean: Array) -> float:
        """The cost, and that of the innovations where the value's curvature is `on_mean`."""
        cost = self._cost.value(np.c_[nominal.beliefs[1:], nominal.controls], self._given).sum()
        cost += np.vdot(nominal.W, on_mean @ nominal.W) / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def allows(self, nominal: Nominal) -> bool:
        """A path that is clear must stay so, also of obstacles that it has no line for."""
        return not (self._clear and self._collides(nominal))

    def quadratic(self, t: int, y: Array) -> tuple[Array, Array]:
        """The slope at y, and the curvature without its negative part."""
        found, sizes = (
            self._cost.derivatives(y, self._given[t]),
            np.outer(*[self.dynamics.sizes] * 2),
        )
        slope, curvature = found[: len(y)], found[len(y) :].reshape(len(y), -1)
        convex = not (self._lines.size or self.scenario.constraints or self.scenario.cost_terms)
        return slope, curvature if convex else convex_part(curvature * sizes) / sizes

    def tighten(self, nominal: Nominal, spreads: Array) -> float:
        """Press harder for each requirement that is not met. Returns 0, or how much they miss by.

        `spreads` are the covariances of the true state under the feedback.
        """
        short = self._aim(nominal) + self._assure(nominal, spreads)
        short += self._hold(nominal, spreads) + self._avoid(nominal, spreads)
        self._gather()
        return short

    def _aim(self, nominal: Nominal) -> float:
        goal, length = self.scenario.goal, self._cost.scales.length
        miss = nominal.beliefs[-1, goal.index] - self._centre
        missed = float(np.linalg.norm(miss))
        if not self._on_goal or goal.size(miss) <= (_CENTRE * goal.radius or _MET * length):
            return 0.0
        before, self._missed = self._missed, missed
        stuck = self._on_goal > self._cost.on_goal and abs(missed - before) < _CENTRE * missed
        if stuck and goal.size(miss) < goal.radius:  # the centre is out of reach, but not the goal
            return 0.0
        stiffer = _STIFFER if missed > before / 2 else 1
        self._target = self._centre + (self._target - miss - self._centre) / stiffer
        self._on_goal *= stiffer
        return missed / length

    def _assure(self, nominal: Nominal, spreads: Array) -> float:
        """For `goal.probability`, the last covariance gets a weight."""
        goal, wanted = self.scenario.goal, requirements.wanted_probability(self.scenario)
        if (
            not wanted
            or (chance := goal_probability(goal, nominal.beliefs[-1], spreads[-1])) >= wanted
        ):
            return 0.0
        variance = spreads[-1, goal.index, goal.index].sum() + goal.radius**2
        self._on_spread = _STIFFER * self._on_spread or self._cost.scales.cost / variance
        return wanted - chance

    def _hold(self, nominal: Nominal, spreads: Array) -> float:
        true = self.dynamics.belief(nominal.beliefs[:, : self.dynamics.nx], spreads)
        chances = [bool(rule and rule.chance) for rule in self._cost.rules]
        on_belief, on_truth = self._rows(nominal)[0], self._rows(nominal._replace(beliefs=true))[0]
        excess = np.where(self._hard, np.where(chances, on_truth, on_belief), -np.inf)
        broken = excess.max(axis=0) / self._sizes
        if not (broken > _MET).any():
            return 0.0
        stiffer = np.where(broken > np.maximum(self._broken / 2, _MET), _STIFFER, 1)
        # Where the true state needs more room than the belief, the penalty has to begin sooner.
        sooner = np.where(self._hard, excess - on_belief, 0)
        self._pressed = np.maximum(excess + self._pressed + self._inside, 0) / stiffer
        self._shifts = sooner + self._pressed + self._inside
        self._weights, self._broken = self._weights * stiffer, broken
        return float(broken.max())

    def _avoid(self, nominal: Nominal, spreads: Array) -> float:
        scenario = self.scenario
        if not (world := scenario.obstacles):
            return 0.0
        over = float(self._collides(nominal))
        if not over and (budget := scenario.risk_budget) and not scenario.system.start:
            risk = encounters(world, scenario.robot, self.path(nominal), spreads).risk.sum()
            over = max(float(risk) - budget, 0.0)
        self._on_obstacles *= _STIFFER if over else 1
        return over
