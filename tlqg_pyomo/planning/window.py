"""Replanning on the last steps of a model, so that it stays compiled as the horizon shrinks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from tlqg_pyomo.execution.controller import Request
from tlqg_pyomo.planning.model import aim_at, families, pin, remove
from tlqg_pyomo.planning.requirements import add_rules
from tlqg_pyomo.planning.verify import requirement_rows, step_of
from tlqg_pyomo.scenario.types import Rule
from tlqg_pyomo.solvers.expressions import Flat, deep_recursion
from tlqg_pyomo.system.rollout import Trajectory


@contextmanager
def window(
    model: pyo.ConcreteModel, request: Request, guess: Trajectory, aim: float, edited: bool
) -> Iterator[int]:
    """Start the model at the request's belief, with `request.steps` to go. Yields its first step.

    The goal shrinks to the share `aim` of its radius. What was tied to a step of the run stays at
    that step. All is put back afterwards.
    """
    first = len(model.steps) - request.steps
    shift = first - request.elapsed  # the model's step, less the run's
    with ExitStack() as undo:
        _remember(model, first, edited, undo)
        rows = requirement_rows(model)
        steps = [step_of(model, row) for row in rows]
        past = [row for row, step in zip(rows, steps) if step is not None and step <= first]
        for family in families(model, pyo.Constraint):
            past += [row for members in family.by_step[:first] for row in members]
        added = [(row, _latest_step(row.body)) for row, step in zip(rows, steps) if step is None]
        past += [row for row, step in added if step is not None and step <= first]
        if shift and (edited or model.setting.own or model.setting.scenario.cost_terms):
            model.shifted = pyo.Block()
            undo.callback(remove, model, "shifted")
            past += _shift_rules(model, request, shift, undo)
            past += _shift_edits(
                model, [(r, s) for r, s in added if s is not None], request, shift, undo
            )
        past = [row for row in past if row.active]
        for row in past:
            row.deactivate()
        undo.callback(lambda: [row.activate() for row in past])
        pin(model, guess, first, request.control)
        if aim < 1:
            _aim(model, guess, aim, undo)
        yield first


def _aim(model: pyo.ConcreteModel, guess: Trajectory, share: float, undo: ExitStack) -> None:
    undo.callback(model.goal_radius.set_value, model.goal_radius.value)
    model.goal_radius.set_value(max(share, 0.01) * model.goal_radius.value)
    ends = [model.x[len(model.steps), name] for name in model.target]
    if (
        share == 0
        and model.x.ctype is pyo.Var
        and not any(end.fixed or end.has_lb() or end.has_ub() for end in ends)
    ):
        aim_at(model, guess)  # fixing the end takes fewer iterations than a minute ball
        for end, target in zip(ends, model.target.values()):
            end.fix(target.value)
            undo.callback(end.unfix)
        model.goal.deactivate()
        undo.callback(model.goal.activate)


def _remember(model: pyo.ConcreteModel, first: int, edited: bool, undo: ExitStack) -> None:
    variables: list[Any] = []
    links: list[Any] = []
    for family in families(model, pyo.Var, pyo.Expression):
        members = [member for members in family.by_step[: first + 1] for member in members]
        (variables if family.ctype is pyo.Var else links).extend(members)
    for family in model.component_objects(pyo.Var):
        if (
            edited or not hasattr(family, "layout")
        ) and family.parent_block().local_name != "separation":
            variables += family.values()
    values = [(v, v.value, v.fixed) for v in variables]
    definitions = [(link, link.expr) for link in links]
    targets = [(target, target.value) for target in model.target.values()]

    def restore() -> None:
        for variable, value, fixed in values:
            variable.set_value(value, True)
            variable.fixed = fixed
        for member, value in (*definitions, *targets):
            member.set_value(value)

    undo.callback(restore)


def _leaves(expression: Any) -> list[tuple[Any, int]]:
    """The members of x, u, P and the like in an expression, each with its step."""
    with deep_recursion():
        leaves = Flat([expression]).leaves
    timed = [
        leaf
        for leaf in leaves
        if leaf.is_potentially_variable() and hasattr(leaf.parent_component(), "layout")
    ]
    return [(leaf, leaf.index()[0] + (leaf.parent_component().local_name == "u")) for leaf in timed]


def _latest_step(expression: Any) -> int | None:
    return max((step for _, step in _leaves(expression)), default=None)


def _shift_rules(
    model: pyo.ConcreteModel, request: Request, shift: int, undo: ExitStack
) -> list[Any]:
    """State the scenario's own rules anew. Steps that count from the end follow the new end."""
    setting, end = model.setting, request.elapsed + request.steps

    def steps(rule: Rule) -> list[int]:
        first, last = (step if step > 0 else end + 1 + step for step in (rule.first, rule.last))
        return [t + shift for t in range(max(first, request.elapsed + 1), min(last, end) + 1)]

    model.shifted.term = pyo.Expression(pyo.Any)
    components, cost = add_rules(model.shifted, setting.scenario, steps)
    undo.callback(model.own_cost.set_value, model.own_cost.expr)
    model.own_cost.set_value(cost)
    originals = []
    for name, component in components.items():
        original = model.component(setting.own[name])
        if original is None or not original.active:
            model.shifted.component(component).deactivate()
        else:
            originals += original.values()
    return originals


def _shift_edits(
    model: pyo.ConcreteModel,
    added: list[tuple[Any, int]],
    request: Request,
    shift: int,
    undo: ExitStack,
) -> list[Any]:
    """Move the rows that were added in Python, and the variables fixed there, to the run's steps.

    A family that reaches the last step goes on holding to the new end.
    """
    K, moved = len(model.steps), pyo.ConstraintList()
    model.shifted.edits = moved
    spans: dict[int, set[int]] = {}
    for row, step in added:
        spans.setdefault(id(row.parent_component()), set()).add(step)
    pending, retired = [], []
    for row, step in added:
        span = spans[id(row.parent_component())]
        if K not in span or step - shift < K:
            retired.append(row)
        if span != {K}:
            pending.append(row.expr)
    for family in families(model, pyo.Var):
        for member in family.values():
            if member.fixed and 0 < _leaves(member)[0][1] < K:
                pending.append(member == member.value)
                member.unfix()
    for relation in pending:
        leaves = _leaves(relation)
        if request.elapsed < max(step for _, step in leaves) <= K - shift:
            stand_ins = {
                id(leaf): family[
                    max(leaf.index()[0] + shift, family.layout.steps.start), *leaf.index()[1:]
                ]
                for leaf, _ in leaves
                for family in [leaf.parent_component()]
            }
            moved.add(replace_expressions(relation, stand_ins))
    return retired
