"""Pyomo expressions as formulas of a plan file, and back.

An expression that no formula can say, such as an `Expr_if` or a very long one, is written as a list
of steps instead. Each step is a number, a name, or a list of an operation and the numbers of the
earlier steps that are its operands. The last step is the value.
"""

import operator
import re
from collections.abc import Callable, Mapping
from functools import partial

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.operators import OPERATORS, maths_in
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.algebra.expressions import Graph, Member
from tlqg_pyomo.model.algebra.terms import PYOMO
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import LONGEST

# Pyomo's own operators, which check their operands and fold constants, unlike those of `PYOMO`.
_ON_PYOMO = maths_in(pyo) | {"le": operator.le, "if_else": pyo.Expr_if}
_ON_PYOMO |= {"least": PYOMO["least"], "largest": PYOMO["largest"]}

Locate = Callable[[Member], list[Json] | None]


class _NoFormula(Exception):
    """The expression holds something that a formula cannot say."""


def address(member: Member) -> list[Json]:
    """Where a member is: its component's name, then the index."""
    index = member.index()
    parts = [] if index is None else list(index) if type(index) is tuple else [index]
    return [member.parent_component().name, *parts]


def member_at(model: pyo.ConcreteModel, entry: Entry, *kinds: type) -> Member:
    """The reverse of `address`, for a component of one of these kinds."""
    name, *index = [part.value for part in entry.items()] or [""]
    block, _, inner = str(name).rpartition(".")
    owner, local = (model.scenario_data, inner) if block == "scenario_data" else (model, str(name))
    component = owner.component(local)
    key = tuple(index) if len(index) > 1 else index[0] if index else None
    plain = all(isinstance(part, int | str) for part in index)
    if component is None or component.ctype not in kinds or not plain:
        entry.fail(f"the model has no {name!r} to edit; use the plan's own formulation")
    if key not in component.index_set():
        entry.fail(f"{name} has no entry {key}; use the plan's own scenario")
    return component[key]


def written(expression: Term, locate: Locate, names: dict[str, Json]) -> Json:
    """`expression` as JSON: a formula's text, or else a list of steps.

    `locate` gives a member's address in the model, or None. Each member that has one gets a name in
    the formula, which is added to `names` with that address. The others are written as their
    values.
    """

    def leaf_of(member: Member) -> str | float:
        if (place := locate(member)) is None:
            return float(pyo.value(member))
        name = re.sub(r"\W+", "_", member.name).strip("_")
        while names.setdefault(name, place) != place:
            name += "_"
        return name

    graph = Graph([expression], stop=lambda member: locate(member) is not None)
    leaves, constants = list(map(leaf_of, graph.leaves)), list(map(float, graph.constants))
    atoms = list(map(_atom, leaves)), list(map(_atom, constants))
    try:
        text = graph.run({name: partial(_text, name) for name in OPERATORS}, *atoms)[0]
        trivial = dict.fromkeys(_ON_PYOMO, lambda *operands: 1)
        Entry(text, "").formula().value(dict.fromkeys(names, 1), trivial)  # it must read back
        return text
    except (_NoFormula, ScenarioError):
        next_leaf, next_constant = iter(leaves).__next__, iter(constants).__next__
        return [
            (next_constant if step == "constant" else next_leaf)() if type(step) is str else [*step]
            for step in graph.code
        ]


def _atom(value: str | float) -> str:
    return value if isinstance(value, str) else repr(value) if value >= 0 else f"({value!r})"


def _text(name: str, *parts: str) -> str:
    """An operation as part of a formula. Raises _NoFormula."""
    text = f"({' + '.join(parts) or 0})" if name == "sum" else OPERATORS[name].text.format(*parts)
    if not 0 < len(text) <= LONGEST:  # a term that is used twice is written twice
        raise _NoFormula
    return text


def expression_of(entry: Entry, members: Mapping[str, Member]) -> Term:
    """The Pyomo expression for what `written` gave. `members` says what each name stands for."""
    if not isinstance(entry.value, list):
        return entry.formula().value(members, _ON_PYOMO)
    values: list[Term] = []
    for step in entry.items():
        if isinstance(step.value, list) and step.value:
            operation, *operands = step.items()
            name = operation.choice("operation", list(_ON_PYOMO))
            earlier = [values[operand.integer(0, len(values) - 1)] for operand in operands]
            try:
                values.append(_ON_PYOMO[name](*earlier))
            except (ArithmeticError, TypeError, ValueError, PyomoException):
                step.fail(f"{name} cannot take these operands, so the file is damaged; plan again")
        elif isinstance(step.value, str):
            if step.value not in members:
                step.fail(unknown("name", step.value, members))
            values.append(members[step.value])
        else:
            values.append(step.number())
    if not values:
        entry.fail("has no steps, so the file is damaged; plan again")
    return values[-1]
