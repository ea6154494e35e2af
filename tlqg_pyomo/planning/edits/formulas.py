"""Pyomo expressions as formulas of a plan file, and back.

An expression that no formula can say, such as an `Expr_if` or a very long one, is written as a list
of steps instead. Each step is a number, a name, or a list of an operation and the numbers of the
earlier steps that are its operands. The last step is the value.
"""

import operator
import re
from collections.abc import Callable, Mapping

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import ARITHMETIC, FUNCTIONS, Maths, Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.algebra.expressions import PYOMO_FUNCTIONS, Component, Graph, Member
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import LONGEST

_ON_PYOMO: Maths = {
    **ARITHMETIC,
    **{n: getattr(pyo, n) for n in (*FUNCTIONS, *PYOMO_FUNCTIONS) if n != "atan2"},
    "abs": abs,
    "sum": lambda *terms: sum(terms),
    "if_else": pyo.Expr_if,
    "le": operator.le,
    "lt": operator.lt,
    "eq": operator.eq,
    "largest": lambda *terms: MaxExpression(terms),
    "least": lambda *terms: MinExpression(terms),
}
_RENAMED = {"max": "largest", "min": "least"}  # in a formula, those two take only two operands
_FORMS = {
    **{name: name + "({0})" for name in FUNCTIONS},
    **{"mul": "({0}*{1})", "div": "({0}/{1})", "pow": "({0}**{1})", "neg": "(-{0})"},
    "fabs": "abs({0})",
    "log10": "(log({0})/log(10))",
    "sinh": "((exp({0}) - exp(-{0}))/2)",
    "cosh": "((exp({0}) + exp(-{0}))/2)",
}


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
    component = _component(model, name) if isinstance(name, str) else None
    key = tuple(index) if len(index) > 1 else index[0] if index else None
    plain = all(isinstance(part, int | str) for part in index)
    if component is None or component.ctype not in kinds or not plain:
        entry.fail(f"the model has no {name!r} to edit; use the plan's own formulation")
    if key not in component.index_set():
        entry.fail(f"{name} has no entry {key}; use the plan's own scenario")
    return component[key]


def _component(model: pyo.ConcreteModel, name: str) -> Component | None:
    block, _, inner = name.rpartition(".")
    return (
        model.scenario_data.component(inner) if block == "scenario_data" else model.component(name)
    )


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
    try:
        return _formula(graph, leaves, constants, names)
    except _NoFormula:
        next_leaf, next_constant = iter(leaves).__next__, iter(constants).__next__
        return [
            [_RENAMED.get(step[0], step[0]), *step[1:]]
            if not isinstance(step, str)
            else (next_constant if step == "constant" else next_leaf)()
            for step in graph.code
        ]


def _formula(
    graph: Graph, leaves: list[str | float], constants: list[float], names: dict[str, Json]
) -> str:
    """The graph as the text of one formula. Raises _NoFormula if it would not be read back."""

    def atom(value: str | float) -> str:
        return value if isinstance(value, str) else repr(value) if value >= 0 else f"({value!r})"

    def operation(name: str) -> Callable[..., str]:
        def apply(*parts: str) -> str:
            if name != "sum" and name not in _FORMS:
                raise _NoFormula
            text = f"({' + '.join(parts) or 0})" if name == "sum" else _FORMS[name].format(*parts)
            if len(text) > LONGEST:  # a term that is used twice is written twice
                raise _NoFormula
            return text

        return apply

    maths = {step[0]: operation(step[0]) for step in graph.code if not isinstance(step, str)}
    text = graph.run(maths, list(map(atom, leaves)), list(map(atom, constants)))[0]
    try:  # that it will be read back
        Entry(text, "").formula().value(dict.fromkeys(names, 1), dict.fromkeys(_ON_PYOMO, _one))
    except ScenarioError:
        raise _NoFormula from None
    return text


def _one(*operands: Term) -> int:
    return 1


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
