"""What a model holds: its families, its sparsity and its NL file."""

import io
from collections import defaultdict
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.nl_writer import NLWriter

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.spec import avoidance_in
from tlqg_pyomo.files import Json, write_text
from tlqg_pyomo.model.algebra.expressions import Graph
from tlqg_pyomo.model.external import connected, recursion_block
from tlqg_pyomo.model.problem import Problem


def _entry(name: str, description: str | None, count: int, **more: Json) -> dict[str, Json]:
    return {"name": name, "description": description or "", "count": count, **more}


def describe(problem: Problem) -> dict[str, Json]:
    """A summary for JSON: the model's components with their sizes, and its degrees of freedom."""
    model, scenario, recursion = problem.model, problem.scenario, connected(problem.model)
    variables, constraints = [], []
    for family in filter(len, model.component_objects(pyo.Var)):
        fixed = sum(member.fixed for member in family.values())
        variables.append(_entry(family.name, family.doc, len(family), fixed=fixed))
    for family in model.component_objects(pyo.Constraint):
        name, n = problem.label(family), sum(bool(row.equality) for row in family.values())
        constraints.append(
            _entry(name, family.doc, len(family), active=family.active, equalities=n)
        )
    if recursion and (block := recursion_block(model)) is not None:
        n = len(recursion.outputs)
        constraints.insert(1, _entry(block.name, block.doc, n, active=block.active, equalities=n))
    for name in sorted(scenario.disabled - {entry["name"] for entry in constraints}):
        constraints.append(_entry(name, "switched off", 0, active=False, equalities=0))
    shown = [model.x, model.P, model.uncertainty, model.effort, model.own_cost, model.obstacle_cost]
    free = sum(family["count"] - family["fixed"] for family in variables)
    return {
        "scenario": scenario.name,
        "formulation": problem.formulation.name,
        "avoidance": avoidance_in(scenario).method if scenario.obstacles else None,
        "variables": variables,
        "expressions": [_entry(f.name, f.doc, len(f)) for f in shown if f.ctype is pyo.Expression],
        "constraints": constraints,
        "degrees_of_freedom": free - sum(c["equalities"] for c in constraints if c["active"]),
    }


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


def write_nl(model: pyo.ConcreteModel, path: Path) -> list[Path]:
    """The model in AMPL's NL format, with the names of its rows and columns beside it."""
    if recursion_block(model) is not None:
        cause = "an NL file cannot hold the external block of the condensed formulation"
        raise ScenarioError(f"--nl: {cause}; add --formulation simultaneous")
    paths = [path, path.with_suffix(".row"), path.with_suffix(".col")]
    streams = [io.StringIO() for _ in paths]
    plain = {"symbolic_solver_labels": True, "scale_model": False, "linear_presolve": False}
    with LoggingIntercept(module="pyomo.repn"):  # it warns of the scaling of fixed variables
        NLWriter().write(model, *streams, **plain)
    for target, stream in zip(paths, streams):
        write_text(target, stream.getvalue())
    return paths
