"""Measuring a model's constraint rows: their slack, and how strongly their variables move them."""

import math
from collections.abc import Mapping

import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Slack
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import Component, Graph, Member, evaluate, leaf_values
from tlqg_pyomo.model.external import SPREAD
from tlqg_pyomo.model.part import surrogates
from tlqg_pyomo.model.problem import Problem, given_values

_BINDING = 1e-4  # the scaled slack under which a row binds


def step_of(problem: Problem, row: Member) -> int | None:
    """The step that a row belongs to, if it is one of the scenario's requirements."""
    owner = problem.owner(row)
    return owner.step_of(row) if owner else None


def step_of_member(problem: Problem, member: Member) -> int | None:
    """The step of an entry of x, u, P or the like. A control counts for the step that it leads to.

    None for a member that belongs to no step, such as one of the user's own variables.
    """
    name = member.parent_component().name
    if name in ("uncertainty", "effort"):
        return member.index()
    return member.index()[0] + (name == "u") if name in problem.families else None


def verified_constraints(problem: Problem) -> list[Component]:
    """The active constraints that a rollout is held to.

    A rollout meets the formulation's equations by itself, and obstacles are judged on their shapes.
    """
    left_out = {name for part in surrogates(problem) if part.judges_itself for name in part.managed}
    components = problem.model.component_objects(pyo.Constraint, active=True)
    return [c for c in components if c.name not in left_out and c.name not in problem.equations]


def requirement_rows(problem: Problem) -> list[Member]:
    """The active rows of `verified_constraints`, which include those that the user has added."""
    return [row for rows in verified_constraints(problem) for row in rows.values() if row.active]


def surrogate_rows(problem: Problem) -> list[Member]:
    """The rows in use of the surrogates that judge themselves, without their trust regions."""
    parts = (part for part in surrogates(problem) if part.judges_itself and part.active)
    named = (part.constraint for part in parts if part.component_name not in part.trust_region)
    rows = (row for constraint in named if constraint is not None for row in constraint.values())
    return [row for row in rows if row.active and (row.has_lb() or row.has_ub())]


def room(value: float, low: float | None, high: float | None) -> float:
    """The distance from a value to its nearer bound. It is negative outside the bounds."""
    if not math.isfinite(value):
        return -math.inf
    above = math.inf if low is None else value - float(low)
    return min(above, math.inf if high is None else float(high) - value)


def measure(
    problem: Problem, rows: list[Member], given: dict[int, float]
) -> tuple[list[Slack], list[float]]:
    """Evaluate `rows`, with the values in `given` (by id) in place of the variables' own.

    Returns a `Slack` for each, in the user's units, and the raw slack of each as it is written. The
    two differ for a row that is written on squares, such as the goal's.
    """
    model, stated = problem.model, [row.to_bounded_expression(True) for row in rows]
    slacks, raw, values = [], [], evaluate([body for _, body, _ in stated], given)
    component = None
    for row, (low, _, high), value in zip(rows, stated, values):
        if row.parent_component() is not component:
            component, owner, name = row.parent_component(), problem.owner(row), problem.label(row)
        raw.append(slack := room(value, low, high))
        binding = slack * model.scaling_factor.get(row, 1.0) < _BINDING
        dual = model.dual.get(row)
        if owner and owner.squared and low is None and high > 0 and value >= 0:
            slack, dual = math.sqrt(high) - math.sqrt(value), dual and dual * 2 * math.sqrt(high)
        multiplier = dual if dual is None or low == high else abs(dual)
        step = owner.step_of(row) if owner else None
        slacks.append(Slack(name, step, slack, multiplier, binding))
    return slacks, raw


def bound_slacks(
    problem: Problem, variables: list[Member], multipliers: Mapping[int, float]
) -> list[Slack]:
    """A slack for each of these bounded variables, at its value. `multipliers` are by id."""
    slacks = []
    for variable in variables:
        slack, multiplier = room(float(variable.value), *variable.bounds), None
        binding = slack < _BINDING * size_of(problem, variable)
        if id(variable) in multipliers:  # which is a constraint's, if that is the tighter bound
            multiplier = abs(multipliers[id(variable)]) * binding
        step = step_of_member(problem, variable)
        slacks.append(Slack(variable.name, step, slack, multiplier, bool(binding)))
    return slacks


def sensitivity(problem: Problem, body: Term, share: float, given: dict[int, float]) -> float:
    """The sum of the changes in `body` when each variable in turn moves by `share` of its size."""
    graph = Graph([body])
    values = leaf_values(graph, given)
    here, total = graph.at(values)[0], 0.0
    for i, leaf in enumerate(graph.leaves):
        if leaf.is_potentially_variable():
            moved = [*values[:i], values[i] + share * size_of(problem, leaf), *values[i + 1 :]]
            change = abs(graph.at(moved)[0] - here)
            total += change if math.isfinite(change) else 0
    return total


def size_of(problem: Problem, leaf: Member) -> float:
    """The typical size of a change in one variable."""
    name, scales = leaf.parent_component().name, problem.scales
    if name in ("P", SPREAD):
        return math.prod(scales.spread[state] for state in leaf.index()[1:])
    if name in ("x", "u"):
        return scales.size[leaf.index()[1]]
    return 1 / problem.model.scaling_factor.get(leaf, 1.0)


def scale_added_rows(problem: Problem) -> None:
    """Give a scaling factor to each row that has none: 1 over its `sensitivity` for unit moves."""
    factors = problem.model.scaling_factor
    if rows := [row for row in requirement_rows(problem) if row not in factors]:
        given = given_values(problem, problem.x.read(), problem.P.read())
        for row in rows:
            change = sensitivity(problem, row.body, 0.1, given)
            factors[row] = 0.1 / change if change else 1.0
