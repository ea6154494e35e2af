"""The goal in the model: the plan ends in it, and if that is asked for, so does the true state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.features.goal.place import BALL, InPlace, PlaceProbability, shape_of
from tlqg_pyomo.features.goal.reserve import ControlReserve, limited
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.part import Part, Window
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    yield (ends := EndsInGoal(problem, guess))
    if problem.scenario.goal.probability:
        yield GoalProbability(ends)
        if limited(problem.scenario).any():
            yield ControlReserve(problem)


def shape(scenario: Scenario) -> object:
    return shape_of(scenario.goal)


class EndsInGoal(InPlace):
    """`model.goal`: the last state is within `model.goal_radius` of `model.target`.

    The states in `model.goal_within` are instead within that of their targets. A user's change to
    any of these parameters is one to the scenario.
    """

    managed = ("target",)

    def __init__(self, problem: Problem, guess: Trajectory) -> None:
        super().__init__(problem, goal := problem.scenario.goal)
        model, self.step = self.model, len(self.model.steps)
        doc = "the goal, in the turn nearest the guess"
        self.target = model.target = pyo.Param(self.names, initialize=0.0, mutable=True, doc=doc)
        self.state = {name: model.x[self.step, name] for name in self.names}
        rows, docs = self._rows(), []
        if goal.in_ball.any():
            docs.append("|x[K] - goal|^2 <= radius^2" if goal.radius else "x[K] = goal")
        if goal.within:
            docs.append(f"(x[K] - goal)^2 <= within^2 for {', '.join(model.goal_within)}")
        if list(rows) == [BALL]:
            model.goal = pyo.Constraint(expr=rows[BALL], doc=docs[0])
        else:
            stated = {(self.step, key): row for key, row in rows.items()}
            model.goal = pyo.Constraint(list(stated), rule=stated, doc=", and ".join(docs))
        self._scale(rows)
        self.approximate(guess)

    def restrict(self, window: Window) -> None:
        """Shrink the goal to the window's aim. At 0, fix the end at its centre."""
        for width in self.widths.values():
            window.undo.callback(width.set_value, width.value)
            width.set_value(max(window.aim, 0.01) * width.value)
        if window.aim or not self.problem.x.is_variable:
            return
        if not any(end.fixed or end.has_lb() or end.has_ub() for end in self.state.values()):
            self.approximate(window.guess)  # a fixed end takes fewer iterations than a minute ball
            for name, end in self.state.items():
                end.fix(self.target[name].value)
                window.undo.callback(end.unfix)
            window.drop([self.model.goal])


class GoalProbability(PlaceProbability):
    """The true state is in the goal at the last step."""

    def restrict(self, window: Window) -> None:
        if not window.firm_goal:
            super().restrict(window)


def restated(problem: Problem, scenario: Scenario) -> Scenario:
    """`scenario` with the goal that the user has given the model."""
    model, goal, state = problem.model, scenario.goal, scenario.mean.copy()
    state[goal.index] = target = np.array([member.value for member in model.target.values()])
    (ends,) = (part for part in problem.parts if isinstance(part, EndsInGoal))
    own = {key: float(width.value) for key, width in ends.widths.items()}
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
