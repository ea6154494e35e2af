"""The goal in the model: the plan ends in it, and if that is asked for, so does the true state."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.goal.place import BALL, PlaceProbability, place_rows, shape_of, target_near
from tlqg_pyomo.features.goal.reserve import ControlReserve
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.families import set_values
from tlqg_pyomo.model.part import Part, Surrogate, Window
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Place, Scenario
from tlqg_pyomo.system.rollout import Trajectory


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    yield EndsInGoal(problem, guess)
    if problem.scenario.goal.probability:
        yield GoalProbability(problem)
        if ControlReserve.limited(problem):
            yield ControlReserve(problem)


def shape(scenario: Scenario) -> object:
    return shape_of(scenario.goal)


def _widths(model: pyo.ConcreteModel) -> dict[str, Member]:
    """The parameters for the goal's size, as `place_rows` takes them."""
    own, radius = model.component("goal_within"), model.component("goal_radius")
    return ({} if radius is None else {BALL: radius}) | ({} if own is None else dict(own.items()))


class EndsInGoal(Surrogate):
    """`model.goal`: the last state is within `model.goal_radius` of `model.target`.

    The states in `model.goal_within` are instead within that of their targets. All that depends on
    the path is the turn in which the target's angles lie.
    """

    squared = True
    managed = ("target", "goal_radius", "goal_within")  # a change to these is one to the scenario

    def __init__(self, problem: Problem, guess: Trajectory) -> None:
        super().__init__(problem, "goal")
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
        rows = place_rows(end, dict(model.target.items()), _widths(model))
        if list(rows) == [BALL]:
            model.goal = pyo.Constraint(expr=rows[BALL][0], doc=docs[0])
        else:
            stated = {(K, key): row for key, (row, _) in rows.items()}
            model.goal = pyo.Constraint(list(stated), rule=stated, doc=", and ".join(docs))
        for member, (_, factor) in zip(model.goal.values(), rows.values()):
            if factor:
                model.scaling_factor[member] = factor
        self.approximate(guess)

    def step_of(self, row: Member) -> int:
        return len(self.model.steps)

    def take_numbers(self) -> None:
        goal, states = self.problem.scenario.goal, self.problem.scenario.robot.states
        for key, width in _widths(self.model).items():
            width.value = goal.radius if key == BALL else goal.within[states.index(key)]

    def approximate(self, path: Trajectory) -> None:
        target = target_near(self.problem.scenario.goal, path.states[-1])
        set_values(self.model.target.values(), target)

    def restrict(self, window: Window) -> None:
        """Shrink the goal to the window's aim. At 0, fix the end at its centre."""
        model, undo = self.model, window.undo
        for width in _widths(model).values():
            undo.callback(width.set_value, width.value)
            width.set_value(max(window.aim, 0.01) * width.value)
        if window.aim or not self.problem.x.is_variable:
            return
        ends = [model.x[len(model.steps), name] for name in model.target]
        if not any(end.fixed or end.has_lb() or end.has_ub() for end in ends):
            self.approximate(window.guess)  # a fixed end takes fewer iterations than a minute ball
            for end, target in zip(ends, model.target.values()):
                end.fix(target.value)
                undo.callback(end.unfix)
            window.drop([model.goal])


class GoalProbability(PlaceProbability):
    """The true state is in the goal at the last step."""

    off_with = ("goal",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "goal", "whole_radius", "ends in the goal")

    @property
    def place(self) -> Place:
        return self.problem.scenario.goal

    def _errors(self) -> Mapping[str, Term]:
        model, K = self.model, len(self.model.steps)
        return {name: model.x[K, name] - model.target[name] for name in model.target}

    def _spread(self, row: str, column: str) -> Term:
        return self._variance(len(self.model.steps), row, column)

    def _step_on(self, path: Trajectory) -> int:
        return len(path.controls)

    def step_of(self, row: Member) -> int:
        return len(self.model.steps)

    def restrict(self, window: Window) -> None:
        if not window.firm_goal:
            super().restrict(window)


def restated(problem: Problem, scenario: Scenario) -> Scenario:
    """`scenario` with the goal that the user has given the model."""
    model, goal, state = problem.model, scenario.goal, scenario.mean.copy()
    state[goal.index] = target = np.array([member.value for member in model.target.values()])
    own = {key: float(pyo.value(width)) for key, width in _widths(model).items()}
    radius = own.pop(BALL, 0.0)
    for name in (name for name, width in own.items() if not width > 0):
        raise ScenarioError(f"goal_within[{name}]: a tolerance must be more than 0; widen it")
    within = {scenario.robot.states.index(name): width for name, width in own.items()}
    edited = replace(goal, state=target, radius=radius, within=within)
    if (edited.radius, within) == (goal.radius, goal.within) and goal.trip(state) <= 1e-12:
        return scenario
    written: Json = {"state": dict(zip(model.target, target.tolist())), "radius": radius}
    if isinstance(scenario.source["goal"].get("state").value, list):
        written["state"] = target.tolist()  # so that an update can still name `goal.state.0`
    written |= {"probability": goal.probability} if goal.probability else {}
    written |= {"within": own} if own else {}
    return scenario.restated({"goal": written}, goal=edited)
