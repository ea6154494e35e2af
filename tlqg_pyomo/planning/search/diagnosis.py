"""Finding out why there is no plan.

Each requirement may be violated at a price, and the total violation is minimised. The requirements
that are still violated then, and those that stand at their limits, are what the error names.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace

import pyomo.environ as pyo

from tlqg_pyomo.errors import ScenarioError, ranges
from tlqg_pyomo.execution.plan import Slack
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.parameters import take_parameters
from tlqg_pyomo.model.part import approximate_about, margins, surrogates
from tlqg_pyomo.model.problem import Problem, remove
from tlqg_pyomo.model.slacks import measure, requirement_rows, surrogate_rows
from tlqg_pyomo.planning.verification.validation import shortcomings
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.solvers.structure import objective_of
from tlqg_pyomo.system.rollout import Trajectory, rollout


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The solution to the relaxed problem."""

    finding: str  # what had to give, in words; empty if nothing had to
    path: Trajectory  # the one that comes nearest to meeting all
    shortfall: float  # the sum of the scaled amounts by which the rows gave


def diagnose(problem: Problem, runner: Runner, guess: Trajectory) -> Diagnosis | None:
    """Solve the relaxed problem from the model's values, which are those of `guess`.

    Returns None if the solver fails on that too. The model's constraints are left as they were.
    """
    found, path = None, guess
    depends_on_path = margins(problem) or len(problem.scenario.places) > 1
    with ExitStack() as undo:
        for name in (name for part in surrogates(problem) for name in part.trust_region):
            if (constraint := problem.model.component(name)) is not None and constraint.active:
                constraint.deactivate()
                undo.callback(constraint.activate)
        for _ in range(problem.scenario.search.diagnosis_rounds if depends_on_path else 1):
            approximate_about(problem, path, averaged_noise=True)
            if not (again := _solve_relaxed(problem, runner)) or not again.path.finite:
                if not found:
                    return again
                break
            found, path = again, again.path
    if found and found.finding and (words := shortcomings(problem, path)):
        advice = "Ask for less, sense better, or allow more steps"
        return replace(found, finding=f"{words}. {advice} ({found.finding})")
    return found


def _solve_relaxed(problem: Problem, runner: Runner) -> Diagnosis | None:
    """One relaxed solve, with the rows sorted into those that were violated and those that bind."""
    model, rows = problem.model, requirement_rows(problem) + surrogate_rows(problem)
    controls_bounded = any(u.fixed or u.has_lb() or u.has_ub() for u in model.u.values())

    def may_give(row: Member) -> bool:
        owner = problem.owner(row)
        return controls_bounded or not (owner and owner.always_possible)

    with ExitStack() as undo:
        undo.callback(remove, model, "relaxation")
        give = _relax(problem, list(filter(may_give, rows)), undo)
        if runner(model, keep=False).status != "solved":
            return None
        try:
            take_parameters(problem)
        except ScenarioError:
            return None
        amounts = {id(row): (variable.value, model.dual.get(twin)) for row, variable, twin in give}
        gave: dict[str, list[Slack]] = {}
        held: dict[str, list[Slack]] = {}
        for row, slack in zip(rows, measure(problem, rows, {})[0]):
            amount, dual = amounts.get(id(row), (0.0, model.dual.get(row)))
            pressed = dual is None or abs(dual) / model.scaling_factor.get(row, 1.0) > 1e-3
            if amount > 1e-5:
                gave.setdefault(slack.name, []).append(slack)
            elif slack.binding and pressed:
                held.setdefault(slack.name, []).append(slack)
    path = rollout(problem.scenario.system, *problem.belief(0), problem.u.read())
    shortfall = sum(amount for amount, _ in amounts.values())
    return Diagnosis(_words(gave, held) if gave else "", path, shortfall)


def _relax(problem: Problem, rows: list[Member], undo: ExitStack) -> list[tuple[Member, ...]]:
    """Replace `rows` by elastic copies, and the objective by the price of their violations.

    Returns, for each row: itself, the variable for its violation, and its copy. `undo` gets the
    callbacks that switch the originals on again.
    """
    model, objective, scales = problem.model, objective_of(problem.model), problem.scales
    model.relaxation = block = pyo.Block()
    block.give = pyo.Var(range(len(rows)), bounds=(0, None), initialize=1.0)
    block.rows = pyo.ConstraintList()
    relaxed, price = [], 0.0
    for row, give in zip(rows, block.give.values()):
        low, body, high = row.to_bounded_expression(True)
        factor, owner = model.scaling_factor.get(row, 1.0), problem.owner(row)
        if owner and owner.squared and not owner.always_possible and low is None:
            # A place gives in distance, and not in its square.
            loose, factor = [body - (high**0.5 + scales.length * give) ** 2 <= 0], scales.length**-2
        else:
            loose = [body + give / factor >= low] if low is not None else []
            loose += [body - give / factor <= high] if high is not None else []
        for one in loose:
            model.scaling_factor[last := block.rows.add(one)] = factor
        relaxed.append((row, give, last))
        price += (owner.price if owner else 1.0) * give
    for member in (objective, *rows):
        member.deactivate()
        undo.callback(member.activate)
    block.cost = pyo.Objective(
        expr=10 * price + 1e-4 * objective.sense / scales.cost * objective.expr
    )
    return relaxed


def _words(gave: dict[str, list[Slack]], held: dict[str, list[Slack]]) -> str:
    """The message: the requirements that `gave` and by how much, then those `held` at a limit."""

    def steps(name: str, found: list[Slack]) -> str:
        return "" if name == "goal" else ranges(slack.step for slack in found)

    missed = "; ".join(
        f"{name}: missed by {-min(slack.slack for slack in found):.3g}{steps(name, found)}"
        for name, found in gave.items()
    )
    limits = [
        f"{name} at its limit{steps(name, found)}"
        for name, found in held.items()
        if name not in gave
    ]
    return missed + (f", with {' and '.join(limits)}" if limits else "")
