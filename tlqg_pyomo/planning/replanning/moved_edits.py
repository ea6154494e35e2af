"""Keeping the edits of a model at their steps of the run, when a replan has another length.

A replan uses the last steps of its model. Unless it ends where the first plan did, each step of the
run is then another step of the model, and what the user tied to a step has to move with it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.core.expr import ProductExpression, SumExpression, replace_expressions

from tlqg_pyomo.execution.plan import Edits
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import Graph, Member, summands
from tlqg_pyomo.model.families import restorer, total
from tlqg_pyomo.model.problem import Problem, remove
from tlqg_pyomo.model.slacks import step_of_member, verified_constraints
from tlqg_pyomo.planning.verification.warnings import warn_once
from tlqg_pyomo.solvers.structure import objective_of

Group = list[tuple[int, Term]]  # like rows or cost terms, each with the last step that it reads


def _is_step_cost(problem: Problem, part: Term) -> bool:
    """Whether this is a step's cost, such as `effort[3]`, which is moved as a whole."""
    component = getattr(part, "parent_component", bool)()
    return component is problem.model.uncertainty or component is problem.model.effort


def _read(problem: Problem, expression: Term) -> tuple[Graph, list[tuple[Member, int]]]:
    """The expression's graph, and those of its leaves that belong to a step, with that step."""
    graph = Graph([expression], stop=lambda named: _is_step_cost(problem, named))
    leaves = (leaf for leaf in graph.leaves if leaf.is_potentially_variable())
    pairs = ((leaf, step_of_member(problem, leaf)) for leaf in leaves)
    return graph, [(leaf, step) for leaf, step in pairs if step is not None]


def latest_step(problem: Problem, expression: Term) -> int:
    """The last step that an expression reads, where a control counts as the step that it leads to.

    It is past the horizon for an expression that reads none.
    """
    steps = (step for _, step in _read(problem, expression)[1])
    return max(steps, default=problem.scenario.horizon + 1)


@dataclass(frozen=True)
class _Move:
    """Maps expressions from the steps of the edited plan to those of the model in one replan."""

    problem: Problem
    last: int  # the edited plan's last step
    elapsed: int  # the steps of the run that are past
    shift: int  # the model's step less the run's

    def of(self, group: Group) -> Iterator[Term]:
        """The group's expressions at the model's steps, leaving out those that are already past.

        An expression of the last step is repeated up to the run's new end if the step before has
        one too. Otherwise it is a terminal condition, and moves to the new end.
        """
        last, end = self.last, self.problem.scenario.horizon - self.shift
        running = last - 1 in (step for step, _ in group)
        for step, expression in group:
            wanted = [step] if step != last else range(last if running else end, end + 1)
            for t in (t for t in wanted if self.elapsed < t <= end):
                yield self._shifted(expression, t + self.shift - step)

    def _shifted(self, expression: Term, steps: int) -> Term:
        """A copy of `expression` that reads each variable so many `steps` later."""
        stand_ins = {}
        for leaf, _ in _read(self.problem, expression)[1]:
            component, index = leaf.parent_component(), leaf.index()
            if isinstance(index, tuple):
                stand_ins[id(leaf)] = component[max(index[0] + steps, 0), *index[1:]]
            else:  # the cost of a step, and those count from 1
                stand_ins[id(leaf)] = component[max(index + steps, 1)]
        return replace_expressions(expression, stand_ins)


def move_edits(problem: Problem, edits: Edits, elapsed: int, shift: int, undo: ExitStack) -> None:
    """State the user's rows, fixed values, bounds and cost terms again, `shift` steps later.

    `elapsed` steps of the run are past. `undo` gets the callbacks that put the model back.
    """
    model, move = problem.model, _Move(problem, edits.horizon, elapsed, shift)
    groups = [*_added_rows(problem, undo), *_held_variables(problem, edits, undo)]
    model.shifted = pyo.Block()
    model.shifted.edits = pyo.ConstraintList()
    undo.callback(remove, model, "shifted")
    for relation in (moved for group in groups for moved in move.of(group)):
        model.shifted.edits.add(relation)
    if any("terms" in statement for statement in edits.statements):
        _move_cost_terms(problem, move, undo)
    if left := ", ".join(_left_in_place(problem, edits)) if shift else "":
        warn_once(
            problem.scenario,
            left,
            f"{left}: edited at a single step, and a replan of another length keeps such an edit "
            "at its distance from the end, not at its step of the run; to tie it to the step, add "
            "a constraint or a term of the objective instead",
        )


