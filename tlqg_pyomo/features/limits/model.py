"""The limits on the controls, on how fast they change, and on the states."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.limits.reach import beyond_reach
from tlqg_pyomo.model.algebra.terms import PYOMO
from tlqg_pyomo.model.families import set_values, total
from tlqg_pyomo.model.part import Part, Window
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

_SIDES = ("low", "high")


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    limits, robot = problem.scenario.declared_limits, problem.scenario.robot
    if np.isfinite(limits.control_norm):
        yield ControlNorm(problem)
    if np.isfinite(limits.controls).any():
        yield ControlLimits(problem, "control_limits", robot.controls)
    if np.isfinite(limits.states).any():
        yield StateLimits(problem, "state_limits", robot.states)
    if limits.rated:
        yield ControlRates(problem)


def shape(scenario: Scenario) -> object:
    limits = scenario.declared_limits
    ends = np.c_[limits.controls, limits.states, limits.changes]
    return np.isfinite(np.r_[limits.control_norm, ends.flat]).tolist()


class ControlNorm(Part):
    """Keeps the Euclidean norm of each step's control within `limits.control_norm`."""

    squared, always_possible = True, True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "control_norm")
        model, norm = self.model, problem.scenario.declared_limits.control_norm
        most = model.scenario_data.squared_norm = pyo.Param(initialize=norm**2, mutable=True)
        squares = [total(map(PYOMO["mul"], u, u)) for u in problem.u.by_step]
        rows = {t: square <= most for t, square in enumerate(squares, 1)}
        doc = "|u[t-1]|^2 <= control_norm^2"
        model.control_norm = pyo.Constraint(model.steps, rule=rows, doc=doc)
        model.scaling_factor.update((row, norm**-2) for row in model.control_norm.values())

    def take_numbers(self) -> None:
        norm = self.problem.scenario.declared_limits.control_norm
        self.model.scenario_data.squared_norm.value = norm**2


class _Box(Part, ABC):
    """Keeps the entries of a vector between two ends, at steps 1 to K.

    The ends that are finite are a parameter in `scenario_data`, by the entry's name and the side.
    """

    doc: str

    def __init__(self, problem: Problem, name: str, names: Sequence[str], ends: str = "") -> None:
        super().__init__(problem, name)
        model, finite = self.model, np.argwhere(np.isfinite(self._box().T))
        keys = [(names[i], _SIDES[side]) for i, side in finite]
        self._ends = pyo.Param(keys, initialize=0.0, mutable=True)
        model.scenario_data.add_component(ends or name, self._ends)
        self.take_numbers()
        end = dict(self._ends.items()).get
        rows = {
            (t, name): (end((name, "low")), self._entry(t, name), end((name, "high")))
            for t, name in product(model.steps, dict(keys))
        }
        model.add_component(self.name, box := pyo.Constraint(list(rows), rule=rows, doc=self.doc))
        model.scaling_factor.update((row, 1 / self._size(name)) for (_, name), row in box.items())

    @abstractmethod
    def _box(self) -> Array:
        """(2, entries): the low and high ends, which may be infinite."""

    @abstractmethod
    def _entry(self, t: int, name: str) -> Term:
        """What lies between them, after step `t`."""

    def _size(self, name: str) -> float:
        return self.problem.scales.size[name]

    def take_numbers(self) -> None:
        box = self._box().T
        set_values(self._ends.values(), box[np.isfinite(box)])


class ControlLimits(_Box):
    doc, always_possible = "low <= u[t-1] <= high", True

    def _box(self) -> Array:
        return self.problem.scenario.declared_limits.controls

    def _entry(self, t: int, name: str) -> Term:
        return self.model.u[t - 1, name]


class StateLimits(_Box):
    doc = "low <= x[t] <= high"
    price = 10.0  # so a diagnosis blames the goal before a physical limit

    def _box(self) -> Array:
        return self.problem.scenario.declared_limits.states

    def _entry(self, t: int, name: str) -> Term:
        return self.model.x[t, name]

    def restrict(self, window: Window) -> None:
        """A limit that the robot is already bound to break must not fail its replan."""
        if (rows := self.constraint) is not None:
            lost = beyond_reach(self.problem.scenario, window.request)
            keys = ((window.first + t, name) for t, name in lost)
            window.drop(rows[key] for key in keys if key in rows)


class ControlRates(_Box):
    """Keeps each control's change from one step to the next between its fall and its rise.

    The ends are those for the `dt` that the model was built with.
    """

    doc, always_possible = "fall dt <= u[t-1] - u[t-2] <= rise dt", True

    def __init__(self, problem: Problem) -> None:
        controls = problem.scenario.robot.controls
        problem.model.control_before = pyo.Param(list(controls), initialize=0.0, mutable=True)
        super().__init__(problem, "control_rates", controls, "control_change")

    def _box(self) -> Array:
        scenario = self.problem.scenario
        return scenario.declared_limits.changes * (self.problem.stated.dt / scenario.dt)

    def _entry(self, t: int, name: str) -> Term:
        model, dt = self.model, self.problem.stated.dt
        last = model.u[t - 2, name] if t > 1 else model.control_before[name]
        change = model.u[t - 1, name] - last
        return change * (dt / model.parameter["dt"]) if self.problem.parametric else change

    def _size(self, name: str) -> float:
        return float(abs(self._box()[:, self.problem.scenario.robot.controls.index(name)]).min())

    def take_numbers(self) -> None:
        super().take_numbers()
        set_values(self.model.control_before.values(), self.problem.scenario.control)

    def restrict(self, window: Window) -> None:
        set_values(self.model.control_before.values(), window.request.control)
