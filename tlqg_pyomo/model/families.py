"""Pyomo components that hold a vector or a matrix for each step, seen as NumPy arrays.

Such a component is called a family, and its entries are its members. With `P = Family.of(model.P)`,
`P[t]` is a matrix of Pyomo variables, so that an equation can be written as `A @ P[t] @ A.T`.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations_with_replacement, takewhile
from types import EllipsisType

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.set import SetProduct_OrderedSet

from tlqg_pyomo.expressions.symbols import unknowns
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Component, Member, evaluate


class _EitherTriangle(SetProduct_OrderedSet):
    """An index (step, row, column) that holds one triangle, and finds the other in it too."""

    def get(self, index: object, default: object = None) -> object:
        found = super().get(index, default)
        if found is default and type(index) is tuple and len(index) == 3:
            return super().get((index[0], index[2], index[1]), default)
        return found


def symmetric(steps: Iterable[int], names: Iterable[str]) -> pyo.Set:
    """The index of a symmetric matrix for each step. [t, "y", "x"] finds [t, "x", "y"]."""
    pairs = list(combinations_with_replacement(names, 2))
    return _EitherTriangle(steps, pyo.Set(initialize=pairs, dimen=2))


def lower(steps: Iterable[int], names: Iterable[str]) -> pyo.Set:
    """The index of a lower triangular matrix for each step."""
    rows = list(names)
    pairs = [(a, b) for i, a in enumerate(rows) for b in rows[: i + 1]]
    return SetProduct_OrderedSet(steps, pyo.Set(initialize=pairs, dimen=2))


@dataclass(frozen=True, eq=False)
class Layout:
    """Which entries of each step's vector or matrix a component holds."""

    steps: range
    keys: Sequence[tuple[Hashable, ...]]  # the rest of each entry's index, after the step
    positions: tuple[Array, ...]  # of each entry, along each axis
    mirrored: bool

    @staticmethod
    def of(component: Component) -> "Layout | None":
        """A component's layout; None unless it has consecutive steps, each with the same keys."""
        index = component.index_set()
        if not (index.isfinite() and len(index) and index.dimen in (2, 3)):
            return None
        first = next(iter(index))[0]
        keys = [one[1:] for one in takewhile(lambda one: one[0] == first, index)]
        if type(first) is not int or len(index) % len(keys):
            return None
        steps = range(first, first + len(index) // len(keys))
        states, positions = list(component.model().states), []
        for labels in zip(*keys):
            axis = states if set(labels) <= set(states) else dict.fromkeys(labels)
            place = {label: i for i, label in enumerate(axis)}
            positions.append(np.array([place[label] for label in labels]))
        mirrored = isinstance(component.index_set(), _EitherTriangle) or component.name == "P"
        return Layout(steps, keys, tuple(positions), mirrored)

    @cached_property
    def places(self) -> Array:
        """The whole vector or matrix, with each entry's number among `keys`; -1 if not held."""
        places = np.full([axis.max() + 1 for axis in self.positions], -1)
        if self.mirrored:
            places[self.positions[::-1]] = np.arange(len(self.keys))
        places[self.positions] = np.arange(len(self.keys))
        return places

    def stored(self, arrays: Array) -> Array:
        """(..., entries): the entries that the component holds, of whole vectors or matrices."""
        index: tuple[EllipsisType | Array, ...] = (..., *self.positions)
        return arrays[index]

    def whole(self, entries: Array) -> Array:
        """The reverse of `stored`."""
        return np.where(self.places < 0, 0, entries[..., self.places])


@dataclass(frozen=True, eq=False)
class Step:
    """The stand-in for t that `each_step` passes to an equation.

    Indexing a family by it, or by t - 1 and the like, gives symbols and notes them in `reads`. The
    equation is then repeated for each real step, with that step's members in place of the symbols.
    """

    reads: dict[tuple["Family", int], Array]  # family and offset: unknowns for its entries
    offset: int = 0

    def __add__(self, steps: int) -> "Step":
        return Step(self.reads, self.offset + steps)

    def __sub__(self, steps: int) -> "Step":
        return self + -steps


@dataclass(frozen=True, eq=False)
class Family:
    """A component by steps: `family[t]` is its vector or matrix at step t."""

    component: Component
    layout: Layout
    by_step: list[list[Member]]

    @staticmethod
    def of(component: Component) -> "Family | None":
        """The component as a family; None unless it has the same members at every step."""
        index = component.index_set()
        complete = index.isfinite() and len(component) == len(index)
        if not (complete and (layout := Layout.of(component))):
            return None
        try:
            by_step = [[component[t, *key] for key in layout.keys] for t in layout.steps]
        except KeyError:  # its steps differ
            return None
        return Family(component, layout, by_step)

    @property
    def is_variable(self) -> bool:
        return self.component.ctype is pyo.Var

    def members(self, t: int) -> list[Member]:
        """The Pyomo members at step `t`, as a flat list in the order of `layout.keys`."""
        return self.by_step[self.layout.steps.index(t)]

    def __getitem__(self, t: int | Step) -> Array:
        if isinstance(t, Step):
            fresh = unknowns(len(self.layout.keys))
            return self.layout.whole(t.reads.setdefault((self, t.offset), fresh))
        return self.layout.whole(np.array(self.members(t), object))

    def pairs(self, arrays: Array, first: int | None = None) -> Iterable[tuple[Member, float]]:
        """Each member with its value in `arrays`, which has a vector or matrix for each step.

        `arrays` begins at step `first`. By default it ends at the last step, as a replan's path
        does.
        """
        start = -len(arrays) if first is None else first - self.layout.steps.start
        members = chain.from_iterable(self.by_step[start:])
        return zip(members, self.layout.stored(arrays).ravel().tolist())

    def up_to(self, t: int) -> list[Member]:
        """The members of all steps up to and including `t`."""
        return [*chain.from_iterable(self.by_step[: max(t + 1 - self.layout.steps.start, 0)])]

    def load(self, arrays: Array) -> None:
        """Give the last `len(arrays)` steps these values. Fixed variables keep their own."""
        if self.is_variable:
            load_free(self.pairs(arrays))

    def pin(self, array: Array, last: int) -> None:
        """Fix every step up to and including `last` at the one vector or matrix `array`."""
        first = self.layout.steps.start
        arrays = np.broadcast_to(array, (max(last + 1 - first, 0), *array.shape))
        for member, value in self.pairs(arrays, first):
            member.fix(value, True) if self.is_variable else member.set_value(value)

    def restorer(self, last: int) -> Callable[[], None]:
        """A function that undoes a later `pin` of the steps up to `last`."""
        return restorer(self.up_to(last))

    def read(self, first: int = 0, last: int | None = None) -> Array:
        """The values at steps `first` to `last` - 1, as an array of whole vectors or matrices."""
        members = list(chain.from_iterable(self.by_step[first:last]))
        values = [m.value for m in members] if self.is_variable else evaluate(members)
        arrays = self.layout.whole(np.array(values, float).reshape(-1, len(self.layout.keys)))
        return np.ascontiguousarray(arrays)  # sums then round as they do for a plan from a file


def load_free(pairs: Iterable[tuple[Member, float]]) -> None:
    """Give each variable its value, unless it is fixed."""
    for variable, value in pairs:
        if not variable.fixed:
            variable.set_value(value, True)


def restorer(members: Iterable[Member]) -> Callable[[], None]:
    """A function that gives variables and named expressions back what they hold now."""
    states = [(m, m.value, m.fixed) if m.is_variable_type() else (m, m.expr, None) for m in members]

    def restore() -> None:
        for member, held, fixed in states:
            if fixed is None:
                member.set_value(held)
            else:
                member.set_value(held, True)
                member.fixed = fixed

    return restore


def by_step(*components: Component) -> list[Family]:
    """Each component as a Family. One that has no steps, like `model.floor`, is the same at all."""
    families = []
    for component in components:
        if (family := Family.of(component)) is None:
            steps, keys = range(len(component.model().all_steps)), [(key,) for key in component]
            layout = Layout(steps, keys, (np.arange(len(keys)),), False)
            family = Family(component, layout, [list(component.values())] * len(steps))
        families.append(family)
    return families


def set_values(parameters: Iterable[Member], values: Array) -> None:
    """Give mutable parameters these values, in order."""
    for parameter, value in zip(parameters, np.ravel(values).tolist(), strict=True):
        parameter.set_value(value)


def total(terms: Iterable[Term]) -> Term:
    """The sum of Pyomo terms, made without the cost of Pyomo's operators."""
    listed = list(terms)
    return pyo.expr.SumExpression(listed) if listed else 0.0
