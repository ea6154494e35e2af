"""Replanning on the last steps of a model, so that it stays compiled as the horizon shrinks.

The steps before the window are fixed at the belief, and their rows are switched off. So the model's
step is the run's step plus a `shift`, which is 0 for as long as a run keeps to its first horizon.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pyomo.environ as pyo

from tlqg_pyomo.execution.plan import Edits
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.families import restorer
from tlqg_pyomo.model.part import Window
from tlqg_pyomo.model.problem import Problem, pin, set_context
from tlqg_pyomo.model.slacks import scale_added_rows, verified_constraints
from tlqg_pyomo.planning.replanning.moved_edits import latest_step, move_edits
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory


def prepare_for_windows(problem: Problem, runner: Runner) -> None:
    """Make a model ready for replans of any length. Later calls do nothing.

    The scenario's own rules are stated at every step, and the model is compiled with all their rows
    on. A window then only switches rows off, which needs no new compilation.
    """
    if problem.takes_windows:
        return
    for prepare in problem.scenario.hooks("model", "prepare_for_replans"):
        prepare(problem)
    scale_added_rows(problem)
    runner.prepare(problem.model)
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
    scenario, first = problem.scenario, problem.scenario.horizon - request.steps
    with ExitStack() as undo:
        _remember(problem, first, undo)
        last_steps = Window(request, guess, first, aim, firm_goal, undo)
        problem.passed = request.passed
        undo.callback(setattr, problem, "passed", 0)
        if edits and (last_steps.shift or edits.horizon != scenario.horizon):
            move_edits(problem, edits, request.elapsed, last_steps.shift, undo)
        for part in problem.parts:
            part.restrict(last_steps)
        last_steps.drop(_past_rows(problem, first))
        pin(problem, guess, first, request.control)
        set_context(problem, "time", scenario.times[:-1] - last_steps.shift * scenario.dt)
        yield


def _remember(problem: Problem, first: int, undo: ExitStack) -> None:
    """Have `undo` restore the steps up to `first`, and the variables outside the families."""
    for family in problem.families.values():
        undo.callback(family.restorer(first))
    for component in problem.model.component_objects(pyo.Var, descend_into=False):
        if component.name not in problem.families:
            undo.callback(restorer(component.values()))


def _past_rows(problem: Problem, first: int) -> list[Member]:
    """The rows of the steps up to `first`."""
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
            equations = model.component(name).values()
            rows += [row for row in equations if latest_step(problem, row.body) <= first]
    return rows
