"""The true state ends in the goal with a probability, and the feedback has room to see to it."""

import math

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtri

from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.trial import Trial, full_runs
from tlqg_pyomo.model.chances.margin import Margin, passing_quantile
from tlqg_pyomo.model.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirement import Requirement, Stage
from tlqg_pyomo.scenario.types import Goal
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Array, Term

_NORM = "|u|"  # stands among the controls' names for the limit on their norm
_POWER = 6  # two equal risks together need a margin that is wider by about this root of 2


def _quantile_of_distance(error: Array, spread: Array, z: float) -> Term:
    """Of a Gaussian's distance from the goal's centre, by Wilson and Hilferty's cube root."""
    mean = error @ error + np.trace(spread)
    skew = (2 * (spread * spread).sum() + 4 * error @ spread @ error) / (9 * mean**2)
    return mean**0.5 * (1 - skew + z * skew**0.5) ** 1.5


def quantile_of_miss(goal: Goal, error: Array, spread: Array, stretch: Array, z: float) -> Term:
    """Roughly, the quantile at `z` of `goal.distance`, for a Gaussian error in the goal's states.

    `stretch` has the radius over the tolerance for each state that has its own, in the order of
    `goal.index`. The ball and these states each have a quantile, and a high norm of those stands
    for their greatest. So the solver can trade one's risk against another's.
    """
    if not goal.within:
        return _quantile_of_distance(error, spread, z)
    groups = [([i], by) for i, by in zip(np.flatnonzero(~goal.in_ball), stretch)]
    groups += [(list(np.flatnonzero(goal.in_ball)), 1.0)] * bool(goal.in_ball.any())
    parts = (by * _quantile_of_distance(error[g], spread[np.ix_(g, g)], z) for g, by in groups)
    return goal.radius * sum((part / goal.radius) ** _POWER for part in parts) ** (1 / _POWER)


def stretch_of(goal: Goal) -> Array:
    """The numbers for the `stretch` of `quantile_of_miss`."""
    return goal.radius / goal.half_widths[~goal.in_ball]


class GoalProbability(Margin):
    """A quantile of the true state's distance from the goal's centre is within the radius.

    The quantile is a formula, times a factor that makes it agree with samples of the closed loop.
    """

    name, off_with = "goal_probability", ("goal",)
    fitted = (
        "goal_fit",
        "scenario_data.whole_radius",
        "scenario_data.goal_stretch",
        "scenario_data.shortfall_price",
    )

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model)
        self.problem, model, goal = problem, problem.model, problem.scenario.goal
        assert goal.probability
        self._asked = goal.probability
        model.goal_fit = pyo.Param(
            initialize=1.0, mutable=True,
            doc="the sampled quantile over its formula's, on the last path",
        )  # fmt: skip
        model.goal_shortfall = pyo.Var(
            bounds=(0, 0), initialize=0.0, doc="share of the radius by which a replan may miss"
        )
        # Not `model.goal_radius`, which a replan shrinks in order to aim at the centre.
        model.scenario_data.whole_radius = pyo.Param(initialize=goal.radius, mutable=True)
        if goal.within:
            model.scenario_data.goal_stretch = pyo.Param(
                range(len(goal.within)), initialize=dict(enumerate(stretch_of(goal))), mutable=True
            )
        model.goal_probability = pyo.Constraint(
            expr=self._row(),
            doc=f"the true state ends in the goal with probability {self._asked:g}",
        )
        model.scaling_factor[model.goal_probability] = 1 / goal.radius

    def cost(self) -> list[Term]:
        return [self._shortfall_price() * self.model.goal_shortfall]

    def _row(self) -> Term:
        model, K, names = self.model, len(self.model.steps), list(self.model.target)
        error = np.array([model.x[K, name] - model.target[name] for name in names])
        spread = np.array([[self._variance(K, a, b) for b in names] for a in names])
        goal, z = self.problem.scenario.goal, float(ndtri(self._asked))
        distance = model.goal_fit * quantile_of_miss(goal, error, spread, self._stretch(), z)
        radius = model.scenario_data.whole_radius
        return distance - radius * model.goal_shortfall <= radius

    def _stretch(self) -> Array:
        parameter = self.model.scenario_data.component("goal_stretch")
        return np.array([] if parameter is None else list(parameter.values()), object)

    def restate(self) -> None:
        self.model.goal_probability.set_value(self._row())

    def step_of(self, row: Member) -> int:
        return len(self.model.steps)

    def refit(self, path: Trajectory) -> None:
        goal = self.problem.scenario.goal
        self.model.scenario_data.whole_radius.value = goal.radius
        for parameter, value in zip(self._stretch(), stretch_of(goal).tolist()):
            parameter.value = value
        super().refit(path)

    def shortfalls(self) -> list[tuple[Member, float | None]]:
        return [(self.model.goal_shortfall, None)]

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        on_a_guess = not (self._rounds or self._stage.caution)
        if extra and on_a_guess:  # which saturates unlike an optimum, so take no samples
            return [(self.model.goal_fit, 1 + extra)]
        goal, prediction = self.problem.scenario.goal, self.problem.predict(path)
        floor = [self.model.floor[name].value for name in self.model.target]
        spread = prediction.true_spread[-1][np.ix_(goal.index, goal.index)] + np.diag(floor)
        asked, misses = self._asked, prediction.misses
        error = goal.error(path.states[-1])
        formula = quantile_of_miss(goal, error, spread, stretch_of(goal), float(ndtri(asked)))
        # Three standard errors of a trial to spare, so that most plans pass their first.
        spare = 3 * math.sqrt(asked * (1 - asked) / full_runs(self.problem.scenario, 1 - asked))
        if self.problem.scenario.system.is_local:  # a few robots miss the wall, and end far off
            spare = max(spare, (1 - asked) / 2)
        level = asked + bool(extra) * min(spare, 0.7 * (1 - asked))
        sampled = np.quantile(misses, level, method="higher")
        return [(self.model.goal_fit, float(sampled / formula * (1 + extra)))]

    def rate(self, trial: Trial) -> Rate:
        return trial.goal_rate()

    def caution_after(self, trial: Trial, caution: Term, overshoot: float) -> Term:
        """The factor by which the runs' distance from the goal's centre exceeds the predicted."""
        sampled = self.problem.predict(trial.plan.path).misses
        driven, predicted = (passing_quantile(m, 1 - self._asked) for m in (trial.misses, sampled))
        lacking = (driven - self.problem.scenario.goal.radius) / predicted
        return float(self._widened(caution, driven / predicted, lacking, overshoot))

    def _probabilities(self, path: Trajectory) -> tuple[float, float]:
        return self._asked, self.problem.predict(path).goal_probability

    def in_the_way(self, states: Array) -> str:
        scenario = self.problem.scenario
        return scenario.goal.in_the_way(states[:, -1], scenario.robot.states)

    def shortcoming(self, path: Trajectory) -> str:
        if not (words := super().shortcoming(path)):
            return ""
        cause = self.in_the_way(self.problem.predict(path).final_states[:, None])
        return f"{words}; {cause}" if cause else words


