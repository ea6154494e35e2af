"""The scenario's parameters and `dt` in the model: fixed variables, which a design sets free.

The model's rows follow them by themselves. All that is computed outside the model, such as the
rollout that verifies a solution, needs a scenario with their values. So whenever they have changed,
`problem.scenario` is replaced by one that has.
"""

import math

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.model.algebra.expressions import Member
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.changes import with_parameters
from tlqg_pyomo.scenario.parametric import UNREAD, follows, is_read, why_constant
from tlqg_pyomo.scenario.types import Scenario


def declare_parameters(problem: Problem) -> None:
    """Declare `model.parameter`. In a parametric model, those of the design are free."""
    scenario, model = problem.scenario, problem.model
    model.parameter = pyo.Var(
        list(scenario.parameters), initialize=scenario.parameters, doc="the scenario's, and dt"
    )
    model.parameter.fix()
    if problem.parametric:
        for name, ends in scenario.design.items():
            model.parameter[name].unfix()
            model.parameter[name].bounds = ends
    scale_parameters(problem)


def _members(problem: Problem) -> dict[str, Member]:
    """Each parameter's variable, unless the user has put a component of their own in its place."""
    component = problem.model.component("parameter")
    if getattr(component, "ctype", None) is not pyo.Var or not component.is_indexed():
        return {}
    return {name: component[name] for name in problem.scenario.parameters if name in component}


def free_parameters(problem: Problem) -> dict[str, Member]:
    return {name: member for name, member in _members(problem).items() if not member.fixed}


def design_of(problem: Problem) -> dict[str, float]:
    """The value of each free parameter, as `problem.scenario` has it."""
    return {name: problem.scenario.parameters[name] for name in free_parameters(problem)}


def scale_parameters(problem: Problem) -> None:
    """Give each free parameter a typical size: a quarter of its range, or else its value."""
    for member in free_parameters(problem).values():
        low, high = member.bounds
        size = abs(member.value or 0) if low is None or high is None else (high - low) / 4
        problem.model.scaling_factor.setdefault(member, 1 / (size or 1.0))


def check_parameters(problem: Problem) -> None:
    """Refuse what the user has done to `model.parameter`, if the model cannot follow it."""
    for name, member in _members(problem).items():
        if member.value is None or not math.isfinite(member.value):
            raise ScenarioError(f"{member.name}: has no value; fix it at one, or give it a guess")
        changed = member.value != problem.scenario.parameters[name]
        if (changed or not member.fixed) and (reason := why_constant(problem.stated, name)):
            raise ScenarioError(f"{member.name}: cannot be changed in the model, as {reason}")
        if not (member.fixed or is_read(problem.stated, name) or _in_own_rows(problem, member)):
            raise ScenarioError(f"{member.name}: cannot be set free, as {UNREAD}, or fix it")


def _in_own_rows(problem: Problem, member: Member) -> bool:
    """Whether the objective or a constraint that the user has added reads this variable."""
    model, kinds = problem.model, (pyo.Constraint, pyo.Objective)
    components = (c for c in model.component_objects(kinds) if c.name not in problem.equations)
    read = (identify_variables(row.expr) for component in components for row in component.values())
    return any(variable is member for variables in read for variable in variables)


def take_parameters(problem: Problem) -> None:
    """Make `problem.scenario` one with the values that `model.parameter` has now.

    Raises ScenarioError if the scenario's formulas are of no use at those.
    """
    if problem.parametric:
        scenario, members = problem.scenario, _members(problem).items()
        values = {name: member.value for name, member in members if not follows(scenario, name)}
        set_parameters(problem, with_parameters(scenario, values))


def set_parameters(problem: Problem, scenario: Scenario) -> None:
    """Make `scenario` the problem's, with its values in `model.parameter`."""
    problem.scenario = scenario
    for name, member in _members(problem).items():
        member.set_value(scenario.parameters[name], True)
