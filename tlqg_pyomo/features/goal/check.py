"""Whether paths end in the goal."""

from collections.abc import Iterator

from tlqg_pyomo.execution.beliefs import goal_probability
from tlqg_pyomo.execution.prediction import Prediction
from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario


class EndsInGoal(Requirement):
    by_step = False

    def violation(self, paths: Paths) -> Array:
        goal, found = self.scenario.goal, paths.unbroken()
        if paths.ends_run:
            found[:, -1] = goal.distance(paths.states[:, -1]) - goal.radius
        return found

    def chance(self, prediction: Prediction) -> float:
        return prediction.goal_probability

    def due(self, end: int) -> int:
        """A probability needs the whole plan.

        Ending as soon as the belief is sure enough would cut short just the runs that were going
        to be surer, and so lower the rate.
        """
        return end if self.probability else 0

    def failure_cause(self, paths: Paths) -> str:
        return self.scenario.goal.failure_cause(paths.states[:, -1], self.scenario.robot.states)


def asked_of_goal(scenario: Scenario) -> float | None:
    """The scenario's `goal.probability`, unless that or the goal is switched off."""
    off = scenario.is_off("goal") or scenario.is_off("goal_probability")
    return None if off else scenario.goal.probability


def requirements(scenario: Scenario) -> Iterator[Requirement]:
    if not scenario.is_off("goal"):
        yield EndsInGoal(scenario, "goal")
    if asked := asked_of_goal(scenario):
        yield EndsInGoal(scenario, "goal_probability", asked)


def _chance_in_goal(prediction: Prediction) -> float:
    """The chance that the true state is in the goal when the plan ends.

    If the scenario has a `goal.probability`, the figure allows for saturation of the controls.
    """
    goal, path = prediction.scenario.goal, prediction.path
    if goal.probability:
        return prediction.chance_in(goal, len(path.controls))
    return goal_probability(goal, path.states[-1], prediction.true_spread[-1])


PREDICTIONS = {"goal_probability": _chance_in_goal}