def _added_rows(problem: Problem, undo: ExitStack) -> Iterator[Group]:
    """Switch off the rows of each added constraint, and give their steps and relations."""
    for constraint in verified_constraints(problem):
        if problem.owner(constraint) is None:
            rows = [(latest_step(problem, r.body), r) for r in constraint.values() if r.active]
            rows = [(step, row) for step, row in rows if step <= problem.scenario.horizon]
            for _, row in rows:
                row.deactivate()
                undo.callback(row.activate)
            yield [(step, row.expr) for step, row in rows]


def _held_variables(problem: Problem, edits: Edits, undo: ExitStack) -> Iterable[Group]:
    """Free each variable that an edit fixed or bounded, and give that as a step and a relation.

    The steps of one state or control make a group.
    """
    groups: dict[object, Group] = defaultdict(list)
    for statement in edits.statements:
        name, *index = statement.get("member") or [""]
        if "bounds" not in statement or name not in (*problem.families, "uncertainty"):
            continue
        variable = problem.model.component(name)[*index]
        low, high = variable.bounds
        undo.callback(setattr, variable, "bounds", (low, high))
        undo.callback(restorer([variable]))
        if variable.fixed or (low, high) != (None, None):
            fixed, variable.fixed, variable.bounds = variable.fixed, False, (None, None)
            relation = variable == variable.value if fixed else pyo.inequality(low, variable, high)
            groups[name, *index[1:]].append((latest_step(problem, variable), relation))
    return groups.values()


def _move_cost_terms(problem: Problem, move: _Move, undo: ExitStack) -> None:
    """Give the objective the user's terms at their new steps, beside those that need no moving."""
    objective, staying = objective_of(problem.model), []
    groups: dict[object, Group] = defaultdict(list)

    def whole(part: Term) -> bool:
        return _follows_the_window(problem, part) or _is_step_cost(problem, part)

    for factors, part in summands(objective.expr, [], whole):
        term = math.prod(factors, start=1) * part if factors else part
        if not _follows_the_window(problem, part) and (read := _read(problem, part))[1]:
            graph, leaves = read
            step = max(step for _, step in leaves)
            groups[graph.code, *_relative(leaves, step)].append((step, term))
        else:
            staying.append(term)
    if groups:
        moved = [term for group in groups.values() for term in move.of(group)]
        undo.callback(objective.set_value, objective.expr)
        objective.set_value(total([*staying, *moved]))


def _follows_the_window(problem: Problem, part: Term) -> bool:
    """Whether a part of the objective is one of the model's own, which cover any window."""
    model = problem.model
    if part is model.obstacle_cost or part is model.scenario_data.rule_cost:
        return True
    if not isinstance(part, ProductExpression) or not isinstance(part.args[1], SumExpression):
        return False
    weight, costs = part.args
    pairs = (model.uncertainty_weight, model.uncertainty), (model.effort_weight, model.effort)
    return any(
        weight is its_weight and [*map(id, costs.args)] == [*map(id, each_step.values())]
        for its_weight, each_step in pairs
    )


def _relative(leaves: list[tuple[Member, int]], step: int) -> Iterator[tuple[object, ...]]:
    """Each leaf as (component, steps from `step`, names): equal for a term repeated over steps."""
    for leaf, own_step in leaves:
        names = leaf.index()[1:] if isinstance(leaf.index(), tuple) else ()
        yield leaf.parent_component().name, own_step - step, *names


def _left_in_place(problem: Problem, edits: Edits) -> list[str]:
    """The model's own components that were edited at single steps, in ways that are not moved."""
    own_rules = {part.component_name for part in problem.parts if part.follows_the_run}
    names = []
    for statement in edits.statements:
        name, *index = statement.get("member") or [""]
        moved = "bounds" in statement or (name in own_rules and "active" in statement)
        if index and type(index[0]) is int and not moved and name != "goal":
            names.append(name)
    return list(dict.fromkeys(names))
