"""The limits on the controls, on how fast they change, and on the states."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.limits.reach import beyond_reach
from tlqg_pyomo.model.algebra.terms import PYOMO
from tlqg_pyomo.model.families import Family, set_values, total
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
        yield ControlLimits(problem, "control_limits", problem.u, robot.controls)
    if np.isfinite(limits.states).any():
        yield StateLimits(problem, "state_limits", problem.x, robot.states)
    if limits.rated:
        yield ControlRates(problem)


def shape(scenario: Scenario) -> object:
    limits = scenario.declared_limits
    ends = np.c_[limits.controls, limits.states, limits.changes]
    return np.isfinite(np.r_[limits.control_norm, ends.flat]).tolist()


def _mutable_ends(names: Sequence[str], box: Array) -> tuple[pyo.Param, dict[str, list[Term]]]:
    """A parameter that holds the finite ends of `box` (2, names), by name and side.

    Also returns, for each name that has one, its low and high member, with None for an open end.
    """
    finite = np.argwhere(np.isfinite(box.T))
    values = {(names[i], _SIDES[side]): float(box[side, i]) for i, side in finite}
    ends = pyo.Param(list(values), initialize=values, mutable=True)
    ends.construct()
    return ends, {
        name: [ends[name, side] if (name, side) in values else None for side in _SIDES]
        for name, _ in values
    }


def _set_ends(ends: pyo.Param, box: Array) -> None:
    """Give a parameter from `_mutable_ends` the numbers of a box with the same open ends."""
    set_values(ends.values(), box.T[np.isfinite(box.T)])


class ControlNorm(Part):
    """Keeps the Euclidean norm of each step's control within `limits.control_norm`."""

    squared, always_possible = True, True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "control_norm")
        model, norm = self.model, problem.scenario.declared_limits.control_norm
        most = model.scenario_data.squared_norm = pyo.Param(initialize=norm**2, mutable=True)
        squares = [total(map(PYOMO["mul"], u, u)) for u in problem.u.by_step]
        rows = {t: square <= most for t, square in enumerate(squares, 1)}
        model.control_norm = pyo.Constraint(
            model.steps, rule=rows, doc="|u[t-1]|^2 <= control_norm^2"
        )
        model.scaling_factor.update((row, norm**-2) for row in model.control_norm.values())

    def take_numbers(self) -> None:
        norm = self.problem.scenario.declared_limits.control_norm
        self.model.scenario_data.squared_norm.value = norm**2


class _Box(Part):
    """Keeps the entries of a vector between two ends, at steps 1 to K."""

    doc: str

    def __init__(self, problem: Problem, name: str, family: Family, names: Sequence[str]) -> None:
        super().__init__(problem, name)
        model = self.model
        self._ends, bounds = _mutable_ends(names, self._box())
        model.scenario_data.add_component(self.name, self._ends)
        rows = {
            (t, name): (bounds[name][0], member, bounds[name][1])
            for t, members in enumerate(family.by_step[-len(model.steps) :], 1)
            for (name,), member in zip(family.layout.keys, members)
            if name in bounds
        }
        model.add_component(self.name, box := pyo.Constraint(list(rows), rule=rows, doc=self.doc))
        size = problem.scales.size
        model.scaling_factor.update((row, 1 / size[name]) for (_, name), row in box.items())

    def _box(self) -> Array:
        """(2, entries): the low and high ends, which may be infinite."""
        raise NotImplementedError

    def take_numbers(self) -> None:
        _set_ends(self._ends, self._box())


class ControlLimits(_Box):
    doc, always_possible = "low <= u[t-1] <= high", True

    def _box(self) -> Array:
        return self.problem.scenario.declared_limits.controls


class StateLimits(_Box):
    doc = "low <= x[t] <= high"
    price = 10.0  # so a diagnosis blames the goal before a physical limit

    def _box(self) -> Array:
        return self.problem.scenario.declared_limits.states

    def restrict(self, window: Window) -> None:
        """A limit that the robot is already bound to break must not fail its replan."""
        if (rows := self.constraint) is not None:
            lost = beyond_reach(self.problem.scenario, window.request)
            keys = ((window.first + t, name) for t, name in lost)
            window.drop(rows[key] for key in keys if key in rows)


class ControlRates(Part):
    """Keeps each control's change from one step to the next between its fall and its rise."""

    always_possible = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "control_rates")
        limits = problem.scenario.declared_limits
        model, controls = self.model, problem.scenario.robot.controls
        model.control_before = pyo.Param(list(controls), initialize=0.0, mutable=True)
        model.scenario_data.control_change, bounds = _mutable_ends(controls, limits.changes)
        self.take_numbers()

        @model.Constraint(model.steps, list(bounds), doc="fall dt <= u[t-1] - u[t-2] <= rise dt")
        def control_rates(model: pyo.ConcreteModel, t: int, name: str) -> Term:
            last = model.u[t - 2, name] if t > 1 else model.control_before[name]
            fall, rise = bounds[name]
            change = model.u[t - 1, name] - last
            if problem.parametric:  # the ends are those for the `dt` that the model was built with
                change *= problem.stated.dt / model.parameter["dt"]
            return fall, change, rise

        size = dict(zip(bounds, limits.slowest_changes.tolist()))
        for (_, name), row in model.control_rates.items():
            model.scaling_factor[row] = 1 / size[name]

    def take_numbers(self) -> None:
        scenario = self.problem.scenario
        changes = scenario.declared_limits.changes * (self.problem.stated.dt / scenario.dt)
        _set_ends(self.model.scenario_data.control_change, changes)
        set_values(self.model.control_before.values(), scenario.control)

    def restrict(self, window: Window) -> None:
        set_values(self.model.control_before.values(), window.request.control)
