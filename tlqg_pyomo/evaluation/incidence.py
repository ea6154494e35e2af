"""The sparsity of a model: which variables each of its rows reads."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.model.algebra.expressions import Graph
from tlqg_pyomo.model.external import connected
from tlqg_pyomo.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Incidence:
    """The non-zeros of the constraints' Jacobian, in the model's own order."""

    rows: Array
    columns: Array
    row_families: dict[str, int]  # name: size
    column_families: dict[str, int]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.row_families.values()), sum(self.column_families.values())


def incidence(problem: Problem) -> Incidence:
    """Which free variables each active row with a bound reads.

    The step costs that an external block gives have no row or column, as in the solver.
    """
    model, recursion = problem.model, connected(problem.model)
    columns, rows = {}, {}
    for family in model.component_objects(pyo.Var):
        if family is not model.uncertainty:
            columns[family.name] = [v for v in family.values() if not v.fixed]
    for family in model.component_objects(pyo.Constraint, active=True):
        bounded = (row for row in family.values() if row.has_lb() or row.has_ub())
        rows[problem.label(family)] = [row.body for row in bounded if row.active]
    column = {id(v): frozenset([i]) for i, v in enumerate(v for vs in columns.values() for v in vs)}
    none: frozenset[int] = frozenset()

    def union(*sets: frozenset[int]) -> frozenset[int]:
        largest = max(sets, key=len, default=none)
        return largest if all(s is largest or s <= largest for s in sets) else largest.union(*sets)

    graph = Graph([body for bodies in rows.values() for body in bodies], unrolled=True)
    leaves = [column.get(id(leaf), none) for leaf in graph.leaves]
    touched = graph.run(defaultdict(lambda: union), leaves, [none] * len(graph.constants))
    if recursion:
        tied = np.arange(len(model.steps), len(recursion.outputs))
        rows["riccati"] = [recursion.outputs[i] for i in tied]
        for output, depends in zip(rows["riccati"], recursion.depends(tied)):
            read = [output, *compress(recursion.inputs, depends)]
            touched.append(union(*(column.get(id(v), none) for v in read)))
    return Incidence(
        np.repeat(np.arange(len(touched)), [len(one) for one in touched]),
        np.fromiter((i for one in touched for i in one), int),
        {name: len(members) for name, members in rows.items() if members},
        {name: len(members) for name, members in columns.items() if members},
    )
