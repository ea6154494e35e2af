"""The pieces that formulations are written with: families of variables, and their equations.

A family holds a vector or a matrix for each step. An equation is a function on NumPy arrays of
terms, such as `A @ P @ A.T`. It is called once, and its algebra is repeated at every step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import IndexedVar
from pyomo.core.expr import EqualityExpression

from tlqg_pyomo.planning.terms import Stamp
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.expressions import Chain
from tlqg_pyomo.system.symbols import record, unknowns
from tlqg_pyomo.system.tape import Array

Arguments = Callable[[int], Sequence["At"]]


@dataclass(frozen=True)
class Layout:
    """Which entries of each step's vector or matrix are stored, and how large they are expected."""

    form: str  # "vector", "full", "lower" or "symmetric"
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    steps: range
    units: tuple[int, int] = (1, 1)  # an entry's size: its row's and column's spreads to these

    @cached_property
    def positions(self) -> tuple[Any, ...]:
        if self.form == "vector":
            return (np.arange(len(self.rows)),)
        full = np.ones((len(self.rows), len(self.columns)))
        masks = {"lower": np.tril(full), "symmetric": np.triu(full), "full": full}
        return np.nonzero(masks[self.form])

    @cached_property
    def keys(self) -> list[tuple[str, ...]]:
        axes = (self.rows, self.columns)
        return [tuple(axis[i] for axis, i in zip(axes, place)) for place in zip(*self.positions)]

    def indices(self, steps: range) -> list[tuple[Any, ...]]:
        return [(t, *key) for t in steps for key in self.keys]

    def stored(self, arrays: Array) -> Array:
        """(..., entries) from whole vectors or matrices."""
        return arrays[(..., *self.positions)]

    def whole(self, entries: Array) -> Array:
        """The reverse of `stored`."""
        shape = (len(self.rows), len(self.columns))[: len(self.positions)]
        arrays = np.zeros((*entries.shape[:-1], *shape), entries.dtype)
        arrays[(..., *self.positions)] = entries
        if self.form == "symmetric":
            arrays[(..., *self.positions[::-1])] = entries
        return arrays


class _EitherTriangle:
    """Lets `P[t, "y", "x"]` find `P[t, "x", "y"]`."""

    _data: dict[Any, Any]

    def __getitem__(self, index: Any) -> Any:
        if type(index) is tuple and len(index) == 3 and type(index[1]) is type(index[2]) is str:
            mirrored = (index[0], index[2], index[1])
            if type(index[0]) is not slice and mirrored in self._data:
                return self._data[mirrored]
        return super().__getitem__(index)  # type: ignore[misc]


class SymmetricVar(_EitherTriangle, IndexedVar):
    pass


class SymmetricChain(_EitherTriangle, Chain):
    pass


At = tuple[Layout, list[Any]]  # one step of a family


def at(family: Any, t: int = 0) -> At:
    """Step `t` of a family, as an argument for an equation."""
    return family.layout, family.by_step[t - family.layout.steps.start]


def declare(model: pyo.ConcreteModel, name: str, kind: Any, layout: Layout, **keywords: Any) -> Any:
    """Add a family of the Pyomo class `kind` to the model."""
    indices = layout.indices(layout.steps)
    family = kind(pyo.Set(initialize=indices, dimen=1 + len(layout.positions)), **keywords)
    model.add_component(name, family)
    members, size = list(family.values()), len(layout.keys)
    family.layout = layout
    family.by_step = [members[i * size : (i + 1) * size] for i in range(len(layout.steps))]
    return family


def matrices(
    model: pyo.ConcreteModel,
    name: str,
    form: str,
    doc: str,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    units: tuple[int, int] = (1, 1),
    first: int = 0,
) -> Any:
    """A Var for steps `first` to K. Rows and columns are the states, unless named readings."""
    axes = (tuple(model.states if axis is None else axis) for axis in (rows, columns))
    layout = Layout(form, next(axes), next(axes), range(first, len(model.steps) + 1), units)
    return declare(
        model, name, SymmetricVar if form == "symmetric" else IndexedVar, layout, doc=doc
    )


def belief_variables(model: pyo.ConcreteModel, scenario: Scenario) -> tuple[Any, Any]:
    """`model.x` and `model.P` as variables. Step 0 is fixed to the start."""
    return (
        matrices(model, "x", "vector", "state"),
        matrices(model, "P", "symmetric", "covariance of the estimation error, after the reading"),
    )


def chain(model: pyo.ConcreteModel, name: str, form: str, doc: str) -> Any:
    """Named expressions for steps 0 to K, to be given their `definitions`."""
    layout = Layout(form, tuple(model.states), tuple(model.states), range(len(model.steps) + 1))
    kind = SymmetricChain if form == "symmetric" else Chain
    return declare(model, name, kind, layout, doc=doc, initialize=0.0)


def repeat(
    model: pyo.ConcreteModel,
    name: str,
    function: Callable[..., Sequence[Any]],
    arguments: Arguments,
) -> Callable[[int], list[Any]]:
    """A function of the step, which gives the flat outputs of `function` there as expressions."""
    layouts = [layout for layout, _ in arguments(1)]
    inputs = [unknowns(len(layout.keys)) for layout in layouts]
    tape = record(inputs, function(*(layout.whole(i) for layout, i in zip(layouts, inputs))))
    stamp = Stamp(tape, sum(map(len, inputs)), model.term)
    return lambda t: stamp([term for _, terms in arguments(t) for term in terms], name, t)


def definitions(
    model: pyo.ConcreteModel, family: Any, function: Callable[..., Array], arguments: Arguments
) -> None:
    """Define a chain at steps 1 to K as `function` of `arguments(t)`."""
    values = repeat(model, family.name, lambda *a: [family.layout.stored(function(*a))], arguments)
    for t in model.steps:
        for link, value in zip(at(family, t)[1], values(t)):
            link.set_value(value)


def equations(
    model: pyo.ConcreteModel,
    name: str,
    doc: str,
    family: Any,
    function: Callable[..., Any],
    arguments: Arguments,
    units: tuple[int, int] | None = None,
) -> None:
    """The constraint `family[t] == function(*arguments(t))` for steps 1 to K, entry by entry.

    A function that returns a pair gives both sides itself, and `units` are then theirs.
    """
    layout = family.layout

    def residual(own: Array, *terms: Array) -> list[Array]:
        sides = function(*terms)
        left, right = sides if isinstance(sides, tuple) else (own, sides)
        return [layout.stored(left - right)]

    residuals = repeat(model, name, residual, lambda t: (at(family, t), *arguments(t)))
    rows = Layout(
        layout.form, layout.rows, layout.columns, range(1, layout.steps.stop), units or layout.units
    )
    stated = [EqualityExpression((residual, 0.0)) for t in rows.steps for residual in residuals(t)]
    declare(
        model, name, pyo.Constraint, rows, doc=doc, rule=dict(zip(rows.indices(rows.steps), stated))
    )


def motion(model: pyo.ConcreteModel, scenario: Scenario) -> None:
    equations(
        model,
        "motion",
        "x[t] = f(x[t-1], u[t-1], 0)",
        model.x,
        lambda x, u: scenario.robot.expect(x, u)[0],
        lambda t: (at(model.x, t - 1), at(model.u, t - 1)),
    )
