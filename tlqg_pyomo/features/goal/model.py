"""The goal: the plan ends within a ball or exactly at a point, and within any own tolerances."""

from collections.abc import Mapping

import pyomo.environ as pyo

from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirement import Requirement

BALL = "|ball|"  # stands among the states' names for those that share the radius


def place_rows(
    at: Mapping[str, Term], target: Mapping[str, Term], widths: Mapping[str, Term]
) -> dict[str, tuple[Term, float | None]]:
    """The rows that keep the states `at` in a place, by state or BALL, with their scaling factors.

    `widths` has the parameters for the own tolerances by state, and for the radius under BALL.
    Without a radius, the states that have no tolerance must be exactly at `target`.
    """
    errors = {name: at[name] - target[name] for name in target}
    squares = {name: errors[name] ** 2 for name in widths if name != BALL}
    shared = [name for name in target if name not in widths]
    rows: dict[str, tuple[Term, float | None]] = {}
    if BALL in widths:
        squares[BALL] = sum(errors[name] ** 2 for name in shared)
    else:
        rows = {name: (at[name] == target[name], None) for name in shared}
    for key, square in squares.items():
        rows[key] = square <= widths[key] ** 2, pyo.value(widths[key]) ** -2
    return rows


def goal_widths(model: pyo.ConcreteModel) -> dict[str, Member]:
    """The parameters for the goal's size, as `place_rows` takes them."""
    own, radius = model.component("goal_within"), model.component("goal_radius")
    return ({} if radius is None else {BALL: radius}) | ({} if own is None else dict(own.items()))


class Goal(Requirement):
    """`model.goal`: the last state is within `model.goal_radius` of `model.target`.

    The states in `model.goal_within` are instead within that of their targets.
    """

    name, squared = "goal", True
    # A change to these becomes the goal of the plan's scenario.
    fitted = ("target", "goal_radius", "goal_within")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model)
        self.problem = problem
        model, goal, K = self.model, problem.scenario.goal, problem.scenario.horizon
        states = problem.scenario.robot.states
        names = [states[i] for i in goal.index]
        model.target = pyo.Param(
            names, initialize=0.0, mutable=True, doc="the goal, in the turn nearest the guess"
        )
        docs = []
        if goal.in_ball.any():
            docs.append("|x[K] - goal|^2 <= radius^2" if goal.radius else "x[K] = goal")
            if goal.radius:
                model.goal_radius = pyo.Param(initialize=goal.radius, mutable=True)
        if own := {states[i]: tolerance for i, tolerance in goal.within.items()}:
            docs.append(f"(x[K] - goal)^2 <= within^2 for {', '.join(own)}")
            model.goal_within = pyo.Param(list(own), initialize=own, mutable=True)
        end = {name: model.x[K, name] for name in names}
        rows = place_rows(end, dict(model.target.items()), goal_widths(model))
        if list(rows) == [BALL]:
            model.goal = pyo.Constraint(expr=rows[BALL][0], doc=docs[0])
        else:
            stated = {(K, key): row for key, (row, _) in rows.items()}
            model.goal = pyo.Constraint(list(stated), rule=stated, doc=", and ".join(docs))
        for member, (_, factor) in zip(model.goal.values(), rows.values()):
            if factor:
                model.scaling_factor[member] = factor

    def step_of(self, row: Member) -> int:
        return len(self.model.steps)

    def take_numbers(self) -> None:
        """Set its size. `load` sets the target, as the turn of its angles depends on the path."""
        goal, states = self.problem.scenario.goal, self.problem.scenario.robot.states
        for key, width in goal_widths(self.model).items():
            width.value = goal.radius if key == BALL else goal.within[states.index(key)]
