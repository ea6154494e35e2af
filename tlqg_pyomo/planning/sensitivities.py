"""How the optimal objective changes with each parameter, from the multipliers and with no solve.

At an optimum, the objective changes with a parameter as the Lagrangian does: the objective, less
each binding row times its multiplier, with the controls held. A rollout at a slightly different
value of the parameter says how the states, the covariances and the margins' spreads then move. So
the formulation's own equations need no multipliers, and every formulation is treated alike.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import OPTIMAL
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Graph, Member, leaf_values
from tlqg_pyomo.model.problem import Problem, given_values
from tlqg_pyomo.model.slacks import bound_slacks
from tlqg_pyomo.scenario.changes import with_parameters
from tlqg_pyomo.scenario.parametric import parameters_named_in
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory, rollout

_NEGLIGIBLE = 1e-7  # of the typical cost: what a row's multiplier is worth, if it does not bind
_STEP = 1e-6  # of a parameter's value, for the central difference


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The Lagrangian at one solution. It keeps its numbers, whatever becomes of the model."""

    scenario: Scenario
    path: Trajectory
    terms: Graph  # the objective, and each row that binds times minus its multiplier
    values: list[float]  # of the graph's leaves
    places: list[tuple[str, object]]  # each leaf's component and index
    length: float  # the problem's typical one
    refusal: str = ""  # why there are no sensitivities, if there are none

    def __call__(self) -> dict[str, float]:
        """The slope of the optimal objective in each top-level parameter, and in a designed dt."""
        if self.refusal:
            raise PlanningError(f"sensitivities: {self.refusal}")
        return {name: self._slope(name) for name in _wanted(self.scenario)}

    def _slope(self, name: str) -> float:
        if name in parameters_named_in(self.scenario, [*self.scenario.system.origin.tabulated]):
            return float("nan")  # a difference would only show the rounding of a sensor's table
        value = self.scenario.parameters[name]
        step = min(_STEP * abs(value), 1e-4 * self.length) or 0.1 * _STEP
        sides: dict[float, float] = {}
        for side in (-step, step):
            with suppress(ScenarioError):  # the value may lie at the edge of what is allowed
                found = self._at(with_parameters(self.scenario, {name: value + side}))
                sides |= {side: found} if np.isfinite(found) else {}
        if len(sides) < 2:
            sides[0.0] = self._at(self.scenario)
        (a, here), (b, there) = [*sides.items()][0], [*sides.items()][-1]
        return (there - here) / (b - a) if a != b else float("nan")

    def _at(self, scenario: Scenario) -> float:
        """The Lagrangian under the same controls, in a scenario with other parameters."""
        moves = self._leaves(scenario) - self._leaves(self.scenario)
        return sum(self.terms.at((self.values + moves).tolist()))

    def _leaves(self, scenario: Scenario) -> Array:
        """The value of each leaf that follows from the controls and the parameters; else 0."""
        own = len(scenario.robot.own_states)
        start = np.r_[self.path.states[0, :own], scenario.mean[own:]]
        path = rollout(scenario.system, start, self.path.covariances[0], self.path.controls)
        if not path.finite:
            return np.full(len(self.places), np.nan)
        place, prediction = scenario.loop_names.index, predict(scenario, path)
        others = [leaves(prediction) for leaves in scenario.hooks("model", "leaves")]

        def leaf(name: str, index: Term) -> Term:
            match name, index:
                case "x", (int(t), state):
                    return path.states[t, place(state)]
                case "P", (int(t), a, b):
                    return path.covariances[t, place(a), place(b)]
                case "uncertainty", int(t):
                    return np.vdot(scenario.uncertainty_weights[t - 1], path.covariances[t])
                case "true_spread" | "held_spread", (int(t), a, b):
                    return prediction.averaged.loop.spread[t, place(a), place(b)]
                case "parameter", str(key):
                    return scenario.parameters.get(key, 0.0)
            return sum(other(name, index) for other in others)

        return np.array([leaf(*where) for where in self.places])


def _wanted(scenario: Scenario) -> list[str]:
    return [name for name in scenario.parameters if name != "dt" or name in scenario.design]


def lagrangian_of(
    problem: Problem,
    path: Trajectory,
    on_bounds: Mapping[int, float],
    residual: float | None = None,
) -> Lagrangian | None:
    """The Lagrangian at the model's solution `path`. None if the scenario has no parameters.

    `on_bounds` are the multipliers of the variables' bounds, by id. `residual` is the solution's
    first-order residual, if that was checked.
    """
    model, scenario = problem.model, problem.scenario
    if not _wanted(scenario):
        return None
    least = _NEGLIGIBLE * problem.scales.cost
    weighted = [objective_of(model).expr]
    for component in model.component_objects(pyo.Constraint, active=True):
        if component.name not in problem.equations:
            for row in component.values():
                dual = model.dual.get(row) if row.active else None
                if dual and abs(dual) > least * model.scaling_factor.get(row, 1.0):
                    weighted.append(-dual * row.body)
    fixed, bounded = _held_by_the_user(problem)
    for member, slack in zip(bounded, bound_slacks(problem, bounded, on_bounds)):
        if slack.binding:
            weighted.append(-on_bounds.get(id(member), 0.0) * member)
    terms = Graph(weighted)

    refusal = f"{fixed[0].name} is fixed; state that as a constraint" if fixed else ""
    if residual and residual > OPTIMAL:
        refusal = "the plan is not optimal, so it has none; widen the solver's limits"
    values = leaf_values(terms, given_values(problem, path.states, path.covariances))
    places = [(leaf.parent_component().local_name, leaf.index()) for leaf in terms.leaves]
    return Lagrangian(scenario, path, terms, values, places, problem.scales.length, refusal)


def _held_by_the_user(problem: Problem) -> tuple[list[Member], list[Member]]:
    """The entries of x and P after the start that are fixed, and those that have bounds."""
    if not (problem.parametric and problem.x.is_variable):  # then no user has had the model
        return [], []
    members = [m for f in (problem.x, problem.P) for (t, *_), m in f.component.items() if t > 0]
    bounded = [m for m in members if not m.fixed and m.bounds not in ((None, None), (0, None))]
    bounded += [m for (t, _), m in problem.x.component.items() if t and m.bounds == (0, None)]
    return [m for m in members if m.fixed], bounded
