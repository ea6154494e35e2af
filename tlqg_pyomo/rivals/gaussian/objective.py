"""The cost of one plan in belief space, and the rule that tunes its penalties."""

import numpy as np

from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.execution.requirement import Paths
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.check import asked_of_goal
from tlqg_pyomo.features.obstacles.check import ClearOfObstacles
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.features.obstacles.spec import risk_budget
from tlqg_pyomo.features.rules.spec import cost_terms_of
from tlqg_pyomo.rivals import requirements
from tlqg_pyomo.rivals.gaussian.cost import StepCost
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
        self.times, self._cost, rules = scenario.times[:-1, None], cost, cost.rules
        given = self._given = np.zeros(scenario.horizon, cost.layout)
        self._flat = given.view(float).reshape(len(given), -1)  # the same numbers, a row a step
        given["Wx"], given["Wu"] = scenario.uncertainty_weights, scenario.control_weights
        given["time"], given["on_obstacles"] = scenario.times[:-1], cost.unit
        given["on_terms"] = requirements.schedule(scenario, [*cost_terms_of(scenario)])
        self._convex = not (given["lines"].size or any(rules) or cost_terms_of(scenario))

        end = guess.beliefs[-1, : cost.dynamics.nx]
        self._centre = scenario.goal.nearest(end)[scenario.goal.index]
        given["target"], given["on_goal"][-1] = self._centre, cost.on_goal
        self._missed, self._on_spread, self._clear = np.inf, 0.0, True

        applies = requirements.schedule(scenario, rules)
        lengths = np.nan_to_num(self._rows(guess)[1]) * applies
        self._sizes = np.where(lengths.any(axis=0), lengths.max(axis=0), 1.0)
        soft = np.array([rule and rule.soft or 0.0 for rule in rules])
        self._hard = applies & (soft == 0)
        firm = cost.unit / (_BROKEN * self._sizes) ** 2
        given["weights"] = applies * np.where(soft > 0, soft, firm)
        unequal = np.array([not rule or rule.sign != "==" for rule in rules], bool)
        given["shifts"] = self._inside = _INSIDE * self._sizes * (unequal & self._hard)
        self._pressed = 0 * self._inside  # the multipliers' part of the shifts
        self._broken = np.full(len(rules), np.inf)

    def _rows(self, nominal: Nominal) -> list[Array]:
        """(K, rows) each: the excesses, and their typical sizes."""
        y = np.c_[nominal.beliefs[1:], nominal.controls]
        return np.hsplit(self._cost.rows(y, self._flat), 2)

    def path(self, nominal: Nominal) -> Trajectory:
        scenario, states = self.scenario, nominal.beliefs[:, : self.dynamics.nx]
        return along(scenario.system, states, nominal.controls, scenario.covariance)

    def _collides(self, nominal: Nominal) -> bool:
        x, P = self.dynamics.moments(nominal.beliefs[None])
        first = requirements.elapsed(self.scenario)
        paths = Paths(x, nominal.controls[None], P, first, first + self.scenario.horizon)
        return bool((ClearOfObstacles(self.scenario, "obstacles").violation(paths) > 0).any())

    def follow(self, nominal: Nominal) -> None:
        """Measure the distance to the obstacles by lines that suit this path."""
        if self.scenario.obstacles:
            length, self._clear = self._cost.scales.length, not self._collides(nominal)
            self._given["lines"] = requirements.lines(self.scenario, self.path(nominal), length)

    def expected(self, nominal: Nominal, on_mean: Array) -> float:
        """The cost, and that of the innovations where the value's curvature is `on_mean`."""
        cost = self._cost.value(np.c_[nominal.beliefs[1:], nominal.controls], self._flat).sum()
        cost += np.vdot(nominal.W, on_mean @ nominal.W) / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def newly_collides(self, nominal: Nominal) -> bool:
        """A path that is clear must stay so, also of obstacles that it has no line for."""
        return bool(self.scenario.obstacles) and self._clear and self._collides(nominal)

    def quadratic(self, t: int, y: Array) -> tuple[Array, Array]:
        """The slope at y, and the curvature without its negative part."""
        found = self._cost.derivatives(y, self._flat[t])
        sizes = np.outer(self.dynamics.sizes, self.dynamics.sizes)
        slope, curvature = found[: len(y)], found[len(y) :].reshape(len(y), -1)
        return slope, curvature if self._convex else convex_part(curvature * sizes) / sizes

    def tighten(self, nominal: Nominal, spreads: Array) -> float:
        """Press harder for each requirement that is not met. Returns 0, or how much they miss by.

        `nominal` is the path that it follows, and `spreads` are the covariances of the true state
        under the feedback.
        """
        short = self._aim(nominal) + self._assure(nominal, spreads)
        return short + self._hold(nominal, spreads) + self._avoid(nominal, spreads)

    def _aim(self, nominal: Nominal) -> float:
        goal, length, last = self.scenario.goal, self._cost.scales.length, self._given[-1]
        miss = nominal.beliefs[-1, goal.index] - self._centre
        missed = float(np.linalg.norm(miss))
        if not last["on_goal"] or goal.size(miss) <= (_CENTRE * goal.radius or _MET * length):
            return 0.0
        before, self._missed = self._missed, missed
        stuck = last["on_goal"] > self._cost.on_goal and abs(missed - before) < _CENTRE * missed
        if stuck and goal.size(miss) < goal.radius:  # the centre is out of reach, but not the goal
            return 0.0
        stiffer = _STIFFER if missed > before / 2 else 1
        last["target"] = self._centre + (last["target"] - miss - self._centre) / stiffer
        last["on_goal"] *= stiffer
        return missed / length

    def _assure(self, nominal: Nominal, spreads: Array) -> float:
        """For `goal.probability`, the last covariance gets a weight."""
        goal, wanted = self.scenario.goal, asked_of_goal(self.scenario)
        short = wanted - goal_probability(goal, nominal.beliefs[-1], spreads[-1]) if wanted else 0
        if short <= 0:
            return 0.0
        diagonal = -1, goal.index, goal.index
        variance = spreads[diagonal].sum() + goal.radius**2
        self._on_spread = _STIFFER * self._on_spread or self._cost.scales.cost / variance
        self._given["Wx"][diagonal] = self.scenario.uncertainty_weights[diagonal] + self._on_spread
        return short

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
        self._given["shifts"], self._broken = sooner + self._pressed + self._inside, broken
        self._given["weights"] *= stiffer
        return float(broken.max())

    def _avoid(self, nominal: Nominal, spreads: Array) -> float:
        scenario = self.scenario
        world, budget, over = scenario.obstacles, risk_budget(scenario), float(not self._clear)
        if world and budget and self._clear and not scenario.system.start:
            risk = encounters(world, scenario.robot, self.path(nominal), spreads).risk.sum()
            over = max(float(risk) - budget, 0.0)
        self._given["on_obstacles"] *= _STIFFER if over else 1
        return over
