"""A place in the model, be it the goal or a stop: being in it, and being so with a probability."""

import math
from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtri

from tlqg_pyomo.execution.requirement import Requirement
from tlqg_pyomo.execution.validation import Validation, full_runs
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.chances.margin import ChanceMargin, passing_quantile, widened_factor
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Place
from tlqg_pyomo.system.rollout import Trajectory

BALL = "|ball|"  # stands among the states' names for those that share the radius
_POWER = 6  # two equal risks together need a margin that is wider by about this root of 2


def place_rows(
    at: Mapping[str, Term], target: Mapping[str, Term], widths: Mapping[str, Term]
) -> dict[str, tuple[Term, float | None]]:
    """The rows that keep the states `at` in a place, by state or BALL, with their scaling factors.

    `widths` has the parameters for the own tolerances by state, and for the radius under BALL.
    Without a radius, the states that have no tolerance must be exactly at `target`.
    """
    errors = {name: at[name] - target[name] for name in target}
    squares = {name: errors[name] ** 2 for name in widths if name != BALL}
    shared = [name for name in target if name not in widths]
    rows: dict[str, tuple[Term, float | None]] = {}
    if BALL in widths:
        squares[BALL] = sum(errors[name] ** 2 for name in shared)
    else:
        rows = {name: (at[name] == target[name], None) for name in shared}
    for key, square in squares.items():
        rows[key] = square <= widths[key] ** 2, pyo.value(widths[key]) ** -2
    return rows


def shape_of(place: Place) -> object:
    """All that decides a place's rows, beyond their numbers."""
    return place.index.tolist(), place.radius > 0, place.probability, sorted(place.within)


def target_near(place: Place, state: Array) -> Array:
    """The place's centre, with its angles shifted by whole turns to lie nearest to `state`."""
    turns = np.round((state[place.index] - place.state) / (2 * np.pi)) * place.wraps
    return place.state + 2 * np.pi * turns


def _quantile_of_distance(error: Array, spread: Array, z: float) -> Term:
    """Of a Gaussian's distance from the goal's centre, by Wilson and Hilferty's cube root."""
    mean = error @ error + np.trace(spread)
    skew = (2 * (spread * spread).sum() + 4 * error @ spread @ error) / (9 * mean**2)
    return mean**0.5 * (1 - skew + z * skew**0.5) ** 1.5


def quantile_of_miss(goal: Place, error: Array, spread: Array, stretch: Array, z: float) -> Term:
    """Roughly, the quantile at `z` of `goal.distance`, for a Gaussian error in the goal's states.

    `stretch` has the radius over the tolerance for each state that has its own, in the order of
    `goal.index`. The ball and these states each have a quantile, and a high norm of those stands
    for their greatest. So the solver can trade one's risk against another's.
    """
    if not goal.within:
        return _quantile_of_distance(error, spread, z)
    groups = [([i], by) for i, by in zip(np.flatnonzero(~goal.in_ball), stretch)]
    if goal.in_ball.any():
        groups.append((list(np.flatnonzero(goal.in_ball)), 1.0))
    parts = (by * _quantile_of_distance(error[g], spread[np.ix_(g, g)], z) for g, by in groups)
    return goal.radius * sum((part / goal.radius) ** _POWER for part in parts) ** (1 / _POWER)


def stretch_of(goal: Place) -> Array:
    """The numbers for the `stretch` of `quantile_of_miss`."""
    return goal.radius / goal.half_widths[~goal.in_ball]


