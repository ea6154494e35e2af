"""The true state ends in the goal with a probability, and the feedback has room to see to it."""

import math

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtri

from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.execution.trial import Trial
from tlqg_pyomo.execution.validation import full_runs
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.chances.margin import Margin, passing_quantile
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirement import Requirement, Stage
from tlqg_pyomo.scenario.types import Goal
from tlqg_pyomo.system.rollout import Trajectory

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


class PlaceProbability(Margin):
    """A quantile of the true state's distance from a place's centre is within the radius.

    The quantile is a formula, times a factor that makes it agree with samples of the closed loop.
    A subclass says which place that is, and at which step.
    """

    def __init__(self, problem: Problem, key: str, radius_name: str, verb: str) -> None:
        """Its components' names begin with `key`, but for the parameter `radius_name`."""
        super().__init__(problem.model)
        self.problem, self.name = problem, f"{key}_probability"
        model, data, place = problem.model, problem.model.scenario_data, self.place
        assert place.probability
        self._asked = place.probability
        self._fit = pyo.Param(
            initialize=1.0, mutable=True,
            doc="the sampled quantile over its formula's, on the last path",
        )  # fmt: skip
        self._shortfall = pyo.Var(
            bounds=(0, 0), initialize=0.0, doc="share of the radius by which a replan may miss"
        )
        # Not `model.goal_radius`, which a replan shrinks in order to aim at the centre.
        self._radius = pyo.Param(initialize=place.radius, mutable=True)
        model.add_component(f"{key}_fit", self._fit)
        model.add_component(f"{key}_shortfall", self._shortfall)
        data.add_component(radius_name, self._radius)
        self._stretch = np.array([], object)
        if stretch := dict(enumerate(stretch_of(place))):
            parameter = pyo.Param(list(stretch), initialize=stretch, mutable=True)
            data.add_component(f"{key}_stretch", parameter)
            self._stretch = np.array(list(parameter.values()), object)
        in_data = (radius_name, f"{key}_stretch", "shortfall_price")
        self.fitted = (f"{key}_fit", *(f"scenario_data.{name}" for name in in_data))
        doc = f"the true state {verb} with probability {self._asked:g}"
        model.add_component(self.name, row := pyo.Constraint(expr=self._row(), doc=doc))
        model.scaling_factor[row] = 1 / place.radius

    @property
    def place(self) -> Goal:
        """The goal or stop, as `problem.scenario` has it now."""
        raise NotImplementedError

    def _errors(self) -> dict[str, Term]:
        """By name, how far each of the place's states is from its centre, in the model."""
        raise NotImplementedError

    def _spread(self, row: str, column: str) -> Term:
        """An entry of the true spread at the place, in the model."""
        raise NotImplementedError

    def _step_on(self, path: Trajectory) -> int:
        """The step of `path` at which it is to be in the place."""
        return len(path.controls)

    def _stated_step(self, path: Trajectory) -> int:
        """The step of `path` that the model's row is about now."""
        return len(path.controls)

    def cost(self) -> list[Term]:
        return [self._shortfall_price() * self._shortfall]

    def _row(self) -> Term:
        errors, z = self._errors(), float(ndtri(self._asked))
        spread = np.array([[self._spread(a, b) for b in errors] for a in errors])
        quantile = quantile_of_miss(
            self.place, np.array([*errors.values()]), spread, self._stretch, z
        )
        return self._fit * quantile - self._radius * self._shortfall <= self._radius

    def restate(self) -> None:
        self.model.component(self.name).set_value(self._row())

    def refit(self, path: Trajectory) -> None:
        self._radius.value = self.place.radius
        for parameter, value in zip(self._stretch, stretch_of(self.place).tolist()):
            parameter.value = value
        super().refit(path)

    def shortfalls(self) -> list[tuple[Member, float | None]]:
        return [(self._shortfall, None)]

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        on_a_guess = not (self._rounds or self._stage.caution)
        if extra and on_a_guess:  # which saturates unlike an optimum, so take no samples
            return [(self._fit, 1 + extra)]
        place, prediction, step = self.place, self.problem.predict(path), self._stated_step(path)
        floor = [self.model.floor[self.problem.scenario.robot.states[i]].value for i in place.index]
        spread = prediction.true_spread[step][np.ix_(place.index, place.index)] + np.diag(floor)
        asked, misses = self._asked, place.distance(prediction.true_states(step))
        error = place.error(path.states[step])
        formula = quantile_of_miss(place, error, spread, stretch_of(place), float(ndtri(asked)))
        # Three standard errors of a trial to spare, so that most plans pass their first.
        spare = 3 * math.sqrt(asked * (1 - asked) / full_runs(self.problem.scenario, 1 - asked))
        level = asked + bool(extra) * min(spare, 0.7 * (1 - asked))
        sampled = np.quantile(misses, level, method="higher")
        return [(self._fit, float(sampled / formula * (1 + extra)))]

    def rate(self, trial: Trial) -> Rate:
        return trial.place_rate(self.name, self.place, self._step_on(trial.plan.path))

    def caution_after(self, trial: Trial, caution: Term, overshoot: float) -> Term:
        """The factor by which the runs' distance from the place's centre exceeds the predicted."""
        place, step = self.place, self._step_on(path := trial.plan.path)
        sampled = place.distance(self.problem.predict(path).true_states(step))
        misses = trial.distances(place, step), sampled
        driven, predicted = (passing_quantile(one, 1 - self._asked) for one in misses)
        lacking = (driven - place.radius) / predicted
        return float(self._widened(caution, driven / predicted, lacking, overshoot))

    def _probabilities(self, path: Trajectory) -> tuple[float, float]:
        return self._asked, self.problem.predict(path).chance_in(self.place, self._step_on(path))

    def shortcoming(self, path: Trajectory) -> str:
        if not (words := super().shortcoming(path)):
            return ""
        samples = self.problem.predict(path).true_states(self._step_on(path))
        cause = self.place.failure_cause(samples, self.problem.scenario.robot.states)
        return f"{words}; {cause}" if cause else words


class GoalProbability(PlaceProbability):
    """The true state is in the goal at the last step."""

    off_with = ("goal",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "goal", "whole_radius", "ends in the goal")

    @property
    def place(self) -> Goal:
        return self.problem.scenario.goal

    def _errors(self) -> dict[str, Term]:
        model, K = self.model, len(self.model.steps)
        return {name: model.x[K, name] - model.target[name] for name in model.target}

    def _spread(self, row: str, column: str) -> Term:
        return self._variance(len(self.model.steps), row, column)

    def step_of(self, row: Member) -> int:
        return len(self.model.steps)

    def failure_cause(self, states: Array) -> str:
        return self.place.failure_cause(states[:, -1], self.problem.scenario.robot.states)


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
