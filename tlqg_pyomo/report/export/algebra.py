"""A model's constraints as readable algebra."""

from collections import Counter

import pyomo.environ as pyo
import sympy

from tlqg_pyomo.errors import ScenarioError, ranges, unknown
from tlqg_pyomo.expressions.operators import OPERATORS, Function, Operator
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import Graph
from tlqg_pyomo.model.external import recursion_block
from tlqg_pyomo.model.problem import Problem

_RECURSION = """\
  prior = A P[t-1] A' + G G'
  P[t] = (I + prior H' (M M')^-1 H)^-1 prior
  uncertainty[t] = tr(Wx P[t])"""
_LONGEST = 14  # operations in a line, beyond which a part gets a name of its own


def exact(value: Term) -> Term:
    """A number as SymPy should print it. A half is exact, so that its power is a square root."""
    if not isinstance(value, int | float):
        return value
    is_simple = value == 0.5 or abs(value) < 1e15 and value == int(value)
    return sympy.Rational(value) if is_simple else sympy.Float(value, 10)


def _in_sympy(row: Operator) -> Function:
    name = row.shown or row.name
    function = None if row.shown else row.python
    function = function or getattr(sympy, name, None) or sympy.Function(name)
    return lambda *operands: function(*map(exact, operands))


SYMPY = {name: _in_sympy(row) for name, row in OPERATORS.items()}


def _text(expression: Term) -> str:
    return sympy.sstr(exact(expression), full_prec=False)


def _in_parts(bodies: list[Term]) -> tuple[list[Term], list[str]]:
    """Pyomo expressions in SymPy, and the definitions of their long or repeated parts."""
    graph, parts = Graph(bodies), list[str]()
    uses = Counter(i for step in graph.code if not isinstance(step, str) for i in step[1:])
    constants, leaves = iter(graph.constants), (sympy.Symbol(leaf.name) for leaf in graph.leaves)
    slots: list[tuple[Term, int]] = []  # a term, and its size
    for slot, code in enumerate(graph.code):
        if isinstance(code, str):
            slots.append((next(constants if code == "constant" else leaves), 0))
            continue
        operands, sizes = zip(*(slots[i] for i in code[1:]))
        term, size = SYMPY[code[0]](*operands), 1 + sum(sizes)
        if uses[slot] and size > (3 if uses[slot] > 1 else _LONGEST):
            parts.append(f"  s{len(parts) + 1} = {_text(term)}")
            term, size = sympy.Symbol(f"s{len(parts)}"), 0
        slots.append((term, size))
    return [slots[output][0] for output in graph.outputs], parts


def constraint_text(problem: Problem, name: str, step: int | None) -> str:
    """The rows of one constraint at one step; by default its first."""
    found = {problem.label(f): f for f in problem.model.component_objects(pyo.Constraint)}
    if (block := recursion_block(problem.model)) is not None and name == block.name:
        return f"{name}: {block.doc}\n{_RECURSION}"
    if name not in found:
        raise ScenarioError(f"--show: {unknown('constraint', name, found)}")
    steps: dict[int | None, list[Term]] = {}
    for index, row in found[name].items():
        steps.setdefault(index[0] if isinstance(index, tuple) else index, []).append(row)
    if step is not None and step not in steps and None not in steps:
        raise ScenarioError(f"--step: {name} has no row at step {step}; it has rows{ranges(steps)}")
    rows = steps.get(step) or next(iter(steps.values()), [])
    stated = [row.to_bounded_expression(True) for row in rows]
    bodies, parts = _in_parts([body for _, body, _ in stated])
    lines = [f"{name}: {found[name].doc}" + ("" if found[name].active else " (switched off)")]
    for row, (low, _, high), body in zip(rows, stated, bodies):
        sign, sides = (" == ", (body, high)) if low == high else (" <= ", (low, body, high))
        lines.append(f"  {row.name}:  " + sign.join(_text(s) for s in sides if s is not None))
    return "\n".join([*lines, "where", *parts] if parts else lines)