class PlaceProbability(ChanceMargin):
    """A quantile of the true state's distance from a place's centre is within the radius.

    The quantile is a formula, times a factor that makes it agree with samples of the closed loop.
    A subclass says which place that is, and at which step.
    """

    def __init__(self, problem: Problem, key: str, radius_name: str, verb: str) -> None:
        """Its components' names begin with `key`, but for the parameter `radius_name`."""
        super().__init__(problem, f"{key}_probability")
        model, data, place = problem.model, problem.model.scenario_data, self.place
        assert place.probability
        self._asked = place.probability
        self._factor = pyo.Param(
            initialize=1.0, mutable=True,
            doc="the sampled quantile over its formula's, on the last path",
        )  # fmt: skip
        self._shortfall = pyo.Var(
            bounds=(0, 0), initialize=0.0, doc="share of the radius by which a replan may miss"
        )
        # Not `model.goal_radius`, which a replan shrinks in order to aim at the centre.
        self._radius = pyo.Param(initialize=place.radius, mutable=True)
        model.add_component(f"{key}_fit", self._factor)
        model.add_component(f"{key}_shortfall", self._shortfall)
        data.add_component(radius_name, self._radius)
        self._stretch = np.array([], object)
        if stretch := dict(enumerate(stretch_of(place))):
            parameter = pyo.Param(list(stretch), initialize=stretch, mutable=True)
            data.add_component(f"{key}_stretch", parameter)
            self._stretch = np.array(list(parameter.values()), object)
        in_data = (radius_name, f"{key}_stretch", "shortfall_price")
        self.managed = (f"{key}_fit", *(f"scenario_data.{name}" for name in in_data))
        doc = f"the true state {verb} with probability {self._asked:g}"
        model.add_component(self.name, row := pyo.Constraint(expr=self._row(), doc=doc))
        model.scaling_factor[row] = 1 / place.radius

    @property
    def place(self) -> Place:
        """The goal or stop, as `problem.scenario` has it now."""
        raise NotImplementedError

    def _errors(self) -> Mapping[str, Term]:
        """By name, how far each of the place's states is from its centre, in the model."""
        raise NotImplementedError

    def _spread(self, row: str, column: str) -> Term:
        """An entry of the true spread at the place, in the model."""
        raise NotImplementedError

    def _step_on(self, path: Trajectory) -> int:
        """The step of `path` that the model's row is about now."""
        raise NotImplementedError

    def cost(self) -> list[Term]:
        return [self._shortfall_price() * self._shortfall]

    def _row(self) -> Term:
        errors, z = self._errors(), float(ndtri(self._asked))
        spread = np.array([[self._spread(a, b) for b in errors] for a in errors])
        quantile = quantile_of_miss(
            self.place, np.array([*errors.values()]), spread, self._stretch, z
        )
        return self._factor * quantile - self._radius * self._shortfall <= self._radius

    def restate(self) -> None:
        self.model.component(self.name).set_value(self._row())

    def approximate(self, path: Trajectory) -> None:
        self._radius.value = self.place.radius
        for parameter, value in zip(self._stretch, stretch_of(self.place).tolist()):
            parameter.value = value
        super().approximate(path)

    def shortfalls(self) -> list[tuple[Member, float | None]]:
        return [(self._shortfall, None)]

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        on_a_guess = not (self._rounds or self.stage.widening)
        if extra and on_a_guess:  # which saturates unlike an optimum, so take no samples
            return [(self._factor, 1 + extra)]
        place, prediction, step = self.place, self.problem.predict(path), self._step_on(path)
        floor = [self.model.floor[self.problem.scenario.robot.states[i]].value for i in place.index]
        spread = prediction.true_spread[step][np.ix_(place.index, place.index)] + np.diag(floor)
        asked, misses = self._asked, place.distance(prediction.true_states(step))
        error = place.error(path.states[step])
        formula = quantile_of_miss(place, error, spread, stretch_of(place), float(ndtri(asked)))
        # Three standard errors of a validation to spare, so that most plans pass their first.
        spare = 3 * math.sqrt(asked * (1 - asked) / full_runs(self.problem.scenario, 1 - asked))
        level = asked + bool(extra) * min(spare, 0.7 * (1 - asked))
        sampled = np.quantile(misses, level, method="higher")
        return [(self._factor, float(sampled / formula * (1 + extra)))]

    def widened(self, runs: Validation, failed: Requirement, before: Term, more: float) -> Term:
        """The factor by which the runs' distance from the place's centre exceeds the predicted."""
        place, violation = self.place, runs.violation(failed)
        step = int(np.argmax((violation > -np.inf).all(axis=0)))
        sampled = place.distance(self.problem.predict(runs.plan.path).true_states(step))
        misses = violation[:, step] + place.radius, sampled
        simulated, predicted = (passing_quantile(one, 1 - self._asked) for one in misses)
        lacking = (simulated - place.radius) / predicted
        return float(widened_factor(before, simulated / predicted, lacking, more))
