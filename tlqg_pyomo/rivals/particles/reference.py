"""The path that a convex program is linearised about, and the parameters that carry it in.

A plan of fewer than K steps fills the model's first ones, and the robot stands still in the rest.
So one model serves a whole run, and stays compiled.
"""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Component


class Reference(NamedTuple):
    """Its states need not follow from its controls."""

    states: Array
    controls: Array


def parameter(*index: Term, doc: str) -> pyo.Param:
    return pyo.Param(*index, initialize=0.0, mutable=True, within=pyo.Any, doc=doc)


def assign(component: Component, values: Array) -> None:
    for member, value in zip(component.values(), values.ravel().tolist()):
        member.set_value(value, True) if member.is_variable_type() else member.set_value(value)


def fill(component: Component, values: Array, rest: Array | float = 0.0) -> None:
    """Give a component's first steps these values, and the others `rest`."""
    spare = len(component.model().steps) - len(values)
    assign(component, np.concatenate([values, np.broadcast_to(rest, (spare, *values.shape[1:]))]))


def read(variable: Component, steps: int) -> Array:
    """(steps, entries)"""
    values = [member.value for member in variable.values()]
    return np.reshape(values, (len(variable.model().steps), -1))[:steps]
