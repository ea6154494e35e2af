"""What a model holds: its families and its NL file."""

import io
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.nl_writer import NLWriter

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.features.obstacles.spec import avoidance_in
from tlqg_pyomo.files import Json, write_text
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
