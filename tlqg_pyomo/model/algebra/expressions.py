"""Pyomo expressions as flat lists of operations, in which each shared term appears once.

A Riccati step uses the same terms many times, and Pyomo's own visitors walk such a term once for
each use. A `Graph` does not, so evaluating, comparing and compiling all start from one.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.expression import ExpressionData, IndexedExpression, ScalarExpression
from pyomo.core.base.objective import ScalarObjective

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.operators import FLOATS, OPERATORS, Maths
from tlqg_pyomo.expressions.tape import Term

Component = Any  # a Var, Constraint, Expression or the like; Pyomo has no type annotations
Member = Any  # one entry of a component
Test = Callable[[Term], bool]
Summand = tuple[list[Term], Term]  # the factors that hold no variable, and the rest
Named = list[tuple[Member, Term]]  # named expressions, each with what it stood for

# What a node is called in a `Graph`, by the name of its class or of the nearest of its bases.
_KINDS = {row.node: row.name for row in OPERATORS.values()}
_KINDS |= {"UnaryFunctionExpression": "function", "RecurrenceData": "recurrence"}
_BINARY = frozenset({"mul", "div", "pow"})
_LEAVES = frozenset({"variable", "parameter", "recurrence", "named"})


class _LinearTime:
    """A mixin whose `value()` visits each shared term once.

    Pyomo's own takes time that is exponential in the horizon on a `Recurrence`.
    """

    __slots__ = ()

    def __call__(self, exception: bool = True) -> float | None:
        if not math.isnan(value := evaluate([self])[0]):
            return value
        if exception:
            raise ValueError(f"{self} is undefined here, or reads a variable that has no value")
        return None


class Objective(_LinearTime, ScalarObjective):
    """A Pyomo Objective that is quick to evaluate in any formulation."""


class CostTerm(_LinearTime, ScalarExpression):
    """A Pyomo Expression that is quick to evaluate in any formulation."""


class _StepCost(_LinearTime, ExpressionData):
    __slots__ = ()


class StepCosts(IndexedExpression):
    """An Expression with a cost for each step, each quick to evaluate in any formulation."""

    _ComponentDataClass = _StepCost


class RecurrenceData(_LinearTime, ExpressionData):
    __slots__ = ()


class Recurrence(IndexedExpression):
    """Named expressions on which later steps build, as states do in single shooting.

    The embedded solver differentiates each step of a Recurrence alone, and applies the chain rule.
    """

    _ComponentDataClass = RecurrenceData


_kind_of_class: dict[type, str] = {}


def _classify(node: Term) -> str:
    """The kind of a node whose class is new, which is then cached. Raises ScenarioError."""
    cls = type(node)
    if isinstance(node, np.generic) or cls in native_types:
        kind = "numpy" if isinstance(node, np.generic) else "constant"
    elif known := [base.__name__ for base in cls.__mro__ if base.__name__ in _KINDS]:
        kind = _KINDS[known[0]]
    elif node.is_named_expression_type():
        kind = "named"
    elif node.is_expression_type():
        raise ScenarioError(
            f"the model holds a {cls.__name__}, which cannot be differentiated or verified here; "
            "write it with Pyomo's algebraic functions"
        )
    else:
        kind = "variable" if node.is_variable_type() else "parameter"
    return _kind_of_class.setdefault(cls, kind)


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Lift Python's recursion limit, since a `Graph` recurses as deep as its expressions go."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 1_000_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


@dataclass(init=False, unsafe_hash=True)
class Graph:
    """Pyomo expressions as a list of operations, `code`, in which operands come before their use.

    `leaves` are the variables and parameters, and `constants` the numbers, in the order in which
    `code` reads them. Two graphs are equal if they are the same algebra, whatever their inputs.
    """

    code: tuple[Term, ...]
    outputs: tuple[int, ...]

    @deep_recursion()
    def __init__(
        self, roots: Iterable[Term], unrolled: bool = False, stop: Test | None = None
    ) -> None:
        """Flatten the expressions `roots`, which become the graph's outputs.

        Named expressions are looked into, except those for which `stop` is true: they become
        leaves. So do the members of a `Recurrence`, unless `unrolled`.
        """
        code: list[Term] = []  # "constant", the kind of a leaf, or (operation, slots...)
        constants: list[float] = []
        leaves: list[Member] = []
        named: Named = []
        seen: dict[int, int] = {}
        kind_of, slot_of, emit = _kind_of_class.get, seen.get, code.append
        looked_into = "recurrence" if unrolled else None

        def visit(node: Term) -> int:
            kind = kind_of(node.__class__) or _classify(node)
            if kind == "constant":
                constants.append(node)
                emit(kind)
                return len(code) - 1
            slot = slot_of(id(node))
            if slot is not None:
                return slot
            if kind in _BINARY:
                a, b = node.args
                emit((kind, visit(a), visit(b)))
            elif (kind == "named" and not (stop and stop(node))) or kind == looked_into:
                named.append((node, inner := node.arg(0)))
                slot = seen[id(node)] = visit(inner)
                return slot
            elif kind in _LEAVES:
                leaves.append(node)
                emit(kind)
            elif kind == "numpy":  # a float32 would round all that is computed from it
                return visit(node.item())
            else:
                if kind == "function":
                    kind = node.getname()
                elif kind == "le" and node.strict:
                    kind = "lt"
                emit((kind, *[visit(argument) for argument in node.args]))
            slot = seen[id(node)] = len(code) - 1
            return slot

        try:
            self.outputs = tuple([visit(root) for root in roots])
        finally:
            visit = None  # type: ignore[assignment]  # or its cycle outlives this call
        self.code, self.constants, self.leaves, self.named = tuple(code), constants, leaves, named

    def run(self, maths: Maths, leaves: Sequence[Term], constants: Sequence[Term]) -> list[Term]:
        """Each expression, computed with the operations in `maths`. NaN where one is undefined."""
        slots: list[Term] = []
        next_leaf, next_constant = iter(leaves).__next__, iter(constants).__next__
        for step in self.code:
            if step.__class__ is str:
                slots.append(next_constant() if step == "constant" else next_leaf())
                continue
            try:
                slots.append(maths[step[0]](*[slots[i] for i in step[1:]]))
            except (ArithmeticError, ValueError):
                slots.append(math.nan)
        return [slots[i] for i in self.outputs]

    def at(self, leaves: Sequence[float]) -> list[float]:
        """The value of each expression, for these values of the leaves."""
        return self.run(FLOATS, leaves, self.constants)


def leaf_values(graph: Graph, given: Mapping[int, float]) -> list[float]:
    """The leaves' values: from `given`, by id, or else their own. NaN for one that has none."""
    recurring = [v for v in graph.leaves if type(v) is RecurrenceData and id(v) not in given]
    known = {**given, **dict(zip(map(id, recurring), evaluate(recurring)))} if recurring else given
    values = [known.get(id(leaf), getattr(leaf, "value", None)) for leaf in graph.leaves]
    return [math.nan if value is None else float(value) for value in values]


