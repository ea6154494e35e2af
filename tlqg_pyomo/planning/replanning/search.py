"""The search of one replan: a few guesses, and a few ways to aim at the goal."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.execution.beliefs import best_goal_probability
from tlqg_pyomo.execution.plan import Edits, Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.model.part import has_slow_margins
from tlqg_pyomo.model.problem import Problem, load
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.planning.guesses.earlier import resampled
from tlqg_pyomo.planning.guesses.first import curious_guess, first_guesses, guess_along
from tlqg_pyomo.planning.guesses.ilqr import tracked
from tlqg_pyomo.planning.guesses.ordering import in_order
from tlqg_pyomo.planning.guesses.routing.routes import extent, viewpoints
from tlqg_pyomo.planning.guesses.step_limits import step_limits
from tlqg_pyomo.planning.replanning.window import window
from tlqg_pyomo.planning.search.rounds import LocalSolve, solve_locally
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory, along

_ROUNDING = 1e-4  # a shortfall this small is the solver's tolerance
_SLIGHT = 0.05  # a share of a margin that is not worth another solve


class OverBudget(PlanningError):
    """There were paths for a new task, but none within the collision budget."""


class _Try(NamedTuple):
    """One solve of a replan, and the shares of their margins that its solution does without."""

    result: LocalSolve
    goal_shortfall: float
    other_shortfalls: float  # summed over the constraints and their steps

    def improves_on(self, other: "_Try") -> bool:
        ours, theirs = (one.goal_shortfall + one.other_shortfalls for one in (self, other))
        return bool(self.result.best) and ours < theirs - _SLIGHT


def search_again(
    problem: Problem, runner: Runner, scenario: Scenario, request: Request, edits: Edits | None
) -> Plan:
    """A replan on the last `request.steps` steps of the model. Raises PlanningError.

    Each guess is tried with each aim at the goal. The robot is waiting, so the first valid plan is
    returned, and not the cheapest, unless it falls short of a probability that another may keep.
    """
    settings, aims, failed = scenario.search, _aims(problem), []
    carries_on = len(request.plan.controls) - request.progress == request.steps
    warm = request.plan.multipliers if carries_on and not request.new_task else None
    belief = request.mean, request.covariance, request.control
    rest = scenario.resumed(request.elapsed, request.steps, *belief, request.passed)

    def attempt(guess: Trajectory, aim: float, firm_goal: bool = False) -> _Try:
        thorough = request.new_task or firm_goal  # a new route's margins take rounds to settle
        stage = Stage(problem.scenario.horizon - request.steps, True, thorough=thorough)
        with window(problem, request, guess, aim, edits, firm_goal):
            load(problem, guess)
            result = solve_locally(
                problem, runner, guess, stage, settings.replan_patience, warm=warm
            )
        at_the_end = result.shortfalls.get("goal_probability", 0.0)
        return _Try(result, at_the_end, sum(result.shortfalls.values()) - at_the_end)

    guesses = (guess for guess in _guesses(problem, rest, request) if guess.finite)
    tries = ((g, aim) for g in itertools.islice(guesses, settings.replan_guesses) for aim in aims)
    for guess, aim in tries:
        if (found := attempt(guess, aim)).result.best:
            break
        failed.append(found.result)
        if found.result.solver_failed:
            raise _reason(failed)
    else:
        raise _reason(failed)

    # Aiming at the goal's centre is only a wish, which must not cost a constraint its margin.
    for wider in aims[aims.index(aim) + 1 :]:
        if found.other_shortfalls > _SLIGHT and (other := attempt(guess, wider)).improves_on(found):
            found, aim = other, wider
    # After the plan's end, staying put is a local optimum, and cheaper than the way to the light.
    ended = request.progress >= len(request.plan.controls) and not request.new_task
    if ended and found.goal_shortfall > _ROUNDING and (trip := _trip_to_localise(scenario, rest)):
        other = attempt(trip, aim, firm_goal=True)
        found = other if other.result.best else found

    result, made_by = found.result, (problem.formulation.name, runner.name)
    assert result.best
    return Plan(
        scenario,
        result.best.path,
        *made_by,
        attempts=(result.attempt(),),
        multipliers=result.multipliers,
        solver_version=runner.version,
        passed=request.passed,
    )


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


def _aims(problem: Problem) -> tuple[float, ...]:
    """The shares of the goal's radius within which to try to end, the centre first."""
    scenario, goal = problem.scenario, problem.part("goal")
    has_ball = scenario.goal.radius > 0 and goal and goal.active
    return scenario.search.aims if has_ball and scenario.execution.replanning != "paper" else (1.0,)


def _guesses(problem: Problem, rest: Scenario, request: Request) -> Iterator[Trajectory]:
    """First guesses for a replan: the rest of the current plan if it is of use, then new ones."""
    if request.progress < len(request.plan.controls) and _leads_past_places(rest, request):
        if not request.new_task:
            yield _along_the_plan(rest, request)
        elif _old_route_serves(rest, guess := _along_the_plan(rest, request), request.plan):
            yield guess
    elif rest.obstacles and not (request.new_task or rest.via):
        yield next(first_guesses(rest.without_obstacles()))  # the goal is usually in plain sight
    guesses = first_guesses(rest)
    yield next(guesses)
    if request.new_task and has_slow_margins(problem):
        yield curious_guess(rest)
    yield from guesses


def _leads_past_places(rest: Scenario, request: Request) -> bool:
    """Whether what is left of the current plan passes all the places that are left, in order."""
    if not rest.via:
        return True
    if request.back_to_stop:
        return False
    states = request.plan.states[request.progress + 1 :]
    rim = 1e-4 * np.ptp(states, axis=0).max() or 1e-4  # which stands in for a radius of 0
    outside = np.array([one.distance(states) > 1.001 * (one.radius or rim) for one in rest.via])
    return not outside[range(len(outside)), in_order(outside * 1.0)].any()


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


def _old_route_serves(task: Scenario, guess: Trajectory, plan: Plan) -> bool:
    """Whether the old plan leads to a new task's goal, and `guess` along it is clear."""
    arrives = task.goal.distance(plan.states[-1]) <= 1.001 * task.goal.radius + 1e-9
    world = task.obstacles if guess.finite else None
    collides = world and world.overlaps(task.robot, guess.states, guess.times).any()
    return bool(arrives and not collides)
