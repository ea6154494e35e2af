"""Pyomo components as NumPy arrays, so that a program can be written in matrix algebra."""

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Component


class ArrayModel:
    """A Pyomo `model`. Each method adds a component to it, and gives its members as an array."""

    def __init__(self) -> None:
        self.model = pyo.ConcreteModel()

    def variables(self, name: str, *shape: int, bounds: Term = (None, None)) -> Array:
        """The `bounds`, low and high, are broadcast to the shape."""
        members = self._added(name, pyo.Var(*map(range, shape)), shape)
        for member, *ends in np.broadcast(members, *bounds):
            member.bounds = ends
        return members

    def parameters(self, name: str, *shape: int) -> Array:
        mutable = pyo.Param(*map(range, shape), initialize=0.0, mutable=True, within=pyo.Any)
        return self._added(name, mutable, shape)

    def require(self, name: str, low: Term, body: Array, high: Term) -> None:
        rows = list(np.broadcast(low, body, high))
        self.model.add_component(name, pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i]))

    def _added(self, name: str, component: Component, shape: tuple[int, ...]) -> Array:
        self.model.add_component(name, component)
        return np.fromiter(component.values(), object).reshape(shape)


def fill(members: Array, values: Array, rest: Array | float = 0.0) -> None:
    """Give the first rows of some variables or parameters these values, and the others `rest`."""
    padded = np.full(members.shape, rest, float)
    padded[: len(values)] = values
    for member, value in zip(members.flat, padded.ravel().tolist()):
        member.set_value(value, True) if member.is_variable_type() else member.set_value(value)


def read(variables: Array) -> Array:
    return np.reshape([member.value for member in variables.flat], variables.shape)