def evaluate(roots: Sequence[Term], given: Mapping[int, float] | None = None) -> list[float]:
    """The value of each expression, or NaN where it is undefined.

    `given` maps the `id` of a variable or parameter to a value to use in place of its own.
    """
    graph = Graph(roots, unrolled=not given)
    return graph.at(leaf_values(graph, given or {}))


def summands(expression: Term, named: Named, whole: Test | None = None) -> Iterator[Summand]:
    """The terms of a nested sum.

    The named expressions that are looked into are appended to `named`. A part for which `whole` is
    true is not split further.
    """
    stack: list[Summand] = [([], expression)]
    while stack:
        factors, node = stack.pop()
        kind = _kind_of_class.get(node.__class__) or _classify(node)
        if whole and whole(node):
            yield factors, node
        elif kind == "named":
            named.append((node, inner := node.arg(0)))
            stack.append((factors, inner))
        elif kind == "sum":
            stack += [(factors, term) for term in reversed(node.args)]
        elif kind == "neg":
            stack.append(([*factors, -1.0], node.args[0]))
        elif kind == "mul" and any(fixed := [_is_fixed(a) for a in node.args]):
            factor, rest = node.args if fixed[0] else node.args[::-1]
            stack.append(([*factors, factor], rest))
        elif kind == "div" and _is_fixed(node.args[1]):
            stack.append(([*factors, 1 / node.args[1]], node.args[0]))
        else:
            yield factors, node


def _is_fixed(node: Term) -> bool:
    number = node.__class__ in native_types or isinstance(node, np.generic)
    return number or not node.is_potentially_variable()


def as_floats(*numbers: Term) -> tuple[float | None, ...]:
    """Bounds or values as Python's own floats, since a user may have given NumPy's. None stays."""
    return tuple(None if number is None else float(number) for number in numbers)
