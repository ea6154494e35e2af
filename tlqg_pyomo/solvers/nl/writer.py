"""A quick NL writer for IPOPT, which writes the algebra of a step once and keeps it between solves.

It states every row and variable as nonlinear. That costs IPOPT nothing, but would cost a solver
that treats linear rows apart. As for the embedded solver, the unknowns are the scaled moves of the
variables away from their present values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TextIO

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException

from tlqg_pyomo import deadline
from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.model.algebra.expressions import Graph, Member, RecurrenceData, deep_recursion
from tlqg_pyomo.solvers import structure
from tlqg_pyomo.solvers.nl.algebra import FREE, NUMBER, ZERO, Algebra, sum_of
from tlqg_pyomo.solvers.nl.layout import Layout

_KEPT = 2000  # pieces of algebra, beyond which the cache is emptied
_MET = 1e-8  # how far a scaled row without free variables may miss its bounds


@dataclass(frozen=True, eq=False)
class _Use:
    """One graph of the model, with its algebra and the rows that its outputs add to."""

    algebra: Algebra
    leaves: list[Member]
    inputs: list[float]  # the values of the leaves, then the constants
    rows: range


def _pair(low: Term, high: Term) -> tuple[float, float]:
    return (
        -math.inf if low is None else float(pyo.value(low)),
        math.inf if high is None else float(pyo.value(high)),
    )


def _range_line(low: float, high: float) -> str:
    """The bounds of one row or variable, as a line of an `r` or `b` segment."""
    if low == high:
        return f"4 {low}\n"
    if low > -math.inf:
        return f"0 {low} {high}\n" if high < math.inf else f"2 {low}\n"
    return f"1 {high}\n" if high < math.inf else "3\n"


def _listed(title: str, values: Array, name: str = "") -> str:
    """A segment of the non-zero `values`, each after its index. Empty if there are none."""
    lines = [f"{i} {value}\n" for i, value in enumerate(values.tolist()) if value]
    return f"{title}{len(lines)}{name}\n{''.join(lines)}" if lines else ""


class Writer:
    """Writes one model again and again, and reads only those of its rows that have changed."""

    def __init__(self) -> None:
        self._groups: list[structure.RowGroup] = []
        self._objective: structure.RowGroup | None = None
        self._algebra: dict[object, Algebra] = {}
        self._rows: list[Member] = []  # with those that the last file left out
        self._variables: list[Member] = []  # likewise

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), ()

    def write(
        self, model: pyo.ConcreteModel, file: TextIO, warm: Multipliers | None
    ) -> Layout | None:
        """Write the model as it stands, with the multipliers `warm` if they fit it.

        Writes nothing and returns None for a model that needs Pyomo's writer: one with integer
        variables, with no free variable, or with steps that build on each other as in single
        shooting. Raises InfeasibleConstraintException if a row of fixed variables is not met.
        """
        objective = structure.objective_of(model)
        with deep_recursion():
            self._groups = structure.read_constraints(model, self._groups)
            kept = self._objective
            if not (kept and kept.members[0] is objective and kept.is_current()):
                self._objective = kept = structure.read_objective(objective)
        groups = [*self._groups, kept]
        graphs = [group.graphs or [Graph([group.variable])] for group in groups]
        leaves = {id(v): v for some in graphs for graph in some for v in graph.leaves}
        self._rows = [row for group in self._groups for row in group.members]
        self._variables = [v for v in leaves.values() if v.is_variable_type()]
        free = {id(v) for v in self._variables if not v.fixed}
        if (
            not free
            or not all(v.fixed or v.is_continuous() for v in self._variables)
            or any(type(leaf) is RecurrenceData for leaf in leaves.values())
        ):
            return None

        bounds = [_pair(*pair) for group in self._groups for pair in group.bounds]
        wanted = [pair != (-math.inf, math.inf) for pair in bounds] + [True]
        if len(self._algebra) > _KEPT:
            self._algebra.clear()
        uses, rows = [], range(0)
        for group, some in zip(groups, graphs):
            deadline.check("compiling the model")
            rows = range(rows.stop, rows.stop + len(group.members))
            if any(on := tuple(wanted[rows.start : rows.stop])):
                uses += [self._use(graph, free, rows, on) for graph in some]
        layout = self._assemble(model, file, uses, np.array(bounds).reshape(-1, 2))
        if warm and (len(warm.on_bounds), len(warm.on_rows)) == (len(self._variables), len(bounds)):
            file.write(self._warm_start(layout, warm))
            return replace(layout, warm=True)
        return layout

    def _use(self, graph: Graph, free: set[int], rows: range, wanted: Sequence[bool]) -> _Use:
        values = [leaf.value for leaf in graph.leaves]
        inputs = [math.nan if v is None else float(v) for v in (*values, *graph.constants)]
        kinds = [NUMBER if value else ZERO for value in inputs]
        kinds[: len(values)] = [FREE if id(v) in free else k for v, k in zip(graph.leaves, kinds)]
        key = graph.code, graph.outputs, tuple(kinds), wanted
        if (algebra := self._algebra.get(key)) is None:
            self._algebra[key] = algebra = Algebra(graph, kinds, wanted)
        return _Use(algebra, graph.leaves, inputs, rows)

    def _assemble(
        self, model: pyo.ConcreteModel, file: TextIO, uses: list[_Use], bounds: Array
    ) -> Layout:
        """Write the file. The objective is treated as one more row, after those with `bounds`."""
        read = {id(use.leaves[i]) for use in uses for row in use.algebra.reads for i in row}
        variables = [v for v in self._variables if id(v) in read]
        column, n = {id(v): j for j, v in enumerate(variables)}, len(variables)
        scaling = model.component("scaling_factor")
        scaling = scaling if isinstance(scaling, pyo.Suffix) else pyo.ComponentMap()
        objective = structure.objective_of(model)
        factors = np.array([scaling.get(v, 1.0) for v in variables], float)
        row_factors = np.array([scaling.get(row, 1.0) for row in (*self._rows, objective)], float)
        row_factors[-1] *= objective.sense
        origins = np.array([v.value or 0.0 for v in variables], float)

        # Defined term n + j is the model's variable j, in its own units.
        definitions = [
            f"V{n + j} 1 0\n{j} {size}\nn{origin}\n"
            for j, (size, origin) in enumerate(zip((1 / factors).tolist(), origins.tolist()))
        ]
        terms: list[list[str]] = [[] for _ in row_factors]
        columns: list[set[int]] = [set() for _ in row_factors]
        constants, first = np.zeros(len(row_factors)), 2 * n
        for use in uses:
            places = [column.get(id(leaf), -1) for leaf in use.leaves]
            inputs = [n + j if j >= 0 else value for j, value in zip(places, use.inputs)]
            text, rows, numbers = use.algebra.fill(inputs + use.inputs[len(places) :], first)
            definitions.append(text)
            first += use.algebra.defined
            for i, text, number, reads in zip(use.rows, rows, numbers, use.algebra.reads):
                terms[i].append(text)
                columns[i].update([places[leaf] for leaf in reads])
                constants[i] += number

        stated = [i for i, some in enumerate(columns[:-1]) if some]
        misses = (bounds - constants[:-1, None]) * row_factors[:-1, None] * [1, -1] > _MET
        for i in set(np.flatnonzero(misses.any(axis=1)).tolist()).difference(stated):
            raise InfeasibleConstraintException(f"{self._rows[i].name} is fixed, and is not met")
        bounds = bounds[stated] * row_factors[stated, None]
        shifts = np.where(np.isfinite(bounds[:, 0]), bounds[:, 0], bounds[:, 1])
        box = np.array([_pair(*v.bounds) for v in variables]).reshape(-1, 2)
        jacobian, m = [sorted(columns[i]) for i in stated], len(stated)
        counts = np.bincount(np.array([j for row in jacobian for j in row], int), minlength=n)
        equations = int((bounds[:, 0] == bounds[:, 1]).sum())
        ranges = int(np.isfinite(bounds).all(axis=1).sum()) - equations

        write = file.writelines
        file.write(
            f"g3 1 1 0\n {n} {m} 1 {ranges} {equations}\n {m} 1 0 0 0 0\n 0 0\n {n} {n} {n}\n"
            f" 0 0 0 1\n 0 0 0 0 0\n {counts.sum()} {len(columns[-1])}\n 0 0\n"
            f" {first - n} 0 0 0 0\n"
        )
        write(definitions)
        for k, (i, shift) in enumerate(zip(stated, shifts.tolist())):
            file.write(f"C{k}\no1\no2\nn{row_factors[i]}\n{sum_of(terms[i])}n{shift}\n")
        file.write(f"O0 0\no2\nn{row_factors[-1]}\n{sum_of(terms[-1])}x{n}\n")
        write(f"{j} 0\n" for j in range(n))
        write(["r\n"] * bool(m) + [_range_line(*b) for b in (bounds - shifts[:, None]).tolist()])
        moves = (box - origins[:, None]) * factors[:, None]
        write(["b\n", *(_range_line(*pair) for pair in moves.tolist())])
        write([f"k{n - 1}\n", *(f"{total}\n" for total in counts.cumsum()[:-1].tolist())])
        for k, row in enumerate(jacobian):
            write([f"J{k} {len(row)}\n", *[f"{j} 0\n" for j in row]])
        if gradient := sorted(columns[-1]):
            write([f"G0 {len(gradient)}\n", *[f"{j} 0\n" for j in gradient]])
        members = [self._rows[i] for i in stated]
        return Layout(variables, origins, factors, members, row_factors[stated], row_factors[-1])

    def _warm_start(self, layout: Layout, warm: Multipliers) -> str:
        """The segments that give IPOPT its first multipliers."""
        known = dict(
            zip(map(id, (*self._rows, *self._variables)), [*warm.on_rows, *warm.on_bounds])
        )
        on_rows, on_bounds = (
            np.array([known[id(member)] for member in members]) * layout.cost_factor
            for members in (layout.rows, layout.variables)
        )
        on_bounds /= layout.variable_factors
        # IPOPT takes a first multiplier of 1 where none is given, so a zero has to be a tiny one.
        return (
            _listed("d", on_rows / layout.row_factors + 1e-300)
            + _listed("S4 ", np.maximum(on_bounds, 1e-300), " ipopt_zL_in")
            + _listed("S4 ", np.minimum(on_bounds, -1e-300), " ipopt_zU_in")
        )

    def multipliers(self, model: pyo.ConcreteModel, on_bounds: dict[int, float]) -> Multipliers:
        """Those of the answer that has just been loaded, in the order that `write` takes them."""
        duals = model.component("dual") or {}
        return Multipliers(
            np.array([on_bounds.get(id(variable), 0.0) for variable in self._variables]),
            np.array([duals.get(row, 0.0) for row in self._rows] if duals else []),
        )
