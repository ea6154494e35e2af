"""Building a model quickly: an equation is recorded for one step, and repeated for the others."""

import operator
from collections.abc import Callable

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.symbols import record
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Component
from tlqg_pyomo.model.algebra.terms import ExpressionWriter
from tlqg_pyomo.model.families import Family, Layout, Step

Sides = tuple[Array, Array]  # of an equation


def _repeated(
    component: Component, layout: Layout, function: Callable[[Step], Array]
) -> Callable[[int], list[Term]]:
    """A function of the step, which gives the entries of `function` there as Pyomo expressions."""
    step = Step({})
    entries = layout.stored(function(step))
    tape = record(list(step.reads.values()), [entries])
    write = ExpressionWriter(tape, component.model().term)
    return lambda t: write(
        [member for family, lag in step.reads for member in family.members(t + lag)],
        component.local_name,
        t,
    )


class each_step:
    """Turns `sides(t)`, the two sides of a matrix equation, into the rule of `@model.Constraint`.

    `sides` runs once, on a stand-in for t that reads families at t, t - 1 and so on. So it cannot
    branch on t, or use t as a number: a plain Pyomo rule can.
    """

    def __init__(self, sides: Callable[[Step], Sides]) -> None:
        self.__name__ = sides.__name__
        self._sides = [sides]  # dropped once used, since a model must pickle and a closure does not
        self._rows: dict[tuple[object, ...], Term] = {}

    def __call__(self, model: pyo.ConcreteModel, *index: object) -> EqualityExpression:
        if self._sides:
            sides, component = self._sides.pop(), model.component(self.__name__)
            layout = Layout.of(component)
            assert layout, "each_step needs an index of steps and names"
            residuals = _repeated(component, layout, lambda t: operator.sub(*sides(t)))
            for t in layout.steps:
                deadline.check("building the model")
                self._rows.update(zip([(t, *key) for key in layout.keys], residuals(t)))
        return EqualityExpression((self._rows.pop(index), 0.0))


def define(family: Family) -> Callable[[Callable[[Step], Array]], None]:
    """Like `each_step`, for a Recurrence: its steps from 1 on are the decorated function of t."""

    def decorate(function: Callable[[Step], Array]) -> None:
        values = _repeated(family.component, family.layout, function)
        for t in family.layout.steps[1:]:
            deadline.check("building the model")
            for member, value in zip(family.members(t), values(t)):
                member.set_value(value)

    return decorate
