"""NL files, in which an AMPL solver gets its problem.

NL is a prefix notation with one item on each line: `o2` is a product, `v7` a variable and `n0.5` a
number. A `V` segment defines a term that later ones use as a variable. See David Gay, "Writing .nl
Files".

The algebra of a step is written once, as text with blanks, and kept between solves. Every row and
variable is stated as nonlinear. docs/solvers.md says why Pyomo's own writer is not used.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.expressions.operators import FLOATS, OPERATORS
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Graph
from tlqg_pyomo.solvers.nlp import Instance, Nlp
from tlqg_pyomo.solvers.structure import RowGroup

_LISTS = ("least", "largest", "sum")  # these are followed by their number of operands
_COMPARISONS = ("lt", "le", "eq")  # a `V` segment cannot define these
_FREE, _ZERO, _NUMBER = range(3)  # what an input is, as far as the text depends on it
_MET = 1e-8  # how far a scaled row without free variables may miss its bounds

Input = str | float  # a term that the file defines, such as "v7", or a number
Row = tuple[list[str], set[int]]  # the texts of its summands, and the variables that they read


def _operation(name: str, parts: Sequence[str]) -> str:
    """The text of one operation, from those of its operands."""
    if name == "sum" and len(parts) == 2 and parts[1].startswith("o16\n"):
        return f"o1\n{parts[0]}{parts[1][4:]}"  # a + -b is a - b
    if name == "sum" and len(parts) < 3:
        return "o0\n" * (len(parts) - 1) + "".join(parts) or "n0\n"
    count = f"{len(parts)}\n" if name in _LISTS else ""
    return f"o{OPERATORS[name].nl}\n{count}{''.join(parts)}"


class Pattern:
    """The `wanted` outputs of a graph as text with blanks, for inputs of the given `kinds`.

    Products with a zero are left out, and operations on numbers alone are done here and not by the
    solver. Every shared term is defined once, since the solver pays for each item in each pass for
    its Hessian. The terms are numbered, and so are their blanks: 0 is zero, and the inputs follow.
    """

    def __init__(self, graph: Graph, kinds: Sequence[int], wanted: Sequence[bool]) -> None:
        self._reads = [
            {i} if kind == _FREE else set() for i, kind in enumerate([_ZERO, *kinds], -1)
        ]
        self._steps: dict[int, tuple[str, Sequence[int]]] = {}
        inputs = [0 if kind == _ZERO else term for term, kind in enumerate(kinds, 1)]
        maths = {name: partial(self._term, name) for name in OPERATORS}
        outputs = graph.run(maths, inputs, inputs[len(graph.leaves) :])
        outputs = [term if on else 0 for term, on in zip(outputs, wanted)]
        self.reads = [self._reads[term] for term in outputs]
        """For each output, the numbers of the free inputs that it depends on."""
        self.defined: list[int] = []
        """The terms that get a `V` segment."""

        uses = Counter(outputs)
        for term, (_, operands) in reversed(self._steps.items()):
            if uses[term]:
                uses.update(operands)
        texts = [f"{{{i}}}\n" if free else f"n{{{i}}}\n" for i, free in enumerate(self._reads)]
        self._arithmetic, definitions = [], ""
        for term, (name, operands) in self._steps.items():
            if uses[term] and not self._reads[term]:
                self._arithmetic.append((term, FLOATS[name], operands))
            elif uses[term]:
                texts[term] = _operation(name, [texts[i] for i in operands])
                if uses[term] > 1 and name not in _COMPARISONS:
                    self.defined.append(term)
                    definitions += f"V{{{term}}} 0 0\n{texts[term]}"
                    texts[term] = f"v{{{term}}}\n"
        self._text = "|".join([definitions, *(texts[term] for term in outputs)])

    def _term(self, name: str, *operands: int) -> int:
        """The number of an operation's result, which is a new term unless zeros settle it."""
        if name == "sum":
            operands = tuple(filter(None, operands))
            if len(operands) < 2:
                return sum(operands)
        if (name in ("mul", "neg") and 0 in operands) or (name == "div" and operands[0] == 0):
            return 0
        self._steps[len(self._reads)] = name, operands
        self._reads.append(set().union(*[self._reads[i] for i in operands]))
        return len(self._reads) - 1

    def fill(self, inputs: Sequence[Input], first: int) -> list[str]:
        """The text of the definitions, which are numbered from `first`, then each output's."""
        blanks = [0.0, *inputs] + [0.0] * len(self._steps)
        for term, function, operands in self._arithmetic:
            try:
                blanks[term] = float(function(*[blanks[i] for i in operands]))
            except (ArithmeticError, ValueError):
                blanks[term] = math.nan
        for number, term in enumerate(self.defined, first):
            blanks[term] = number
        return self._text.format(*blanks).split("|")


