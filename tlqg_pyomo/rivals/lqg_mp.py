"""LQG-MP (van den Berg, Abbeel and Goldberg, 2011): the best of many sampled paths."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.controller.replanning import Replanner
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.baselines import TLQG
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.roadmap import length
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.part import Surrogate
from tlqg_pyomo.model.problem import Problem, load
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.planning import planner
from tlqg_pyomo.planning.guesses.first import guess_along
from tlqg_pyomo.planning.guesses.routing.reachability import roadmaps_of
from tlqg_pyomo.planning.guesses.routing.viewpoints import extent, viewpoints
from tlqg_pyomo.planning.guesses.sketches import beliefs_along
from tlqg_pyomo.planning.guesses.speed_profile import timed, uneven
from tlqg_pyomo.planning.guesses.step_limits import step_limits
from tlqg_pyomo.planning.search.choice import formulation_for
from tlqg_pyomo.planning.search.rounds import solve_locally
from tlqg_pyomo.rivals.conditions import check_requirements
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory

SAMPLES = 200  # paths that LQG-MP scores
_FINALISTS = 5  # of them, made exactly feasible and scored again


class _NearTheGuess(Surrogate):
    """Replaces a model's objective by that of staying near its first guess, through all rounds."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "reference", "")
        model, scales, self._is_set = problem.model, problem.scales, False
        model.reference = pyo.Param(model.steps, model.states, initialize=0.0, mutable=True)
        apart = sum(((model.x[i] - x) / scales.size[i[1]]) ** 2 for i, x in model.reference.items())
        others = 0.1 * sum(model.effort.values()) + model.own_cost + model.obstacle_cost
        model.cost.set_value(10 * scales.cost / len(model.steps) * apart + others)

    def begin(self, stage: Stage) -> None:
        self._is_set = False

    def approximate(self, path: Trajectory) -> None:
        if not self._is_set:
            states, self._is_set = path.states[1:], True
            set_values(list(self.model.reference.values())[-states.size :], states)


class _Rejoiner(planner.Planner):
    """LQG-MP's planner: the feasible path nearest to a sampled one, or to the rest of its plan."""

    def build(self, scenario: Scenario, formulation: str, guess: Trajectory) -> Problem:
        problem = super().build(scenario, formulation, guess)
        problem.parts.append(_NearTheGuess(problem))
        return problem


def _sampled_sketches(scenario: Scenario) -> Iterator[Array]:
    """Paths past up to two places, random or good for sensing. Half have an uneven speed."""
    rng, per_step, box = np.random.default_rng(0), step_limits(scenario), extent(scenario)
    places = np.vstack([viewpoints(scenario, box), rng.uniform(box[0], box[1], (24, 2))])
    ways = None
    if scenario.obstacles:
        ways = roadmaps_of(scenario, per_step, box, places)
    else:  # the light may lie well beyond the start and the goal
        wide = np.clip(2 * box - box.mean(axis=0), *scenario.limits.states[:, scenario.robot.plane])
        beyond = viewpoints(scenario, wide), rng.uniform(wide[0], wide[1], (8, 2))
        places = np.vstack([places, *beyond])
    places = np.vstack([scenario.ends, places])
    for attempt in range(20 * SAMPLES):
        tour = [0, *rng.integers(2, len(places), rng.integers(0, 3) if attempt else 0).tolist(), 1]
        route = ways.through(tour) if ways else places[tour]
        if route is None or (attempt and length(route) > per_step.distance * scenario.horizon):
            continue
        if attempt % 2:
            states = uneven(scenario, route, per_step, rng)
        else:
            states = timed(scenario, [route], per_step)[0]
        if not attempt or scenario.robot.strides(states).max() <= per_step.distance:
            yield states


def _best_sampled(scenario: Scenario) -> Plan:
    """Each path is scored by its LQG prediction."""

    def score(states: Array) -> float:
        (path,) = beliefs_along(scenario, [states])
        return predict(scenario, path).expected_cost if path.finite else math.inf

    plans, runner, problem = list[Plan](), Runner.of(scenario), None
    formulation = formulation_for(scenario, runner)
    failure = "the formulas are undefined on all of them"
    with planner.exclusively():
        sketches = sorted(islice(_sampled_sketches(scenario), SAMPLES), key=score)
        for states in sketches[: 4 * _FINALISTS]:
            if not (guess := guess_along(scenario, states)).finite:
                continue
            problem = problem or _Rejoiner(scenario, runner).build(scenario, formulation, guess)
            load(problem, guess)
            result = solve_locally(problem, runner, guess, patience=300)
            failure = result.failure
            if result.best:
                plans.append(Plan(scenario, result.best.path, formulation, runner.name))
            if len(plans) == _FINALISTS or result.solver_failed:
                break
    if not plans:
        raise PlanningError(f"none of the best sampled paths is feasible: {failure}")
    return min(plans, key=lambda plan: plan.prediction.expected_cost)


class LQGMP(TLQG):
    def __init__(self, scenario: Scenario) -> None:
        check_requirements(scenario)
        super().__init__(scenario, _best_sampled(scenario))

    def replanner(self, plan: Plan) -> Replanner:
        return _Rejoiner(self.scenario, None, plan)
