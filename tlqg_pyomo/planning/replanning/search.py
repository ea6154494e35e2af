"""The search of one replan: a few guesses, and a few ways to aim at the goal."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.plan import Edits, Plan
from tlqg_pyomo.execution.replanning import Request
from tlqg_pyomo.model.avoidance.base import avoidance_of
from tlqg_pyomo.model.avoidance.separation import Separation
from tlqg_pyomo.model.problem import Problem, load
from tlqg_pyomo.model.requirement import Stage
from tlqg_pyomo.planning.guesses.first import curious_guess, first_guesses, guess_along
from tlqg_pyomo.planning.guesses.ilqr import drive
from tlqg_pyomo.planning.replanning.window import window
from tlqg_pyomo.planning.rounds import LocalSolve, solve_locally
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory, along
from tlqg_pyomo.system.tape import Array


class OverBudget(PlanningError):
    """There were paths for a new task, but none within the collision budget."""


def search_again(
    problem: Problem, runner: Runner, scenario: Scenario, request: Request, edits: Edits | None
) -> Plan:
    """A replan on the last `request.steps` steps of the model. Raises PlanningError.

    Each guess is tried with each aim at the goal. The robot is waiting, so the first valid plan is
    returned, and not the cheapest.
    """
    settings, failed = scenario.search, []
    stage = Stage(problem.scenario.horizon - request.steps, True, thorough=request.new_task)
    carries_on = len(request.plan.controls) - request.progress == request.steps
    warm = request.plan.multipliers if carries_on and not request.new_task else None
    guesses = (guess for guess in _guesses(problem, scenario, request) if guess.finite)
    tries = (
        (guess, aim)
        for guess in itertools.islice(guesses, settings.replan_guesses)
        for aim in _aims(problem)
    )
    for guess, aim in tries:
        with window(problem, request, guess, aim, edits):
            load(problem, guess)
            result = solve_locally(
                problem, runner, guess, stage, settings.replan_patience, warm=warm
            )
        if result.best:
            made_by = problem.formulation.name, runner.name
            record = {"attempts": (result.attempt(scenario),), "multipliers": result.multipliers}
            return Plan(scenario, result.best.path, *made_by, **record)  # type: ignore[arg-type]
        failed.append(result)
        if result.solver_failed:
            break
    raise _reason(failed)


def _reason(failed: list[LocalSolve]) -> PlanningError:
    """The error for these failed solves: OverBudget if one missed only the collision budget."""
    if not failed:
        return PlanningError("the formulas are undefined on every first guess")
    nearest = min(failed, key=lambda result: result.risk)
    return (OverBudget if nearest.risk <= 1 else PlanningError)(nearest.failure)


def _aims(problem: Problem) -> tuple[float, ...]:
    """The shares of the goal's radius within which to try to end, the centre first."""
    scenario, goal = problem.scenario, problem.requirement("goal")
    has_ball = scenario.goal.radius > 0 and goal and goal.active
    return scenario.search.aims if has_ball and scenario.execution.replanning != "paper" else (1.0,)


def _guesses(problem: Problem, scenario: Scenario, request: Request) -> Iterator[Trajectory]:
    """First guesses for a replan: the rest of the current plan if it is of use, then new ones."""
    belief = request.mean, request.covariance
    rest = scenario.resumed(request.elapsed, request.steps, *belief, request.control)
    if request.progress < len(request.plan.controls):
        if not request.new_task:
            yield _along_the_plan(rest, request)
        elif _old_route_serves(rest, guess := _along_the_plan(rest, request), request.plan):
            yield guess
    elif scenario.obstacles and not request.new_task:
        yield next(first_guesses(replace(rest, world=None)))  # the goal is usually in plain sight
    guesses = first_guesses(rest)
    yield next(guesses)
    if request.new_task and isinstance(lines := avoidance_of(problem), Separation) and lines.live:
        yield curious_guess(rest)
    yield from guesses


def _along_the_plan(rest: Scenario, request: Request) -> Trajectory:
    """A guess from the belief along the rest of the current plan, in `request.steps` steps."""
    plan, done = request.plan, request.progress
    states = plan.states[done:]
    offset = rest.robot.difference(request.mean, states[0])
    states = states + (request.mean - offset - states[0])  # into the belief's turn of the angles
    if len(states) == request.steps + 1:
        tracked = drive(rest, states, plan.controls[done:], plan.gains[done:])
        return along(rest.system, *tracked, request.covariance)
    return guess_along(rest, np.vstack([request.mean, _resampled(states, request.steps + 1)[1:]]))


def _old_route_serves(task: Scenario, guess: Trajectory, plan: Plan) -> bool:
    """Whether the old plan leads to a new task's goal, and `guess` along it is clear."""
    arrives = task.goal.distance(plan.states[-1]) <= 1.001 * task.goal.radius + 1e-9
    world = task.obstacles if guess.finite else None
    collides = world and world.overlaps(task.robot, guess.states, guess.times).any()
    return bool(arrives and not collides)


def stretched(scenario: Scenario, path: Trajectory) -> Trajectory:
    """`path` resampled to the scenario's horizon: no valid plan, but enough to scale a model by."""
    if len(path.controls) == scenario.horizon:
        return path
    states = _resampled(path.states, scenario.horizon + 1)
    controls = _resampled(path.controls, scenario.horizon)
    return along(scenario.system, states, controls, path.covariances[0])


def _resampled(rows: Array, count: int) -> Array:
    """`count` rows at even intervals from the first to the last, linear in between."""
    at = np.linspace(0, len(rows) - 1, count)
    return np.column_stack([np.interp(at, range(len(rows)), column) for column in rows.T])