class NlFile:
    """One instance of a program as an NL file. `stated` are the numbers of the rows in it.

    Rows without a bound or without a free variable are left out. `unmet` are those of the latter
    that miss their bounds.
    """

    def __init__(self, nlp: Nlp, instance: Instance, pattern: Callable[..., Pattern]) -> None:
        """`pattern` makes a `Pattern`, or finds it among those that were made before."""
        n, m, given = len(nlp.variables), len(nlp.rows), instance.given.tolist()
        self._nlp, self._instance, self._pattern = nlp, instance, pattern
        self._inputs: dict[int, Input] = dict(zip(map(id, nlp.parameters), given[n:]))
        self._columns: dict[Input, set[int]] = {}  # the variables that a defined input reads
        self._definitions: list[str] = []
        self._count = n  # of variables, with the defined ones
        for j, (variable, scale) in enumerate(zip(nlp.variables, nlp.scale.tolist())):
            self._define(id(variable), f"1 0\n{j} {scale}\nn{given[j]}\n", {j})  # in its own units
        for group in nlp.recurrences:
            for member, ([text], reads) in zip(group.members, self._read(group)):
                if reads:
                    self._define(id(member), f"0 0\n{text}", reads)
                else:
                    self._inputs[id(member)] = float(text[1:])

        self._rows: list[Row] = []
        self._shifts, bounded = given[len(given) - m :], instance.bounded.tolist()
        for group in nlp.constraints:
            first = len(self._rows)
            self._rows += self._read(group, *bounded[first : first + len(group.members)])
        [self._cost] = self._read(nlp.objective)
        self.stated = [i for i, (_, reads) in enumerate(self._rows) if reads]
        settled = [i for i, (_, reads) in enumerate(self._rows) if not reads]
        self.unmet = [nlp.rows[i] for i in settled if bounded[i] and self._misses(i)]

    def _misses(self, i: int) -> bool:
        value = sum(float(text[1:]) for text in self._rows[i][0]) * self._nlp.row_scale[i]
        return ((self._instance.rows[i] + self._shifts[i] - value) * [1, -1] > _MET).any()

    def _define(self, key: int, text: str, reads: set[int]) -> None:
        self._definitions.append(f"V{self._count} {text}")
        self._inputs[key] = name = f"v{self._count}"
        self._columns[name] = reads
        self._count += 1

    def _read(self, group: RowGroup, *wanted: bool) -> list[Row]:
        """A group's rows, by default all. The terms that they share join the definitions."""
        deadline.check("compiling the model")
        rows: list[Row] = [([], set()) for _ in group.members]
        for graph in group.graphs:
            inputs = [*[self._inputs[id(v)] for v in graph.leaves], *map(float, graph.constants)]
            kinds = tuple([_FREE if type(v) is str else _NUMBER if v else _ZERO for v in inputs])
            pattern = self._pattern(graph, kinds, wanted or (True,) * len(rows))
            definitions, *texts = pattern.fill(inputs, self._count)
            self._definitions.append(definitions)
            self._count += len(pattern.defined)
            for (summands, columns), text, reads in zip(rows, texts, pattern.reads):
                summands.append(text)
                columns.update(*[self._columns[inputs[i]] for i in reads])
        return rows

    def lines(self) -> Iterator[str]:
        """The file's text, in pieces."""
        nlp, n, m = self._nlp, len(self._nlp.variables), len(self.stated)
        bounds, box = self._instance.rows[self.stated], self._instance.box.copy()
        jacobian, gradient = [sorted(self._rows[i][1]) for i in self.stated], sorted(self._cost[1])
        counts = np.bincount(np.array([j for row in jacobian for j in row], int), minlength=n)
        unread = np.setdiff1d(np.flatnonzero(counts == 0), gradient)
        box[unread] = np.clip(0, *box[unread].T)[:, None]  # or a solver would let them drift
        equations = int((bounds[:, 0] == bounds[:, 1]).sum())
        ranges = int(np.isfinite(bounds).all(axis=1).sum()) - equations
        yield f"g3 1 1 0\n {n} {m} 1 {ranges} {equations}\n {m} 1 0 0 0 0\n 0 0\n {n} {n} {n}\n"
        yield f" 0 0 0 1\n 0 0 {nlp.discrete.sum()} 0 0\n {counts.sum()} {len(gradient)}\n 0 0\n"
        yield f" {self._count - n} 0 0 0 0\n"
        yield from self._definitions
        for k, i in enumerate(self.stated):
            body = _operation("sum", self._rows[i][0])
            yield f"C{k}\no1\no2\nn{nlp.row_scale[i]}\n{body}n{self._shifts[i]}\n"
        yield f"O0 0\no2\nn{nlp.cost_scale}\n{_operation('sum', self._cost[0])}"
        yield _segment("x{}", np.zeros(n))
        yield from _ranges("r", bounds) + _ranges("b", box)
        yield f"k{n - 1}\n" + "".join(f"{total}\n" for total in counts.cumsum()[:-1].tolist())
        for title, columns in zip([*(f"J{k}" for k in range(m)), "G0"], [*jacobian, gradient]):
            if columns:
                yield f"{title} {len(columns)}\n" + "".join([f"{j} 0\n" for j in columns])
        if warm := self._instance.warm:
            # IPOPT takes a first multiplier of 1 where none is given, so a zero must be a tiny one.
            yield _segment("d{}", 1e-300 - warm.on_rows[self.stated])
            yield _segment("S4 {} ipopt_zL_in", np.fmax(-warm.on_bounds, 1e-300))
            yield _segment("S4 {} ipopt_zU_in", np.fmin(-warm.on_bounds, -1e-300))


def _ranges(title: str, bounds: Array) -> list[str]:
    """An `r` or `b` segment. Each line begins with a code for which of its bounds are finite."""
    lines = [f"{title}\n"] if len(bounds) else []
    for low, high in bounds.tolist():
        if low == -math.inf:
            lines.append("3\n" if high == math.inf else f"1 {high}\n")
        elif high == math.inf:
            lines.append(f"2 {low}\n")
        else:
            lines.append(f"4 {low}\n" if low == high else f"0 {low} {high}\n")
    return lines


def _segment(title: str, values: Array) -> str:
    """Values, each after its index, under a `title` that has a blank for their number."""
    lines = "".join([f"{i} {value}\n" for i, value in enumerate(values.tolist())])
    return f"{title.format(len(values))}\n{lines}" if lines else ""