class ControlReserve(Requirement):
    """Saturated controls cannot correct, so the last steps keep off their limits."""

    name, off_with = "control_reserve", ("goal", "goal_probability")
    always_possible = True
    fitted = ("scenario_data.reserved_limits",)

    @staticmethod
    def limited(problem: Problem) -> list[str]:
        """The controls that have a limit to keep off, and then their norm if it has one."""
        limits, names = problem.scenario.limits, problem.scenario.robot.controls
        boxed = [name for name, ends in zip(names, limits.controls.T) if np.isfinite(ends).any()]
        return boxed + [_NORM] * math.isfinite(limits.control_norm)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model)
        self.problem, model, K = problem, problem.model, problem.scenario.horizon
        steps, names = range(K - min(K, max(3, K // 6)) + 1, K + 1), self.limited(problem)
        self._kept = False
        ends = pyo.Param(steps, names, ("low", "high"), initialize=0.0, mutable=True)
        model.scenario_data.reserved_limits = ends

        @model.Constraint(
            [(t, name) for t in steps for name in names],
            doc="the last controls leave the feedback room within their limits",
        )
        def control_reserve(model: pyo.ConcreteModel, t: int, name: str) -> Term:
            if name == _NORM:
                return sum(u**2 for u in problem.u.members(t - 1)) <= ends[t, name, "high"]
            return ends[t, name, "low"], model.u[t - 1, name], ends[t, name, "high"]

        sizes = {**problem.scales.size, _NORM: problem.scenario.limits.control_norm**2}
        for (_, name), row in model.control_reserve.items():
            model.scaling_factor[row] = 1 / sizes[name]

    def begin(self, stage: Stage) -> None:
        self._kept = stage.searching

    def refit(self, path: Trajectory) -> None:
        scenario, spreads = self.problem.scenario, self.problem.predict(path).control
        settings, limits = scenario.search, scenario.limits

        def reserve(variance: float, half_range: float) -> float:
            wanted = settings.reserve_sigmas * abs(variance) ** 0.5
            return self._kept * min(wanted, settings.most_reserve * half_range)

        for (t, name, side), end in self.model.scenario_data.reserved_limits.items():
            spread = spreads[max(t - 1 - scenario.horizon, -len(spreads))]
            if name == _NORM:
                spare = reserve(np.linalg.eigvalsh(spread)[-1], limits.control_norm)
                end.value = float(limits.control_norm - spare) ** 2
            else:
                i = scenario.robot.controls.index(name)
                low, high = limits.controls[:, i]
                spare = reserve(spread[i, i], (high - low) / 2)
                end.value = float(low + spare if side == "low" else high - spare)

    def give_way(self, status: str) -> bool:
        """The reserve is only a means to the goal's probability, so it goes if it is in the way."""
        was_kept, self._kept = self._kept and self.active, False
        return was_kept
