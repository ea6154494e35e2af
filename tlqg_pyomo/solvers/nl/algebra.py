"""One piece of algebra as NL text with blanks, which are filled in for each step that repeats it.

NL is a prefix notation with one item on each line: `o2` is a product, `v7` a variable and `n0.5` a
number. A `V` segment defines a term that later ones use as a variable. See David Gay, "Writing .nl
Files".
"""

import math
from collections import Counter
from collections.abc import Sequence

from tlqg_pyomo.expressions.operators import FLOATS
from tlqg_pyomo.model.algebra.expressions import Graph

_CODES = {"mul": 2, "div": 3, "pow": 5, "floor": 13, "ceil": 14, "fabs": 15, "neg": 16, "lt": 22}
_CODES |= {"le": 23, "eq": 24, "if_else": 35, "tanh": 37, "tan": 38, "sqrt": 39, "sinh": 40}
_CODES |= {"sin": 41, "log10": 42, "log": 43, "exp": 44, "cosh": 45, "cos": 46, "atanh": 47}
_CODES |= {"atan": 49, "asinh": 50, "asin": 51, "acosh": 52, "acos": 53}
_LIST_CODES = {
    "least": 11,
    "largest": 12,
    "sum": 54,
}  # these are followed by their number of operands
_COMPARISONS = ("lt", "le", "eq")
FREE, ZERO, NUMBER = "free", "zero", "number"  # what an input is, as far as the text depends on it

Node = tuple[str, list[int]]  # an operation, and the slots of its operands


def sum_of(terms: Sequence[str]) -> str:
    """The NL text of a sum."""
    if len(terms) > 2:
        return f"o54\n{len(terms)}\n{''.join(terms)}"
    return "o0\n" * (len(terms) - 1) + "".join(terms) if terms else "n0\n"


class Algebra:
    """The `wanted` outputs of a graph, whose leaves and then constants are of the given `kinds`.

    Products with a zero are left out, and operations on numbers alone are done here and not by the
    solver. Every shared term is defined once, since the solver pays for each item in each pass for
    its Hessian. A slot is an input, or else a step of the graph's code, numbered after the inputs.
    """

    def __init__(self, graph: Graph, kinds: Sequence[str], wanted: Sequence[bool]) -> None:
        self._zero = len(kinds)
        self._blanks = {slot: slot for slot in range(len(kinds) + 1)}  # for inputs and numbers
        self._arithmetic: list[Node] = []  # on blanks; each gives the number for one more
        self._nodes: dict[int, Node] = {}  # the operations that read a free variable
        self._reads = {i: frozenset([i]) for i, kind in enumerate(kinds) if kind == FREE}
        slots = self._simplify(graph, kinds)
        outputs = [slots[i] if on else self._zero for i, on in zip(graph.outputs, wanted)]
        self.reads = [sorted(self._reads.get(slot, ())) for slot in outputs]
        """For each output, the free leaves that it depends on."""
        self._numbers = [None if slot in self._reads else self._blanks[slot] for slot in outputs]
        self.defined = 0
        """How many terms it defines."""
        self._definitions: list[str] = []
        self._text = "|".join(self._write(outputs))

    def _simplify(self, graph: Graph, kinds: Sequence[str]) -> list[int]:
        """Sort the graph's steps into numbers and nodes. Returns the slot that stands for each."""
        leaves, constants = iter(range(len(kinds))), iter(range(len(graph.leaves), len(kinds)))
        slots, zero = [], self._zero
        for slot, step in enumerate(graph.code, zero + 1):
            if isinstance(step, str):
                given = next(constants if step == "constant" else leaves)
                slots.append(zero if kinds[given] == ZERO else given)
                continue
            name, operands = step[0], [slots[i] for i in step[1:]]
            if name == "sum":
                operands = [operand for operand in operands if operand != zero] or [zero]
            if name == "sum" and len(operands) == 1:
                slots.append(operands[0])
            elif zero in (operands[:1] if name == "div" else operands * (name in ("mul", "neg"))):
                slots.append(zero)
            elif reads := [self._reads[i] for i in operands if i in self._reads]:
                self._nodes[slot], self._reads[slot] = (name, operands), frozenset().union(*reads)
                slots.append(slot)
            else:
                self._arithmetic.append((name, [self._blanks[i] for i in operands]))
                self._blanks[slot] = len(self._blanks)
                slots.append(slot)
        return slots

    def _define(self, text: str) -> str:
        """Add a `V` segment, and return the text that refers to it."""
        blank, self.defined = len(self._blanks) + self.defined, self.defined + 1
        self._definitions.append(f"V{{{blank}}} 0 0\n{text}")
        return f"v{{{blank}}}\n"

    def _write(self, outputs: list[int]) -> list[str]:
        """The text of the definitions, and then that of each output."""
        uses = Counter(outputs)
        for slot, (_, operands) in reversed(self._nodes.items()):
            if uses[slot]:
                uses.update(operands)
        texts = {i: f"{'v' if i in self._reads else 'n'}{{{b}}}\n" for i, b in self._blanks.items()}
        for slot, (name, operands) in self._nodes.items():
            if not uses[slot]:
                continue
            parts = [texts[i] for i in operands]
            if name == "sum" and len(parts) == 2:
                subtracts = parts[1].startswith("o16\n")
                text = f"o1\n{parts[0]}{parts[1][4:]}" if subtracts else sum_of(parts)
            elif name in _LIST_CODES:
                text = f"o{_LIST_CODES[name]}\n{len(parts)}\n{''.join(parts)}"
            else:
                text = f"o{_CODES[name]}\n{''.join(parts)}"
            shared = uses[slot] > 1 and name not in _COMPARISONS  # a condition cannot be defined
            texts[slot] = self._define(text) if shared else text
        return ["".join(self._definitions), *(texts[slot] for slot in outputs)]

    def fill(self, inputs: Sequence[float], first: int) -> tuple[str, list[str], list[float]]:
        """The definitions, numbered from `first`, each output's text, and its value if a number.

        Among the `inputs`, a free leaf is given as its index in the file.
        """
        blanks = [*inputs, 0.0]
        for name, operands in self._arithmetic:
            try:
                blanks.append(float(FLOATS[name](*[blanks[i] for i in operands])))
            except (ArithmeticError, ValueError):
                blanks.append(math.nan)
        text = self._text.format(*blanks, *range(first, first + self.defined))
        definitions, *rows = text.split("|")
        return definitions, rows, [0.0 if i is None else blanks[i] for i in self._numbers]
