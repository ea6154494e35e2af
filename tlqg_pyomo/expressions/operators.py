"""The table of operators: what each is on numbers and symbols, and in each format that holds one.

Formulas, tapes, Pyomo models, NL files, stored edits and printed algebra all take their operators
from here. A function that `math`, NumPy, CasADi, Pyomo and SymPy know by one name is one short row.
This module imports neither CasADi nor Pyomo, since tracking a plan needs neither.
"""

import math
import operator
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

Function = Callable[..., Any]
Maths = Mapping[str, Function]  # each operator's function on one kind of value, by its name


class Operator(NamedTuple):
    """One row of the table."""

    name: str
    nl: int | None = None
    """Its code in an NL file. One without is never in a Pyomo model: it is rewritten first."""
    python: Function | None = None
    """A function that works on every kind of value. Without one, each library's of this name."""
    text: str = ""
    """How a formula says it, with a blank for each operand; empty if no formula can."""
    node: str = ""
    """The name of Pyomo's class for it, unless it is a plain function of one operand."""
    operands: int = 0
    """How many it takes, if a formula may call it by its name."""
    shown: str = ""
    """Its name in SymPy, or else in printed algebra, if that is not its own."""
    floats: Function | None = None
    arrays: Function | None = None
    """These two are for where neither `python` nor the library's function will do."""


def _called(name: str, nl: int) -> Operator:
    """A function of one operand that a formula may call."""
    return Operator(name, nl, text=name + "({0})", operands=1)


_ROWS = (
    Operator("add", 0, operator.add),
    Operator("sub", 1, operator.sub),
    Operator("mul", 2, operator.mul, "({0}*{1})", "ProductExpression"),
    Operator("div", 3, operator.truediv, "({0}/{1})", "DivisionExpression"),
    Operator("pow", 5, operator.pow, "({0}**{1})", "PowExpression", floats=math.pow),
    Operator("neg", 16, operator.neg, "(-{0})", "NegationExpression"),
    Operator("sum", 54, lambda first=0.0, *terms: sum(terms, first), node="SumExpression"),
    _called("sqrt", 39),
    _called("exp", 44),
    _called("log", 43),
    _called("sin", 41),
    _called("cos", 46),
    _called("tan", 38),
    _called("asin", 51),
    _called("acos", 53),
    _called("atan", 49),
    Operator("atan2", operands=2),
    _called("tanh", 37),
    # A formula's kinked functions. `singularities.with_kinks` rounds them, from the exact ones.
    Operator("abs", 15, abs, operands=1, shown="Abs"),
    Operator("min", operands=2, floats=min),
    Operator("max", operands=2, floats=max),
    Operator("hypot", operands=2),
    # The exact ones, and what their derivatives need. A NaN stays NaN.
    Operator("fabs", 15, abs, "abs({0})", "AbsExpression", shown="Abs"),
    Operator("fmin", floats=lambda a, b: b if b < a or b != b else a, arrays=np.minimum),
    Operator("fmax", floats=lambda a, b: b if b > a or b != b else a, arrays=np.maximum),
    Operator("sign", floats=lambda a: float((a > 0) - (a < 0))),
    Operator("le", 23, lambda a, b: 1.0 * (a <= b), node="InequalityExpression", shown="at_most"),
    # What else a user's own Pyomo expressions may hold.
    Operator("lt", 22, operator.lt, shown="below"),
    Operator("eq", 24, operator.eq, node="EqualityExpression"),
    Operator("if_else", 35, node="Expr_ifExpression", floats=lambda c, a, b: a if c else b),
    Operator("least", 11, node="MinExpression", shown="Min", floats=min),
    Operator("largest", 12, node="MaxExpression", shown="Max", floats=max),
    Operator("log10", 42, text="(log({0})/log(10))"),
    Operator("sinh", 40, text="((exp({0}) - exp(-{0}))/2)"),
    Operator("cosh", 45, text="((exp({0}) + exp(-{0}))/2)"),
    Operator("asinh", 50),
    Operator("acosh", 52),
    Operator("atanh", 47),
    Operator("floor", 13),
    Operator("ceil", 14, shown="ceiling"),
)
OPERATORS = {row.name: row for row in _ROWS}


def maths_in(library: ModuleType, column: str = "python") -> dict[str, Function]:
    """The operators on a library's values: from that `column`, or `python`, or the library."""
    found = (getattr(r, column) or r.python or getattr(library, r.name, None) for r in _ROWS)
    return {name: function for name, function in zip(OPERATORS, found) if function}


FLOATS, ARRAYS = maths_in(math, "floats"), maths_in(np, "arrays")
