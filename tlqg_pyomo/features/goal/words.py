"""The goal in summaries and in LaTeX."""

from collections.abc import Callable, Iterator

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.requirement import Requirement
from tlqg_pyomo.features.goal.check import EndsInGoal
from tlqg_pyomo.scenario.types import Scenario

_OFTEN_ENOUGH = 0.8  # the chance of ending in the goal, below which the summary says why


def outcomes(scenario: Scenario) -> Iterator[tuple[Requirement, str]]:
    if scenario.goal.radius:
        yield EndsInGoal(scenario, "goal_probability"), "ends in the goal {:.0%}"


def advice(plan: Plan) -> Iterator[str]:
    goal = plan.scenario.goal
    if goal.radius and not goal.probability and plan.prediction.goal_probability < _OFTEN_ENOUGH:
        remedy = "To aim further in, set goal.probability, as in --set goal.probability=0.9"
        yield f"The plan may end on the edge of the goal region. {remedy}"


def equations(scenario: Scenario, formula: Callable[[object], str]) -> Iterator[tuple[str, str]]:
    ball = rf"\lVert x_K - x_g \rVert \le r_g = {scenario.goal.radius:g}"
    parts = [ball] if scenario.goal.in_ball.any() else []
    for i, width in scenario.goal.within.items():
        name = formula(scenario.robot.states[i])
        parts.append(rf"|{{{name}}}_K - {{{name}}}_g| \le {width:g}")
    yield "goal", r",\; ".join(parts)
    yield "goal_probability", r"\Pr(\lVert x_K - x_g \rVert \le r_g) \ge p_g"
