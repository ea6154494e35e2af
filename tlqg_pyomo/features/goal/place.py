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
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.part import Surrogate
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Place
from tlqg_pyomo.system.rollout import Trajectory

BALL = "|ball|"  # stands among the states' names for those that share the radius
_POWER = 6  # two equal risks together need a margin that is wider by about this root of 2


def shape_of(place: Place) -> object:
    """All that decides a place's rows, beyond their numbers."""
    return place.index.tolist(), place.radius > 0, place.probability, sorted(place.within)


class InPlace(Surrogate):
    """At the model's `step`, the `state` is within its `widths` of the `target`.

    Those are the parameters NAME_radius, under BALL, and NAME_within for the states that have their
    own tolerance. Without a radius, the other states must be exactly at the target. The target
    depends on the path only by the turn in which its angles lie.
    """

    squared = True
    step: int
    state: Mapping[str, Member]
    target: pyo.Param

    def __init__(self, problem: Problem, place: Place) -> None:
        super().__init__(problem, place.name)
        self._number, states = place.number, problem.scenario.robot.states
        self.names = [states[i] for i in place.index]
        self.widths: dict[str, Member] = {}
        if own := [states[i] for i in place.within]:
            self.widths |= self.declare("within", pyo.Param(own, initialize=1.0, mutable=True))
        if place.radius and place.in_ball.any():
            self.widths[BALL] = self.declare("radius", pyo.Param(initialize=1.0, mutable=True))
        self.take_numbers()

    @property
    def place(self) -> Place:
        """As `problem.scenario` has it now."""
        scenario = self.problem.scenario
        return scenario.declared_via[self._number - 1] if self._number else scenario.goal

    def declare(self, suffix: str, component: Term) -> Term:
        """Add a component whose values the planner sets, under this place's name, and return it."""
        self.model.add_component(name := f"{self.name}_{suffix}", component)
        self.managed += (name,)
        return component

    def errors(self) -> dict[str, Term]:
        return {name: self.state[name] - self.target[name] for name in self.names}

    def _rows(self) -> dict[str, Term]:
        """By state or BALL."""
        errors, shared = self.errors(), [name for name in self.names if name not in self.widths]
        rows = {n: self.state[n] == self.target[n] for n in shared if BALL not in self.widths}
        for key, width in self.widths.items():
            rows[key] = sum(errors[n] ** 2 for n in (shared if key == BALL else [key])) <= width**2
        return rows

    def _scale(self, rows: dict[str, Term]) -> None:
        """Give the constraint that has been made of these `_rows` its scaling factors."""
        sizes = self.problem.scales.size
        for key, row in zip(rows, self.model.component(self.name).values()):
            size = self.widths[key].value ** 2 if key in self.widths else sizes[key]
            self.model.scaling_factor[row] = 1 / size

    def step_of(self, row: Member) -> int:
        return self.step

    def step_on(self, path: Trajectory) -> int:
        """The `step`, counted from the start of a path that fills the model's last steps."""
        return self.step - (len(self.model.steps) - len(path.controls))

    def take_numbers(self) -> None:
        place, states = self.place, self.problem.scenario.robot.states
        for key, width in self.widths.items():
            width.value = place.radius if key == BALL else place.within[states.index(key)]

    def approximate(self, path: Trajectory) -> None:
        place, state = self.place, path.states[self.step_on(path)]
        turns = np.round((state[place.index] - place.state) / (2 * np.pi)) * place.wraps
        set_values(self.target.values(), place.state + 2 * np.pi * turns)


def _quantile_of_distance(error: Array, spread: Array, z: float) -> Term:
    """Of a Gaussian's distance from the origin, by Wilson and Hilferty's cube root."""
    mean = error @ error + np.trace(spread)
    skew = (2 * (spread * spread).sum() + 4 * error @ spread @ error) / (9 * mean**2)
    return mean**0.5 * (1 - skew + z * skew**0.5) ** 1.5


def _quantile_of_miss(place: Place, error: Array, spread: Array, widths: Array) -> Term:
    """Roughly, the asked quantile of `place.distance` in radii, for a Gaussian error in its states.

    `widths` stands for `place.half_widths`. The ball and each state with its own tolerance have a
    quantile, and a high norm of those stands for their greatest. So the solver can trade one's risk
    against another's.
    """
    error, spread, z = error / widths, spread / np.outer(widths, widths), ndtri(place.probability)
    groups = [*np.argwhere(~place.in_ball), np.flatnonzero(place.in_ball)]
    parts = [_quantile_of_distance(error[g], spread[np.ix_(g, g)], z) for g in groups if len(g)]
    return sum(part**_POWER for part in parts) ** (1 / _POWER)


