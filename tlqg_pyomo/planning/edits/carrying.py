"""The edits of a plan's model, carried over to the scenario in which the plan is executed."""

from dataclasses import replace

from tlqg_pyomo.execution.plan import SECTIONS, Plan
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.changes import long_enough_for, with_parameters, with_substeps
from tlqg_pyomo.scenario.parametric import follows
from tlqg_pyomo.scenario.types import Scenario


def built_as_planned(scenario: Scenario, plan: Plan) -> Scenario:
    """`scenario` with the plan's design and substeps, and the parameters changed in its model.

    Such a change wins over the value that it was made on. If `scenario` has another, that stays.
    """
    edit = plan.edits.fields.get("parameters", {}) if plan.edits else {}
    was = edit["was"] if isinstance(edit.get("was"), dict) else {}
    values = {
        name: value
        for name, value in plan.scenario.parameters.items()
        if name in scenario.parameters and not follows(scenario, name)
        if name in plan.design
        and name in scenario.design
        or was.get(name) == scenario.parameters[name]
    }
    substeps = max(scenario.robot.substeps, plan.scenario.robot.substeps)
    return with_parameters(with_substeps(scenario, substeps), values)


def edited_scenario(scenario: Scenario, plan: Plan) -> Scenario:
    """`scenario` with the start, goal and switches that were changed in the plan's model.

    An edit wins over the section that it was made on. If `scenario` has another, that one stays.
    A horizon of `auto` grows to the plan's, which the planner may have lengthened.
    """
    scenario = built_as_planned(long_enough_for(scenario, len(plan.controls)), plan)
    for name, statement in plan.edits.fields.items() if plan.edits else ():
        section, edited = SECTIONS[name], getattr(plan.scenario, name)
        written, given = plan.scenario.content.get(section), scenario.content.get(section)
        if name == "parameters":
            continue
        if name == "disabled":
            if not edited <= scenario.disabled:
                scenario = replace(scenario, disabled=edited | scenario.disabled)
            continue
        made_on_it = given in (statement.get("was", given), written)
        if made_on_it and getattr(scenario, name) is not edited:
            scenario = scenario.restated({section: _listed_as(given, written)}, **{name: edited})
    if plan.edits and plan.edits.lost:
        scenario = replace(scenario, execution=replace(scenario.execution, replanning="off"))
    return scenario


def _listed_as(given: Json, written: Json) -> Json:
    """A section in which a vector is still a list if it was one, so that `goal.state.0` works."""
    by_name = (key for key, item in written.items() if isinstance(item, dict))
    return written | {k: [*written[k].values()] for k in by_name if isinstance(given.get(k), list)}
