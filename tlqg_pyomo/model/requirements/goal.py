"""The goal: the plan ends within a ball, or exactly at a point."""

import pyomo.environ as pyo

from tlqg_pyomo.model.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.model.requirement import Requirement


class Goal(Requirement):
    """`model.goal`: the last state is within `model.goal_radius` of `model.target`."""

    name, squared = "goal", True
    fitted = ("target", "goal_radius")  # a change to these becomes the goal of the plan's scenario

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model)
        self.problem = problem
        model, goal, K = self.model, problem.scenario.goal, problem.scenario.horizon
        names = [problem.scenario.robot.states[i] for i in goal.index]
        model.target = pyo.Param(
            names, initialize=0.0, mutable=True, doc="the goal, in the turn nearest the guess"
        )
        if goal.radius == 0:
            exact = {(K, name): model.x[K, name] == model.target[name] for name in names}
            model.goal = pyo.Constraint(list(exact), rule=exact, doc="x[K] = goal")
            return
        radius = model.goal_radius = pyo.Param(initialize=goal.radius, mutable=True)
        miss = sum((model.x[K, name] - model.target[name]) ** 2 for name in names)
        model.goal = pyo.Constraint(expr=miss <= radius**2, doc="|x[K] - goal|^2 <= radius^2")
        model.scaling_factor[model.goal] = goal.radius**-2

    def step_of(self, row: Member) -> int:
        return len(self.model.steps)

    def take_numbers(self) -> None:
        """Set the radius. `load` sets the target, as the turn of its angles depends on the path."""
        if radius := self.problem.scenario.goal.radius:
            self.model.goal_radius.value = radius
