"""The search of one replan: a few guesses, and a few ways to aim at the goal."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.beliefs import best_goal_probability
from tlqg_pyomo.execution.plan import Edits, Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.model.part import has_slow_margins
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.planning.guesses.earlier import resampled
from tlqg_pyomo.planning.guesses.first import curious_guess, first_guesses, guess_along
from tlqg_pyomo.planning.guesses.ilqr import tracked
from tlqg_pyomo.planning.guesses.routing.viewpoints import extent, viewpoints
from tlqg_pyomo.planning.guesses.step_limits import step_limits
from tlqg_pyomo.planning.replanning.waivers import waived
from tlqg_pyomo.planning.replanning.window import window
from tlqg_pyomo.planning.search.queue import Search, Start
from tlqg_pyomo.planning.search.rounds import LocalSolve
from tlqg_pyomo.scenario.types import RIM, Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory, along

_AIMS = (0.0, 0.5, 1.0)  # the shares of the goal's radius within which to try to end, in order
_GUESSES = 2
_ROUNDING = 1e-4  # a shortfall this small is the solver's tolerance
_SLIGHT = 0.05  # a share of a margin that is not worth another solve


class OverBudget(PlanningError):
    """There were paths, but none within the collision budget."""


def search_again(
    problem: Problem, runner: Runner, scenario: Scenario, request: Request, edits: Edits | None
) -> Plan:
    """A replan on the last `request.steps` steps of the model. Raises PlanningError.

    Each guess is tried with each aim at the goal. The robot is waiting, so the first valid plan is
    returned, and not the cheapest, unless it falls short of a probability that another may keep.
    """
    search, goal = Search(problem, runner), problem.part("goal")
    has_ball = scenario.goal.radius > 0 and goal and goal.active
    aims = _AIMS if has_ball and scenario.execution.replanning != "paper" else _AIMS[-1:]
    carries_on = len(request.plan.controls) - request.progress == request.steps
    warm = request.plan.multipliers if carries_on and not request.new_task else None
    belief = request.mean, request.covariance, request.control
    rest = scenario.resumed(request.elapsed, request.steps, *belief, request.passed)

    def attempt(guess: Trajectory, aim: float, firm_goal: bool = False) -> LocalSolve:
        thorough = request.new_task or request.within_budget or firm_goal
        stage = Stage(problem.scenario.horizon - request.steps, True, thorough=thorough)
        last_steps = window(problem, request, guess, aim, edits, firm_goal)
        result = search.solve(Start(guess, stage=stage, warm=warm, within=last_steps))
        if result.best and request.new_task and (failure := waived(problem, request, result)):
            result.best, result.failure = None, failure
        return result

    guesses = itertools.islice((g for g in _guesses(problem, rest, request) if g.finite), _GUESSES)
    for guess, aim in ((guess, aim) for guess in guesses for aim in aims):
        if (found := attempt(guess, aim)).best or found.solver_failed:
            break
    if not search.found:
        raise _reason(search.tried)

    # Aiming at the goal's centre is only a wish, which must not cost a constraint its margin.
    for wider in aims[aims.index(aim) + 1 :]:
        if _shortfall(found) - found.shortfalls.get("goal_probability", 0) > _SLIGHT:
            other = attempt(guess, wider)
            if other.best and _shortfall(other) < _shortfall(found) - _SLIGHT:
                found, aim = other, wider
    # After the plan's end, staying put is a local optimum, and cheaper than the way to the light.
    ended = request.progress >= len(request.plan.controls) and not request.new_task
    unsure = ended and found.shortfalls.get("goal_probability", 0) > _ROUNDING
    if unsure and (trip := _trip_to_localise(scenario, rest)):
        found = other if (other := attempt(trip, aim, firm_goal=True)).best else found

    assert found.best
    plan = Plan(scenario, found.best.path, problem.formulation.name, runner.name)
    solved = replace(plan, attempts=(found.attempt(),), multipliers=found.multipliers)
    return replace(solved, solver_version=runner.version, passed=request.passed)


def _shortfall(result: LocalSolve) -> float:
    """The shares of their margins that a solution does without, over all requirements and steps."""
    return sum(result.shortfalls.values())


def _trip_to_localise(scenario: Scenario, rest: Scenario) -> Trajectory | None:
    """A guess that goes by a good place to sense, and then ends sure enough of the goal; if any.

    The places are those of the whole `scenario`, since a robot at its goal has no trip left to look
    along. Of those within reach in the `rest` of the run, the one that leaves it surest is taken.
    """
    if not (scenario.robot.position and scenario.system.sensors and rest.goal.probability):
        return None
    best, surest, reach = None, rest.goal.probability, step_limits(rest).distance * rest.horizon
    for place in viewpoints(scenario, extent(scenario)):
        if np.linalg.norm(rest.ends - place, axis=1).sum() > reach:
            continue
        with suppress(PlanningError):  # no route leads there
            trip = next(first_guesses(replace(rest, waypoints=place[None])))
            chance = best_goal_probability(rest.goal, trip.states[-1], trip.covariances[-1])
            if chance > surest:
                best, surest = trip, chance
    return best


def _reason(failed: list[LocalSolve]) -> PlanningError:
    """The error for these failed solves: OverBudget if one missed only the collision budget."""
    if not failed:
        return PlanningError("the formulas are undefined on every first guess")
    nearest = min(failed, key=lambda result: result.excess_risk)
    return (OverBudget if nearest.excess_risk <= 1 else PlanningError)(nearest.failure)


def _guesses(problem: Problem, rest: Scenario, request: Request) -> Iterator[Trajectory]:
    """First guesses for a replan: the rest of the current plan if it is of use, then new ones."""
    if request.progress < len(request.plan.controls) and not request.back_to_stop:
        if not request.new_task or _old_route_serves(rest, request):
            yield _along_the_plan(rest, request)
    elif rest.obstacles and not (request.new_task or rest.via):
        yield next(first_guesses(rest.without_obstacles()))  # the goal is usually in plain sight
    guesses = first_guesses(rest)
    yield next(guesses)
    if request.new_task and has_slow_margins(problem):
        yield curious_guess(rest)
    yield from guesses


def _along_the_plan(rest: Scenario, request: Request) -> Trajectory:
    """A guess from the belief along the rest of the current plan, in `request.steps` steps."""
    plan, done = request.plan, request.progress
    states = plan.states[done:]
    offset = rest.robot.difference(request.mean, states[0])
    states = states + (request.mean - offset - states[0])  # into the belief's turn of the angles
    if len(states) == request.steps + 1:
        followed = tracked(rest, states, plan.controls[done:], plan.gains[done:])
        return along(rest.system, *followed, request.covariance)
    return guess_along(rest, np.vstack([request.mean, resampled(states, request.steps + 1)[1:]]))


def _old_route_serves(task: Scenario, request: Request) -> bool:
    """Whether the rest of the old plan is clear, and passes a new task's places in their order."""
    states = request.plan.states[request.progress :]
    times = task.system.times(len(states) - 1)
    if task.obstacles and task.obstacles.overlaps(task.robot, states, times).any():
        return False
    rim = 1e-4 * np.ptp(states, axis=0).max() or 1e-4  # which stands in for a radius of 0
    for place in task.via:  # each leaves the states from the first that is in it
        inside = place.distance(states) <= RIM * (place.radius or rim)
        states = states[np.logical_or.accumulate(inside)]
    return bool((task.goal.distance(states[-1:]) <= RIM * (task.goal.radius or rim)).any())
