"""LQG-MP (van den Berg, Abbeel and Goldberg, 2011): the best of many sampled paths."""

import math
from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.controller import replanning
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.baselines import TLQG
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.problem import Problem, load
from tlqg_pyomo.model.requirement import Requirement, Stage
from tlqg_pyomo.planning import planner
from tlqg_pyomo.planning.build import build
from tlqg_pyomo.planning.guesses.first import guess_along
from tlqg_pyomo.planning.guesses.routing.reachability import roadmaps_of
from tlqg_pyomo.planning.guesses.routing.routes import extent, viewpoints
from tlqg_pyomo.planning.guesses.sketches import beliefs_along
from tlqg_pyomo.planning.guesses.speed_profile import timed, uneven
from tlqg_pyomo.planning.guesses.step_limits import step_limits
from tlqg_pyomo.planning.search.choice import formulation_for
from tlqg_pyomo.planning.search.rounds import solve_locally
from tlqg_pyomo.rivals.conditions import check_no_stops
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory

SAMPLES = 200  # paths that LQG-MP scores
_FINALISTS = 5  # of them, made exactly feasible and scored again


def _tracking_problem(scenario: Scenario, formulation: str, guess: Trajectory) -> Problem:
    """The scenario's model, with the objective of staying near `model.reference`."""
    problem = build(scenario, formulation, guess)
    model, scales = problem.model, problem.scales
    model.reference = pyo.Param(model.steps, model.states, initialize=0.0, mutable=True)
    apart = sum(
        ((x - model.reference[x.index()]) / scales.size[x.index()[1]]) ** 2
        for t in model.steps
        for x in problem.x.members(t)
    )
    effort = 0.1 * sum(model.effort.values())
    model.cost.set_value(
        10 * scales.cost / scenario.horizon * apart + effort + model.own_cost + model.obstacle_cost
    )
    problem.requirements.append(_NearTheGuess(model))
    return problem


class _NearTheGuess(Requirement):
    """Sets `model.reference` to the first guess, and leaves it there in later rounds."""

    name, component_name, _is_set = "reference", "", False

    def begin(self, stage: Stage) -> None:
        self._is_set = False

    def refit(self, path: Trajectory) -> None:
        if not self._is_set:
            states, self._is_set = path.states[1:], True
            set_values(list(self.model.reference.values())[-states.size :], states)


def _sampled_sketches(scenario: Scenario) -> Iterator[Array]:
    """Paths past up to two places, random or good for sensing, at a random or a fitted speed."""
    rng, per_step, box = np.random.default_rng(0), step_limits(scenario), extent(scenario)
    wide = np.clip(2 * box - box.mean(axis=0), *scenario.limits.states[:, scenario.robot.plane])
    stops = np.vstack([viewpoints(scenario, box), rng.uniform(box[0], box[1], (24, 2))])
    if not scenario.obstacles:  # the light may lie well beyond the start and the goal
        stops = np.vstack(
            [stops, viewpoints(scenario, wide), rng.uniform(wide[0], wide[1], (8, 2))]
        )
    ways = (
        roadmaps_of(scenario.obstacles, scenario, per_step, box, stops)
        if scenario.obstacles
        else None
    )
    stops, count = np.vstack([scenario.ends, stops]), 0
    for attempt in range(20 * SAMPLES):
        tour = [0, *rng.integers(2, len(stops), rng.integers(0, 3) if attempt else 0).tolist(), 1]
        route = ways.through(tour) if ways else stops[tour]
        if route is None or (attempt and length(route) > per_step.distance * scenario.horizon):
            continue
        states = (
            uneven(scenario, route, per_step, rng)
            if attempt % 2
            else timed(scenario, [route], per_step)[0]
        )
        if not attempt or scenario.robot.strides(states).max() <= per_step.distance:
            yield states
            if (count := count + 1) == SAMPLES:
                return


def _best_sampled(scenario: Scenario) -> Plan:
    """Each path is scored by its LQG prediction."""

    def score(states: Array) -> float:
        (path,) = beliefs_along(scenario, [states])
        return predict(scenario, path).expected_cost if path.finite else math.inf

    plans: list[Plan] = []
    problem, runner, failure = (
        None,
        Runner.of(scenario),
        "the formulas are undefined on all of them",
    )
    with planner.exclusively():
        for states in sorted(_sampled_sketches(scenario), key=score)[: 4 * _FINALISTS]:
            if not (guess := guess_along(scenario, states)).finite:
                continue
            problem = problem or _tracking_problem(
                scenario, formulation_for(scenario, runner), guess
            )
            load(problem, guess)
            result = solve_locally(problem, runner, guess, patience=300)
            failure = result.failure
            if result.best:
                plans.append(
                    Plan(scenario, result.best.path, problem.formulation.name, runner.name)
                )
            if len(plans) == _FINALISTS or result.solver_failed:
                break
    if not plans:
        raise PlanningError(f"none of the best sampled paths is feasible: {failure}")
    return min(plans, key=lambda plan: plan.prediction.expected_cost)


class _Rejoiner(planner.Planner):
    """LQG-MP's replan: the feasible path nearest to the rest of the one that it chose."""

    def build(self, scenario: Scenario, formulation: str, guess: Trajectory) -> Problem:
        return _tracking_problem(scenario, formulation, guess)


class LQGMP(TLQG):
    def __init__(self, scenario: Scenario) -> None:
        check_no_stops(scenario)
        super().__init__(scenario, _best_sampled(scenario))

    def replanner(self, plan: Plan) -> replanning.Replanner:
        return _Rejoiner(self.scenario, None, plan)
