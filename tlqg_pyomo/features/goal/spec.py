"""The key `goal`: the place where a plan ends."""

from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import angles
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.task import read_place
from tlqg_pyomo.scenario.syntax.entry import Fields
from tlqg_pyomo.scenario.types import Place, Scenario


def _read_goal(given: Reading) -> Place:
    return read_place(given["goal"], given)


def _at_the_start(top: Fields) -> Json:
    return {"state": top["start"].require("mean").plain(), "radius": 1}


KEYS = ("goal",)
PARTS = {"goal": _read_goal}
PLACEHOLDERS = {"goal": _at_the_start}


def switches(scenario: Scenario) -> dict[str, Json]:
    names = "goal", "goal_probability", "control_reserve"
    return dict.fromkeys(names, scenario.source["goal"].plain())


def typed_angles(scenario: Scenario, sizes: angles.Sizes) -> angles.Typed:
    return angles.in_place(scenario.source["goal"], scenario.goal, scenario.robot, sizes)