class PlaceProbability(ChanceMargin):
    """A quantile of the true state's distance from a place's centre is within the radius.

    The quantile is a formula, times a factor that makes it agree with samples of the closed loop.
    """

    def __init__(self, nominal: InPlace) -> None:
        """It holds at the step at which the `nominal` state is in the place."""
        super().__init__(nominal.problem, f"{nominal.name}_probability")
        model, place = self.model, nominal.place
        assert place.probability
        self._nominal, self._asked = nominal, place.probability
        self.off_with = (place.key, place.name)
        doc = "the sampled quantile over its formula's, on the last path"
        self._factor = nominal.declare("fit", pyo.Param(initialize=1.0, mutable=True, doc=doc))
        # The half widths and then the radius, which a replan does not shrink to aim at the centre.
        sizes = dict(zip([*nominal.names, BALL], [*place.half_widths.tolist(), place.radius]))
        self._sizes = nominal.declare("size", pyo.Param([*sizes], initialize=sizes, mutable=True))
        doc = "share of the radius by which a replan may miss"
        self._shortfall = pyo.Var(bounds=(0, 0), initialize=0.0, doc=doc)
        model.add_component(f"{place.name}_shortfall", self._shortfall)
        verb = "is in the stop" if place.number else "ends in the goal"
        doc = f"the true state {verb} with probability {self._asked:g}"
        model.add_component(self.name, row := pyo.Constraint(expr=self._row(), doc=doc))
        model.scaling_factor[row] = 1 / place.radius

    def _spread(self, row: str, column: str) -> Term:
        """An entry of the true spread at the place, in the model."""
        return self._variance(self._nominal.step, row, column)

    def _row(self) -> Term:
        errors, (*widths, radius) = self._nominal.errors(), self._sizes.values()
        spread = [[self._spread(a, b) for b in errors] for a in errors]
        arrays = (np.array(terms, object) for terms in ([*errors.values()], spread, widths))
        quantile = _quantile_of_miss(self._nominal.place, *arrays)
        return radius * (self._factor * quantile - self._shortfall) <= radius

    def restate(self) -> None:
        self.model.component(self.name).set_value(self._row())

    def step_of(self, row: Member) -> int:
        return self._nominal.step

    def approximate(self, path: Trajectory) -> None:
        place = self._nominal.place
        set_values(self._sizes.values(), np.r_[place.half_widths, place.radius])
        super().approximate(path)

    def shortfalls(self) -> list[Member]:
        return [self._shortfall]

    def cost(self) -> list[Term]:
        return [self._shortfall_price * self._shortfall]

    def _weights(self, path: Trajectory, extra: Term) -> list[tuple[Member, float]]:
        on_a_guess = not (self._rounds or self.stage.widening)
        if extra and on_a_guess:  # which saturates unlike an optimum, so take no samples
            return [(self._factor, 1 + extra)]
        place, step = self._nominal.place, self._nominal.step_on(path)
        prediction, asked = self.problem.predict(path), self._asked
        floor = np.diag([self.model.floor[name].value for name in self._nominal.names])
        spread = prediction.true_spread[step][np.ix_(place.index, place.index)] + floor
        error = place.error(path.states[step])
        formula = place.radius * _quantile_of_miss(place, error, spread, place.half_widths)
        # Three standard errors of a validation to spare, so that most plans pass their first.
        spare = 3 * math.sqrt(asked * (1 - asked) / full_runs(self.problem.scenario, 1 - asked))
        level = asked + bool(extra) * min(spare, 0.7 * (1 - asked))
        sampled = np.quantile(place.distance(prediction.true_states(step)), level, method="higher")
        return [(self._factor, float(sampled / formula * (1 + extra)))]

    def widened(self, runs: Validation, failed: Requirement, before: Term, more: float) -> Term:
        """The factor by which the runs' distance from the place's centre exceeds the predicted."""
        place, violation = self._nominal.place, runs.violation(failed)
        step = int(np.argmax((violation > -np.inf).all(axis=0)))
        sampled = place.distance(self.problem.predict(runs.plan.path).true_states(step))
        misses = violation[:, step] + place.radius, sampled
        simulated, predicted = (passing_quantile(one, 1 - self._asked) for one in misses)
        lacking = (simulated - place.radius) / predicted
        return float(widened_factor(before, simulated / predicted, lacking, more))
