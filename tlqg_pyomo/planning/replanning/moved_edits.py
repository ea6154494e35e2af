"""Keeping the edits of a model at their steps of the run, when a replan has another length."""

from collections.abc import Iterator
from contextlib import ExitStack

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from tlqg_pyomo.execution.plan import Edits
from tlqg_pyomo.model.expressions import Graph, Member, deep_recursion
from tlqg_pyomo.model.families import Family, restorer
from tlqg_pyomo.model.problem import Problem, remove
from tlqg_pyomo.model.slacks import verified_constraints
from tlqg_pyomo.system.tape import Term


def _leaves(problem: Problem, expression: Term) -> list[tuple[Member, Family]]:
    """The members of x, u, P and the like in an expression, each with its family."""
    with deep_recursion():
        leaves = [leaf for leaf in Graph([expression]).leaves if leaf.is_potentially_variable()]
    pairs = ((leaf, problem.families.get(leaf.parent_component().name)) for leaf in leaves)
    return [(leaf, family) for leaf, family in pairs if family]


def latest_step(problem: Problem, expression: Term) -> int:
    """The last step that an expression reads, where a control counts as the step that it leads to.

    It is past the horizon for an expression that reads none.
    """
    steps = [leaf.index()[0] + (f is problem.u) for leaf, f in _leaves(problem, expression)]
    return max(steps, default=problem.scenario.horizon + 1)


def move_edits(problem: Problem, edits: Edits, elapsed: int, shift: int, undo: ExitStack) -> None:
    """State the added rows, fixed values and bounds again, `shift` steps later in the model.

    What was stated for the last step alone follows the run's new end. A constraint that runs up to
    the last step goes on holding to the new end.
    """
    model, last = problem.model, edits.horizon
    end = problem.scenario.horizon - shift
    groups = [*_added_rows(problem, undo), *_held_variables(problem, edits, undo)]
    model.shifted = pyo.Block()
    model.shifted.edits = moved = pyo.ConstraintList()
    undo.callback(remove, model, "shifted")
    for group in groups:
        only_last = all(step == last for step, _ in group)
        for step, relation in group:
            wanted = [end] if only_last else range(last, end + 1) if step == last else [step]
            for t in (t for t in wanted if elapsed < t <= end):
                stand_ins = {
                    id(leaf): family.component[max(s + t + shift - step, 0), *key]
                    for leaf, family in _leaves(problem, relation)
                    for s, *key in [leaf.index()]
                }
                moved.add(replace_expressions(relation, stand_ins))


def _added_rows(problem: Problem, undo: ExitStack) -> Iterator[list[tuple[int, Term]]]:
    """Switch off the rows of each added constraint, and give their steps and relations."""
    for constraint in verified_constraints(problem):
        if problem.owner(constraint) is None:
            rows = [(latest_step(problem, r.body), r) for r in constraint.values() if r.active]
            rows = [(step, row) for step, row in rows if step <= problem.scenario.horizon]
            for _, row in rows:
                row.deactivate()
                undo.callback(row.activate)
            yield [(step, row.expr) for step, row in rows]


def _held_variables(
    problem: Problem, edits: Edits, undo: ExitStack
) -> Iterator[list[tuple[int, Term]]]:
    """Free each variable that an edit fixed or bounded, and give that as a step and a relation."""
    for statement in edits.statements:
        name, *index = statement.get("member") or [""]
        if "bounds" not in statement or name not in problem.families:
            continue
        variable = problem.families[name].component[*index]
        low, high = variable.bounds
        undo.callback(setattr, variable, "bounds", (low, high))
        undo.callback(restorer([variable]))
        if variable.fixed or (low, high) != (None, None):
            fixed, variable.fixed, variable.bounds = variable.fixed, False, (None, None)
            relation = variable == variable.value if fixed else pyo.inequality(low, variable, high)
            yield [(latest_step(problem, variable), relation)]
