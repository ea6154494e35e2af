"""What a replan has done without, which the plan for a new task may not.

A replan falls short of a probability at a price, and drops a state limit that is out of reach, so
that noise never leaves the robot without a plan. A new task has the standard of a first plan. The
one exception is a requirement that the task has left as it was, and that noise has already broken:
the robot gets its first steps to meet that again.
"""

from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import ranges
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import Paths, breaches
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.planning.search.rounds import LocalSolve
from tlqg_pyomo.planning.verification.validation import in_force

_ROUNDING = 0.01  # a shortfall below this share of a margin is the solver's tolerance


def waived(problem: Problem, request: Request, result: LocalSolve) -> str:
    """In words, a requirement of a new task that a solution does without; empty if none."""
    assert result.best
    scenario, before, path = problem.scenario, request.plan.scenario, result.best.path
    prediction, planned = predict(scenario, path, request.passed), Paths.of(path, request.elapsed)
    for one in in_force(problem):
        name = one.name
        is_new = before.is_off(name) or before.switches.get(name) != scenario.switches.get(name)
        if one.probability and result.shortfalls.get(name, 0) > _ROUNDING:
            if one.joint:
                found = f"the most found is {one.chance(prediction):.2f}"
                return f"{name}: a probability of {one.asked:g} cannot be met; {found}"
            bare = one.violation(planned)[0]
            with_margin = one.violation(replace(planned, spreads=prediction.true_spread))[0]
            broken = (1 - _ROUNDING) * with_margin + _ROUNDING * bare > 0
        elif not (one.probability or one.joint) and (is_new or not request.plan.edits):
            if not (broken := breaches(one, planned)[0]).any():
                continue
        else:
            continue
        steps = np.flatnonzero(broken)
        if is_new or not 0 < len(steps) == steps[-1] < request.steps:
            return f"{name}: it cannot be met{ranges(steps + request.elapsed)}"
    return ""
