"""Formulas: parsed with a short list of allowed syntax, and never executed as code."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import NoReturn

from tlqg_pyomo.errors import unknown
from tlqg_pyomo.expressions.operators import OPERATORS, Maths
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.scenario.syntax.text import tidy
from tlqg_pyomo.scenario.syntax.units import in_radians

Fail = Callable[[str], NoReturn]
Names = Mapping[str, Term]
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
LONGEST, _DEEPEST = 10_000, 100
_TOO_DEEP = f"the formula is over {_DEEPEST} levels deep; move parts of it into `let`"
_OPERATIONS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_RELATIONS = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "=="}
_CALLED = {name: row.operands for name, row in OPERATORS.items() if row.operands}
_OPERANDS = _CALLED | {"std": 1, "cov": 2}  # these two take the names of states
_ALLOWED = f"a formula holds only numbers, names, + - * / ** and {' '.join(_CALLED)}"


class Formula:
    """One formula of a scenario. `fail` raises its errors, at the place that it came from."""

    def __init__(self, text: str, fail: Fail) -> None:
        self.fail = fail
        if len(text) > LONGEST:
            fail(f"the formula is over {LONGEST:,} characters; move parts of it into `let`")
        text = in_radians(tidy(text).replace("^", "**"), fail)
        if stray := re.search(r"[^\w\s.,()+\-*/<>=]", text):
            fail(f"{stray[0]!r} is not allowed: {_ALLOWED}")
        depths = [0, *accumulate(1 if mark == "(" else -1 for mark in re.findall(r"[()]", text))]
        if max(depths) > _DEEPEST:
            fail(_TOO_DEEP)
        # Names are swapped for stand-ins, so that Python's keywords are plain names here.
        words = {word: f"_{i}" for i, word in enumerate(dict.fromkeys(NAME.findall(text)))}
        self.words = {stand_in: word for word, stand_in in words.items()}
        try:
            with warnings.catch_warnings(action="error"):
                self.tree = ast.parse(NAME.sub(lambda m: words[m[0]], text), mode="eval").body
        except (RecursionError, MemoryError):
            fail(_TOO_DEEP)
        except (SyntaxError, ValueError):
            remedy = f"check brackets and write every *: {_ALLOWED}"
            if depths[-1] > 0:
                remedy = "close its brackets, and put quotes round a formula that has a comma"
            elif re.search(r"(?<![<>=])=(?!=)", text):
                remedy = "a constraint compares with <=, >= or ==, and a formula has no ="
            fail(f"cannot read {text[:60]!r}; {remedy}")

    def value(self, names: Names, maths: Maths) -> Term:
        """The formula with `names` put in, computed with the operations of `maths`."""
        return self._evaluate(self.tree, names, maths, 0)

    def relation(self, names: Names, maths: Maths) -> tuple[Term, str, Term]:
        """The left side, the sign and the right side of a requirement."""
        match self.tree:
            case ast.Compare(left, [sign], [right]) if type(sign) in _RELATIONS:
                a, b = (self._evaluate(side, names, maths, 0) for side in (left, right))
                return a, _RELATIONS[type(sign)], b
        self.fail("expected one comparison: 'a <= b', 'a >= b' or 'a == b'; state a range as two")

    def _evaluate(self, node: ast.expr, names: Names, maths: Maths, depth: int) -> Term:
        def inner(child: ast.expr) -> Term:
            return self._evaluate(child, names, maths, depth + 1)

        def apply(operation: str, *operands: Term) -> Term:
            try:
                result = maths[operation](*operands)
            except (ArithmeticError, ValueError):
                result = math.nan
            if isinstance(result, float) and not math.isfinite(result):
                self.fail("part of the formula is undefined or too large; check its numbers")
            return result

        if depth > _DEEPEST:
            self.fail(_TOO_DEEP)
        match node:
            case ast.Constant(int() | float() as number):
                return apply("mul", 1.0, number)
            case ast.Name(stand_in) if stand_in in self.words:
                if (name := self.words[stand_in]) not in names:
                    self.fail(unknown("name", name, names))
                return names[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -inner(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return inner(operand)
            case ast.BinOp(op=operation) if type(operation) in _OPERATIONS:
                chain = []  # a + b + c counts as one level, however long it is
                while isinstance(node, ast.BinOp) and type(node.op) in _OPERATIONS:
                    chain.append((_OPERATIONS[type(node.op)], node.right))
                    node = node.left
                result = inner(node)
                for step, right in reversed(chain):
                    result = apply(step, result, inner(right))
                return result
            case ast.Call(ast.Name(stand_in), arguments, []) if stand_in in self.words:
                name = self.words[stand_in]
                known = [n for n in _OPERANDS if n in maths]
                if name not in known:
                    self.fail(unknown("function", name, known))
                if len(arguments) != (count := _OPERANDS[name]):
                    self.fail(f"{name} takes {count} argument(s), found {len(arguments)}")
                if name in _CALLED:
                    return apply(name, *map(inner, arguments))
                states = [self.words.get(getattr(a, "id", ""), "...") for a in arguments]
                return maths[name](self.fail, *states)
            case ast.Call(ast.Attribute(attr=name)) if name in _CALLED:
                self.fail(f"write {name}(...) with no module in front")
            case ast.Compare():
                self.fail("a comparison has no value; for a margin of x < 3, write 3 - x")
        self.fail(f"this is not a formula: {_ALLOWED}, with a point as the decimal mark")
