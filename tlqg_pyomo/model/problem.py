"""What solvers and replanning need to know about a model, and moving values in and out of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.prediction import Prediction, predict
from tlqg_pyomo.expressions.tape import CONTEXT, Array
from tlqg_pyomo.model.algebra.expressions import Component
from tlqg_pyomo.model.external import SPREAD, contexts_of
from tlqg_pyomo.model.families import Family, set_values
from tlqg_pyomo.model.formulation import Formulation
from tlqg_pyomo.model.scales import Scales
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.system import System


@dataclass(eq=False)
class Problem:
    """A Pyomo model, with all that the search needs to know about it."""

    model: pyo.ConcreteModel
    scenario: Scenario  # whose numbers the model holds now; its horizon is the model's
    formulation: Formulation
    scales: Scales
    stated: Scenario  # whose formulas the model's rows are; they may read `model.parameter`
    parametric: bool = False  # whether the robot's and the sensors' formulas do so too
    families: dict[str, Family] = field(default_factory=dict)  # u, x, P and further unknowns
    equations: dict[str, Family | None] = field(default_factory=dict)  # the formulation's
    parts: list[Any] = field(default_factory=list)  # each a `part.Part`; the user's own come last
    edited: bool = False  # whether the user may have changed it, so that it says what is asked
    takes_windows: bool = False  # whether it has been made ready for replans
    passed: int = 0  # how many of the scenario's places a replan that is under way leaves out
    _predicted: Prediction | None = None

    def __post_init__(self) -> None:
        # Pyomo's place for a library's data, which follows a model into its clones and pickles.
        self.model.private_data()["problem"] = self

    @property
    def x(self) -> Family:
        return self.families["x"]

    @property
    def u(self) -> Family:
        return self.families["u"]

    @property
    def P(self) -> Family:
        return self.families["P"]

    @property
    def spread(self) -> Family | None:
        """The spread of the true state, if the model has it."""
        return self.families.get(SPREAD)

    def system_from(self, t: int) -> System:
        """The system for a path that starts at the model's step `t`, with its clock set to then."""
        return self.scenario.system.starting(self.model.step_context[t + 1, "time"].value)

    def part(self, name: str) -> Any:
        """The part of this name, if any. The user's own wins over a built-in one."""
        return next((one for one in reversed(self.parts) if one.name == name), None)

    def owner(self, constraint: Component) -> Any:
        """The part that a constraint, or a row of one, belongs to. None if the user added it."""
        name = constraint.parent_component().name
        return next((one for one in self.parts if one.component_name == name), None)

    def label(self, constraint: Component) -> str:
        """The name by which the user knows a constraint, or the one that a row belongs to."""
        owner = self.owner(constraint)
        return owner.name if owner else constraint.parent_component().local_name

    def belief(self, t: int) -> tuple[Array, Array]:
        """The mean and covariance that the model has at step `t`."""
        return self.x.read(t, t + 1)[0], self.P.read(t, t + 1)[0]

    def predict(self, path: Trajectory) -> Prediction:
        """The LQG prediction about `path`. The last is cached, as a round asks for it often."""
        last, wanted = self._predicted, (self.scenario, path, self.passed)
        if not last or (last.scenario, last.path, last.passed) != wanted:
            self._predicted = last = predict(*wanted)
        return last


def problem_of(model: object) -> Problem:
    """The `Problem` that a Pyomo model belongs to. Raises ScenarioError if there is none."""
    if not (isinstance(model, pyo.ConcreteModel) and "problem" in model.private_data()):
        raise ScenarioError("expected a model from build_model")
    return model.private_data()["problem"]


def remove(model: pyo.ConcreteModel, *names: str) -> None:
    """Delete components, where they exist, with their scaling factors and multipliers."""
    kinds = (pyo.Var, pyo.Constraint, pyo.Objective)
    for component in filter(lambda c: c is not None, map(model.component, names)):
        block = component.ctype is pyo.Block
        for member in component.component_data_objects(kinds) if block else component.values():
            model.scaling_factor.pop(member, None)
            model.dual.pop(member, None)
        model.del_component(component)


def _values(
    problem: Problem, path: Trajectory, spread: Array | None = None
) -> Iterator[tuple[Family, Array]]:
    """Each family with its vectors or matrices along `path`."""
    arrays = {"u": path.controls, "x": path.states, "P": path.covariances}
    if further := problem.formulation.values:
        floor = np.array([member.value for member in problem.model.floor.values()])
        arrays |= further(problem.scenario, path, floor)
    if problem.spread:
        arrays[SPREAD] = problem.predict(path).loop.spread if spread is None else spread
    for name, family in problem.families.items():
        if name in arrays:
            yield family, arrays[name]


def load(problem: Problem, path: Trajectory, spread: Array | None = None) -> None:
    """Set the free variables to `path`.

    A path that is shorter than the horizon, as a replan's is, fills the last steps. `spread` is
    that of the true state, if it is not to be predicted from `path`.
    """
    for family, arrays in _values(problem, path, spread):
        family.load(arrays)


def set_context(problem: Problem, key: str, values: Array | float) -> None:
    """Set `model.step_context[t, key]` from one value or (K,). `key` is "time" or "rounding"."""
    model = problem.model
    for t, value in zip(model.steps, np.broadcast_to(values, len(model.steps)).tolist()):
        model.step_context[t, key].value = value


def coefficients_of(problem: Problem) -> Array:
    """(K, coefficients): those of the sensors' surrogates in the model; it may hold none."""
    return contexts_of(problem.model)[:, len(CONTEXT) :]


def set_coefficients(problem: Problem, values: Array) -> None:
    """Give the sensors the coefficients of `System.surrogates`, for the model's last steps."""
    contexts = contexts_of(problem.model)
    contexts[-len(values) :, len(CONTEXT) :] = values
    set_values(problem.model.step_context.values(), contexts)


def pin(problem: Problem, path: Trajectory, first: int, control: Array | None = None) -> None:
    """Make the model start at step `first`, by fixing all steps up to it at the start of `path`.

    The controls before that step are fixed at `control`, or else at the path's first.
    """
    for family, arrays in _values(problem, path):
        if family is problem.u:
            family.pin(arrays[0] if control is None else control, first - 1)
        else:
            family.pin(arrays[0], first)


def restart(problem: Problem, path: Trajectory) -> None:
    """Fix step 0 of P, and of what derives from it such as its factor L, to agree with `path`."""
    for family, arrays in _values(problem, path):
        if family.is_variable and arrays.ndim == 3 and 0 in family.layout.steps:
            family.pin(arrays[0], 0)


def given_values(problem: Problem, states: Array, covariances: Array) -> dict[int, float]:
    """The `given` argument of `evaluate` that puts these states and covariances in for x and P.

    The model itself is not changed. Arrays that are shorter than the horizon fill the last steps.
    """
    pairs = chain(problem.x.pairs(states), problem.P.pairs(covariances))
    return {id(member): value for member, value in pairs}
