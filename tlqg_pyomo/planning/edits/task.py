"""The edits to a model that are changes to its scenario: the start, the goal and the switches."""

from dataclasses import replace

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import SECTIONS
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Scenario


def check_start(problem: Problem) -> None:
    """Raise ScenarioError if the user has unfixed any of step 0 but the robot's own states."""
    for family in problem.families.values():
        if family is problem.u or not family.is_variable or not family.by_step:
            continue  # the last is an external block's, whose step 0 holds numbers only
        kept = len(problem.scenario.robot.own_states) if family is problem.x else 0
        if free := [member.name for member in family.up_to(0)[kept:] if not member.fixed]:
            raise ScenarioError(
                f"{free[0]}: of the start, only the robot's own states in x[0] can be optimised; "
                "fix it at a value"
            )


def take_start(problem: Problem, start: Array) -> None:
    """If the user has unfixed x[0], put the optimised `start` (nx,) in the model and scenario."""
    members = problem.x.pairs(start[None], 0) if problem.x.is_variable else ()
    if free := [(member, value) for member, value in members if not member.fixed]:
        for member, value in free:
            member.set_value(value, True)
        problem.scenario = restated(problem)


def restated(problem: Problem) -> Scenario:
    """The model's scenario, with the start and the goal that the model has now."""
    scenario, (mean, covariance) = problem.scenario, problem.belief(0)
    if (mean != scenario.mean).any() or (covariance != scenario.covariance).any():
        n = len(scenario.robot.own_states)
        if (mean != scenario.mean)[n:].any() or (covariance != scenario.covariance)[n:].any():
            raise ScenarioError(
                "x[0], P[0]: a landmark's start has been changed in the model, where a plan cannot "
                "keep it; change `landmarks` or `landmark_std` in the scenario"
            )
        start = {"mean": mean[:n].tolist(), "covariance": covariance[:n, :n].tolist()}
        start |= {"control": scenario.control.tolist()} if scenario.declared_limits.rated else {}
        scenario = scenario.restated({"start": start}, mean=mean, covariance=covariance)

    for with_edits in scenario.hooks("model", "restated"):
        scenario = with_edits(problem, scenario)
    return scenario


def changed_task(problem: Problem, built: Scenario) -> tuple[Scenario, list[Json]]:
    """The scenario that the edited model stands for, and a statement for each changed field.

    Requirements that the user has deactivated join its `disabled`. `built` is the scenario that the
    model was built from.
    """
    off = {one.name for one in problem.parts if not one.active}
    now = problem.scenario
    if not off <= now.disabled:
        now = replace(now, disabled=now.disabled | off)
    was = {**built.content, "parameters": built.parameters}
    return now, [
        {"field": name, "was": was.get(section)}
        for name, section in SECTIONS.items()
        if getattr(now, name) is not getattr(built, name)
    ]
