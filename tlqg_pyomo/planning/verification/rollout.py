"""Checking a solution: its controls are rolled out in NumPy, and every constraint held to that."""

import math
from collections.abc import Collection

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import ranges
from tlqg_pyomo.execution.plan import Slack
from tlqg_pyomo.execution.requirement import Paths, breaches
from tlqg_pyomo.expressions.tape import altered
from tlqg_pyomo.model.algebra.expressions import Graph, leaf_values
from tlqg_pyomo.model.part import has_quick_margins, surrogates
from tlqg_pyomo.model.problem import Problem, coefficients_of, given_values
from tlqg_pyomo.model.rounds import Solution, Stage
from tlqg_pyomo.model.slacks import measure, requirement_rows, room, sensitivity, size_of
from tlqg_pyomo.planning.verification.undefined import undefined_on
from tlqg_pyomo.planning.verification.validation import in_force
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory, along, rollout

TOLERANCE = 1e-6  # a constraint may be broken by what this share of its variables' sizes can undo


def verify(problem: Problem, stage: Stage = Stage()) -> Solution:  # noqa: B008 (it is frozen)
    """Judge the model's controls from the stage's first step on.

    A replan takes probabilities as the model has them, which is to first order in its change. One
    that is not thorough ranks no solutions, so its objective is not evaluated.
    """
    model, first = problem.model, stage.first
    path = rollout(problem.system_from(first), *problem.belief(first), problem.u.read(first))
    if not path.finite:
        return Solution(path, [undefined_on(problem.scenario, path)])
    given, rows = given_values(problem, path.states, path.covariances), requirement_rows(problem)
    given |= {id(model.step_context[t, "rounding"]): 0.0 for t in model.steps}
    given |= _own_values(problem, path, exact=False)
    # Slacks are reported with the margins that the solver saw, since those are what binds. The
    # verdict uses the exact margins, which are a little smaller.
    as_solved = None
    if has_quick_margins(problem) and not stage.replanning:
        as_solved = measure(problem, rows, given)[0]
        given |= _own_values(problem, path, exact=True)
    slacks, amounts = measure(problem, rows, given)

    broken: dict[str, list[Slack]] = {}
    violation = 0.0
    for row, slack, amount in zip(rows, slacks, amounts):
        violation = max(violation, scaled := -amount * model.scaling_factor.get(row, 1.0))
        if scaled > 1e-9 and -amount > sensitivity(problem, row.body, TOLERANCE, given):
            broken.setdefault(slack.name, []).append(slack)
    faults = [
        f"{name}: broken by {-min(s.slack for s in found):.3g}{ranges(s.step for s in found)}"
        for name, found in broken.items()
    ]
    faults += _variable_faults(problem, first, path) + _whole_number_faults(problem)
    faults += _unmet(problem, stage, path, broken)
    objective = math.nan
    if stage.thorough:
        objective, cost_faults = _objective(problem, first, path, given)
        faults += cost_faults
    return Solution(
        path, faults, frozenset(broken), tuple(as_solved or slacks), objective, violation
    )


def _own_values(problem: Problem, path: Trajectory, exact: bool) -> dict[int, float]:
    """By id, the values on `path` of what the surrogates have declared for themselves."""
    pairs = [pair for part in surrogates(problem) for pair in part.values_on(path, exact)]
    if exact and problem.spread:
        pairs += problem.spread.pairs(problem.predict(path).averaged.loop.spread)
    return {id(member): value for member, value in pairs}


def _unmet(problem: Problem, stage: Stage, path: Trajectory, known: Collection[str]) -> list[str]:
    """What the features' own NumPy checks find, which owe nothing to the model's rows.

    Rows that the user may have edited, or that a replan has adapted, have the last word. So do
    those of a probability, which is validated by simulation.
    """
    faults, paths = [], Paths.of(path, round(path.times[0] / problem.scenario.dt))
    self_judged = [part.name for part in surrogates(problem) if part.judges_itself]
    sizes = np.array([*problem.scales.size.values()])
    for one in in_force(problem):
        if one.name in self_judged:
            left_to_the_model = stage.searching  # in which its review checks it
        else:
            adapted = problem.edited or stage.replanning or one.probability
            left_to_the_model = one.name in known or bool(adapted and problem.part(one.name))
        if left_to_the_model:
            continue
        if one.probability:
            if (chance := one.chance(problem.predict(path))) < one.probability:
                faults.append(f"{one.name}: it is {1 - chance if one.is_risk else chance:.2g}")
        elif len(steps := np.flatnonzero(breaches(one, paths, sizes)[0])):
            fault = f"{one.name}: broken by {one.violation(paths).max():.3g}{ranges(steps)}"
            faults.append(": ".join(filter(None, (fault, one.failure_cause(paths)))))
    return faults


def _objective(
    problem: Problem, first: int, path: Trajectory, given: dict[int, float]
) -> tuple[float, list[str]]:
    """The rollout's objective without the obstacle terms, and a fault if the solver's differs."""
    model, objective = problem.model, objective_of(problem.model)
    graph = Graph([objective.expr], stop=lambda named: named is model.obstacle_cost)

    def value_at(known: dict[int, float]) -> float:
        return graph.at(leaf_values(graph, known | {id(model.obstacle_cost): 0.0}))[0]

    claimed, true = value_at({}), value_at(given)
    # The solver's own figure has its shortfalls, its rounded kinks and its sensors' surrogates.
    seen, surrogate = path, coefficients_of(problem)[first:]
    if (rounding := model.step_context[len(model.steps), "rounding"].value) or surrogate.any():
        system = altered(problem.system_from(first), rounding=rounding)
        states = rollout(system, *problem.belief(first), path.controls).states
        seen = along(system, states, path.controls, path.covariances[0], surrogate)
    same = seen is path and not has_quick_margins(problem)
    due = true if same else value_at(given_values(problem, seen.states, seen.covariances))
    # A plug-in's formulation may leave those differences out.
    agree = min(abs(claimed - due), abs(claimed - true)) <= 1e-4 * max(
        abs(due), 1e-2 * problem.scales.cost
    )
    fault = f"the solver's cost, {claimed:.6g}, is not that of the rollout, {due:.6g}"
    return objective.sense * true, [] if agree else [fault]


def _variable_faults(problem: Problem, first: int, path: Trajectory) -> list[str]:
    """Variables that were fixed or bounded, and that the rollout takes elsewhere."""
    faults = []
    for family, arrays, start in (
        (problem.x, path.states[1:], first + 1),
        (problem.P, path.covariances[1:], first + 1),
        (problem.u, path.controls, first),
    ):
        if not family.is_variable:
            continue
        for member, value in family.pairs(arrays, start):
            low, high = (member.value, member.value) if member.fixed else member.bounds
            beyond = 0 if low is None and high is None else -room(value, low, high)
            if beyond > 0 and beyond > 10 * TOLERANCE * size_of(problem, member):
                faults.append(f"{member.name}: the rollout gives {value:.6g}, outside its bounds")
    return faults[:3]


def _whole_number_faults(problem: Problem) -> list[str]:
    """A solver object may have taken the user's integers for real numbers."""
    return [
        f"{member.name}: {member.value:.6g} is not a whole number"
        for component in problem.model.component_objects(pyo.Var)
        if component.name not in problem.families
        for member in component.values()
        if member.is_integer() and abs(math.remainder(member.value or 0, 1)) > 10 * TOLERANCE
    ][:3]
