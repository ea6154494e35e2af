"""Replanning on the last steps of a model, so that it stays compiled as the horizon shrinks.

The steps before the window are fixed at the belief, and their rows are switched off. So the model's
step is the run's step plus a `shift`, which is 0 for as long as a run keeps to its first horizon.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Edits
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.features.chances.place import GoalProbability
from tlqg_pyomo.features.goal.model import goal_widths
from tlqg_pyomo.features.rules.model import OwnRule, collect_costs
from tlqg_pyomo.features.stops.model import PassesStop
from tlqg_pyomo.model.algebra.expressions import Member, Named, summands
from tlqg_pyomo.model.families import restorer
from tlqg_pyomo.model.problem import Problem, aim_at, pin, set_context
from tlqg_pyomo.model.slacks import scale_added_rows, verified_constraints
from tlqg_pyomo.planning.replanning.moved_edits import latest_step, move_edits
from tlqg_pyomo.planning.replanning.recovery import beyond_reach
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory


def prepare_for_windows(problem: Problem, runner: Runner) -> None:
    """Make a model ready for replans of any length. Later calls do nothing.

    The scenario's own rules are stated at every step, and the model is compiled with all their rows
    on. A window then only switches rows off, which needs no new compilation.
    """
    if problem.takes_windows:
        return
    rules = [rule for rule in problem.requirements if isinstance(rule, OwnRule)]
    partial = any(len(rule.stated) < len(problem.model.steps) for rule in rules)
    for rule in rules:
        rule.grow()
    if partial:
        collect_costs(problem)
    scale_added_rows(problem)
    if embedded := runner.embedded(problem.model):
        embedded.prepare(problem.model)
    problem.takes_windows = True


@contextmanager
def window(
    problem: Problem,
    request: Request,
    guess: Trajectory,
    aim: float,
    edits: Edits | None,
    firm_goal: bool = False,
) -> Iterator[None]:
    """Start the model at the request's belief, with `request.steps` to go.

    The goal shrinks to the share `aim` of its radius. What was tied to a step of the run stays at
    that step. The probabilities may be missed at a price, but with `firm_goal` not the goal's.
    Afterwards, the model is ready for another window.
    """
    model, scenario = problem.model, problem.scenario
    first = scenario.horizon - request.steps
    shift, end = first - request.elapsed, request.elapsed + request.steps
    with ExitStack() as undo:
        _remember(problem, first, undo)
        problem.passed = request.passed
        undo.callback(setattr, problem, "passed", 0)
        for rule in problem.requirements:
            if isinstance(rule, PassesStop):
                rule.refit(guess)  # one that lies behind gets the step `first`, and so is dropped
            if isinstance(rule, OwnRule):
                steps = set(rule.rule.steps_after(request.elapsed, end)) - rule.dropped
                rule.apply_at({t + shift for t in steps})
        if edits and (shift or edits.horizon != scenario.horizon):
            move_edits(problem, edits, request.elapsed, shift, undo)
        for row in _rows_to_drop(problem, request, first):
            if row.active:
                row.deactivate()
                undo.callback(row.activate)
        pin(problem, guess, first, request.control)
        set_context(problem, "time", scenario.times[:-1] - shift * scenario.dt)
        if scenario.declared_limits.rated:
            for before, value in zip(model.control_before.values(), request.control.tolist()):
                before.set_value(value)
        _allow_shortfalls(problem, firm_goal, undo)
        if aim < 1:
            _aim(problem, guess, aim, undo)
        yield


def _remember(problem: Problem, first: int, undo: ExitStack) -> None:
    """Have `undo` restore the steps up to `first`, and the variables outside the families."""
    for family in problem.families.values():
        undo.callback(family.restorer(first))
    for component in problem.model.component_objects(pyo.Var, descend_into=False):
        if component.name not in problem.families:
            undo.callback(restorer(component.values()))


def _rows_to_drop(problem: Problem, request: Request, first: int) -> list[Member]:
    """The rows of the steps up to `first`, and the state limits that can no longer be kept."""
    model, rows = problem.model, []
    for constraint in verified_constraints(problem):
        owner = problem.owner(constraint)
        for row in constraint.values():
            step = owner.step_of(row) if owner else latest_step(problem, row.body)
            if step is not None and step <= first:
                rows.append(row)
    for name, family in problem.equations.items():
        if family and len(family.by_step) == len(model.steps):
            rows += [row for members in family.by_step[:first] for row in members]
        else:
            rows += [
                r for r in model.component(name).values() if latest_step(problem, r.body) <= first
            ]
    if (limits := model.component("state_limits")) is not None:
        lost = ((first + t, name) for t, name in beyond_reach(problem.scenario, request))
        rows += [limits[key] for key in lost if key in limits]
    return rows


def _allow_shortfalls(problem: Problem, firm_goal: bool, undo: ExitStack) -> None:
    """Let the probabilities be missed at a price, so that a replan need not fail on them.

    This is skipped if the user has replaced the objective by one that does not charge that price.
    """
    soft = [r for r in problem.requirements if not (firm_goal and isinstance(r, GoalProbability))]
    if shortfalls := [pair for one in soft for pair in one.shortfalls()]:
        named: Named = []
        list(summands(objective_of(problem.model).expr, named))
        if any(member is problem.model.scenario_data.rule_cost for member, _ in named):
            for shortfall, most in shortfalls:
                shortfall.setub(most)
                undo.callback(shortfall.setub, 0)


def _aim(problem: Problem, guess: Trajectory, share: float, undo: ExitStack) -> None:
    """Shrink the goal to `share` of its radius, until `undo`. At 0, fix the end at its centre."""
    model = problem.model
    for width in goal_widths(model).values():
        undo.callback(width.set_value, width.value)
        width.set_value(max(share, 0.01) * width.value)
    ends = [model.x[len(model.steps), name] for name in model.target]
    free = problem.x.is_variable and not any(e.fixed or e.has_lb() or e.has_ub() for e in ends)
    if share == 0 and free:
        aim_at(problem, guess)  # fixing the end takes fewer iterations than a minute ball
        for end, target in zip(ends, model.target.values()):
            end.fix(target.value)
            undo.callback(end.unfix)
        model.goal.deactivate()
        undo.callback(model.goal.activate)
