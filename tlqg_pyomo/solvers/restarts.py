"""Restarting a solve that has stalled on the Riccati equations, from a rollout of its controls.

With a sharp sensor the covariances are thin ellipses that turn with the path, and their linearised
equations hold only for tiny steps. Where the covariances are variables, the line search then cuts
every step short. A rollout meets those equations exactly, whatever the controls are. So a stalled
solve may stray far from them for a few iterations at a time, with a rollout in between.
"""

from collections.abc import Callable
from dataclasses import replace

import pyomo.environ as pyo

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.model.problem import load, problem_of
from tlqg_pyomo.scenario.types import Options
from tlqg_pyomo.solvers.counts import EVALUATIONS
from tlqg_pyomo.solvers.table import MOST_ITERATIONS, Outcome
from tlqg_pyomo.system.rollout import rollout

_FIRST = 100  # iterations, after which a solve is looked at
_STALLED = 3  # trial points for each iteration, from which the line search is the obstacle
_LEG, _LEGS = 12, 15  # iterations between two rollouts, and the most such legs
_UNDECIDED = ("iteration limit", "infeasible", "failed")  # a leg may just have strayed too far
_STRAYING: Options = {"theta_max_fact": 1e3}


def with_restarts(
    model: pyo.ConcreteModel, solve: Callable[..., Outcome], options: Options
) -> Outcome:
    """Call `solve(options)` in legs, which share the iteration limit. Their work is added up."""
    try:
        problem = problem_of(model)
    except ScenarioError:  # it is no planning problem
        return solve(options)
    if problem.formulation.EXTERNAL or not problem.P.is_variable:
        return solve(options)
    most = int(options.get("max_iterations", MOST_ITERATIONS))
    whole = solve({**options, "max_iterations": min(most, _FIRST)})
    if whole.status != "iteration limit":
        return whole
    stalled = whole.counts.get("constraint_evaluations", 0) > _STALLED * whole.iterations
    for length, straying in [(_LEG, _STRAYING)] * (_LEGS if stalled else 0) + [(most, {})]:
        if whole.status not in _UNDECIDED or (left := most - whole.iterations) <= 0:
            break
        path = rollout(problem.system_from(0), *problem.belief(0), problem.u.read())
        if stalled and path.finite:
            load(problem, path)
        leg = solve({**straying, **options, "max_iterations": min(length, left)}, warm=None)
        work = {
            name: whole.counts[name] + leg.counts.get(name, 0)
            for name in whole.counts.keys() & EVALUATIONS
        }
        whole = replace(
            leg,
            iterations=whole.iterations + leg.iterations,
            seconds=whole.seconds + leg.seconds,
            infeasibility=whole.infeasibility + leg.infeasibility,
            counts={**leg.counts, **work},
        )
    return whole
