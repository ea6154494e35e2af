"""Pyomo expressions from a Tape: the algebra of one step, repeated for each."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import pyomo.environ as pyo
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.expr import InequalityExpression, identify_variables
from pyomo.core.expr import numeric_expr as nodes

from tlqg_pyomo.expressions.operators import FLOATS, OPERATORS, Maths, Operator
from tlqg_pyomo.expressions.tape import Tape, Term, maths_of

_NAMED_FROM = 12  # a shared term with this many nodes gets a name


def _maker(row: Operator) -> Callable[..., Term]:
    """Makes an operator's node directly: Pyomo's own would spend most of a build on dispatch."""
    if node := getattr(nodes, row.node, None):
        return lambda *operands: node(operands)
    name, function = row.name, FLOATS[row.name]
    return lambda a: nodes.UnaryFunctionExpression((a,), name, function)


def _atan2(y: Term, x: Term) -> Term:
    """Pyomo has no atan2. Each half-angle form is taken on the side where it is accurate."""
    r = pyo.sqrt(x**2 + y**2)
    behind = pyo.Expr_if(y >= 0, math.pi, -math.pi) - 2 * pyo.atan(y / (r - x))
    return pyo.Expr_if(x >= 0, 2 * pyo.atan(y / (r + x)), behind)


def _if_at_most(a: Term, b: Term, then: Term, otherwise: Term) -> Term:
    return nodes.Expr_ifExpression((InequalityExpression((a, b), False), then, otherwise))


def _minus(a: Term, b: Term) -> Term:
    return nodes.SumExpression([a, -b if b.__class__ is float else nodes.NegationExpression((b,))])


# The operators of a tape. Those that Pyomo has no node for are written in terms of others.
PYOMO: Maths = {name: _maker(row) for name, row in OPERATORS.items()} | {
    "add": lambda a, b: nodes.SumExpression([a, b]),
    "sub": _minus,
    "sign": lambda a: pyo.Expr_if(a >= 0, 1.0, -1.0),
    "atan2": _atan2,
    "fmin": lambda a, b: _if_at_most(a, b, a, b),
    "fmax": lambda a, b: _if_at_most(a, b, b, a),
    "le": lambda a, b: _if_at_most(a, b, 1.0, 0.0),
}


@maths_of.register(nodes.NumericValue)
def _on_pyomo(term: Term) -> Maths:
    """For a tape that is run on Pyomo terms: its parameters are those of the terms' model."""

    def parameter(name: str, value: float) -> Term:
        member = term if hasattr(term, "model") else next(identify_variables(term))
        return member.model().parameter[name]

    return {**PYOMO, "parameter": parameter}


class SharedTerms(IndexedExpression):
    """A named Expression that holds the large terms which other expressions use more than once."""

    def add(self, index: object, term: Term) -> Term:
        """Add a member and return it. Unlike with Pyomo's `add`, it knows its index and prints."""
        return self._setitem_when_not_present(index, term)


class ExpressionWriter:
    """Writes a tape's outputs as Pyomo expressions.

    Large terms that are used twice become members of the named Expression `terms`, or else
    printing the model or writing it for a solver would take exponential time.
    """

    def __init__(self, tape: Tape, terms: SharedTerms) -> None:
        uses = Counter(tape.outputs)
        for name, a, b in tape.steps:
            uses.update([a, b] * (2 if name in ("fmin", "fmax") else 1))
        sizes = [1] * (tape.inputs + len(tape.constants))
        self.steps = []
        for name, a, b in tape.steps:
            size = 1 + sizes[a] + (sizes[b] if b >= 0 else 0)
            named = uses[len(sizes)] > 1 and size >= _NAMED_FROM
            self.steps.append((PYOMO[name], a, b, named))
            sizes.append(1 if named else size)
        self.tape, self.terms, self._constants = tape, terms, list(tape.constants)
        for slot, name in enumerate(tape.parameters):
            self._constants[slot] = terms.model().parameter[name]

    def __call__(self, inputs: Sequence[Term], *label: object) -> list[Term]:
        """The flat outputs for flat `inputs`. Named terms are indexed by `label` and a count."""
        slots, terms, count = [*inputs, *self._constants], self.terms, 0
        add = slots.append
        for make, a, b, named in self.steps:
            node = make(slots[a]) if b < 0 else make(slots[a], slots[b])
            if named:
                count += 1
                node = terms.add((*label, count), node)
            add(node)
        return [slots[i] for i in self.tape.outputs]
