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
from tlqg_pyomo.features.rules.spec import AVOIDING
from tlqg_pyomo.files import Json, write_text
from tlqg_pyomo.model.algebra.expressions import Graph, Member, deep_recursion
from tlqg_pyomo.model.external import connected, recursion_block
from tlqg_pyomo.model.problem import Problem


def describe(problem: Problem) -> dict[str, Json]:
    """A summary for JSON: the model's components with their sizes, and its degrees of freedom."""
    model, scenario, recursion = problem.model, problem.scenario, connected(problem.model)
    variables = [
        {
            "name": family.name,
            "description": family.doc or "",
            "count": len(family),
            "fixed": sum(member.fixed for member in family.values()),
        }
        for family in model.component_objects(pyo.Var)
        if len(family)
    ]
    constraints = [
        {
            "name": problem.label(family),
            "description": family.doc or "",
            "count": len(family),
            "active": family.active,
            "equalities": sum(bool(row.equality) for row in family.values()),
        }
        for family in model.component_objects(pyo.Constraint)
    ]
    if recursion and (block := recursion_block(model)) is not None:
        count = len(recursion.outputs)
        external = {"name": block.name, "description": block.doc, "active": block.active}
        constraints.insert(1, external | {"count": count, "equalities": count})
    absent = {"description": "switched off", "count": 0, "active": False, "equalities": 0}
    if scenario.world:  # these are left out of the model altogether when they are switched off
        constraints += [{"name": n} | absent for n in sorted(scenario.disabled & {*AVOIDING})]
    shown = [model.x, model.P, model.uncertainty, model.effort, model.own_cost, model.obstacle_cost]
    free = sum(family["count"] - family["fixed"] for family in variables)
    return {
        "scenario": scenario.name,
        "formulation": problem.formulation.name,
        "avoidance": scenario.avoidance if scenario.obstacles else None,
        "variables": variables,
        "expressions": [
            {"name": family.name, "description": family.doc, "count": len(family)}
            for family in shown
            if family.ctype is pyo.Expression
        ],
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


def _constrains(row: Member) -> bool:
    """Whether a row is active and has a bound. That of an unused separating line has none."""
    return row.active and (row.has_lb() or row.has_ub())


def incidence(problem: Problem) -> Incidence:
    """Which free variables each active row reads.

    The step costs that an external block gives have no row or column, as in the solver.
    """
    model, recursion = problem.model, connected(problem.model)
    columns = {
        f.name: [v for v in f.values() if not v.fixed]
        for f in model.component_objects(pyo.Var)
        if f is not model.uncertainty
    }
    rows = {
        problem.label(family): [row.body for row in family.values() if _constrains(row)]
        for family in model.component_objects(pyo.Constraint, active=True)
    }
    column = {id(v): frozenset([i]) for i, v in enumerate(v for vs in columns.values() for v in vs)}
    none: frozenset[int] = frozenset()

    def union(*sets: frozenset[int]) -> frozenset[int]:
        largest = max(sets, key=len, default=none)
        return largest if all(s is largest or s <= largest for s in sets) else largest.union(*sets)

    with deep_recursion():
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
        raise ScenarioError(
            "--nl: an NL file cannot hold the external block of the condensed formulation; add "
            "--formulation simultaneous"
        )
    paths = [path, path.with_suffix(".row"), path.with_suffix(".col")]
    streams = [io.StringIO() for _ in paths]
    with LoggingIntercept(module="pyomo.repn"):  # it warns of the scaling of fixed variables
        NLWriter().write(
            model, *streams, symbolic_solver_labels=True, scale_model=False, linear_presolve=False
        )
    for target, stream in zip(paths, streams):
        write_text(target, stream.getvalue())
    return paths
