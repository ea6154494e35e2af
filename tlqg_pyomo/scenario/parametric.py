"""A scenario's formulas with their parameters left as symbols, for a model that can change them.

A scenario's own tapes have the parameters' values folded in, which makes them quick. For a model in
which parameters are variables, the formulas are read a second time.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from tlqg_pyomo.errors import unknown
from tlqg_pyomo.expressions.symbols import parameter, parameters_in
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.rules import spec as rules
from tlqg_pyomo.features.sensors import spec as models
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.features.sensors.formula.spec import surroundings_of
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.scenario.types import Rule, Scenario
from tlqg_pyomo.system.system import System

_FITTED_TO_THE_TRIP = ("occluded", "facing", "blind_in", "model")  # the last is a lidar's
# For each system that has been read a second time: which parameters were symbols, and the result.
_READ: WeakKeyDictionary[System, tuple[list[str], System]] = WeakKeyDictionary()


def read_design(entry: Entry, parameters: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """The range of each parameter that the planner is to choose."""
    ranges = {}
    for name, item in entry.mapping().items():
        if name not in parameters:
            item.fail(
                f"{unknown('parameter', name, parameters)}. Only `dt` and the top-level "
                "`parameters` can be designed; add it there, and use its name in the formulas"
            )
        low, high = (end.number(angle=True) for end in item.items(2, "low, high"))
        if low >= high:
            item.fail(
                f"the range from {low:g} to {high:g} is empty; give [low, high] with low below "
                "high, or remove this to keep one value"
            )
        if name == "dt" and low <= 0:
            item.fail("a step must take some time; give a low end above 0")
        ranges[name] = low, high
    return ranges


def key_of(name: str) -> str:
    """Where a top-level parameter, or `dt`, stands in a scenario, as `--set` takes it."""
    return name if name == "dt" else f"parameters.{name}"


def follows(scenario: Scenario, name: str) -> list[str]:
    """The other parameters of which this one is a formula. A designed one follows none."""
    if name == "dt" or name in scenario.design:
        return []
    words = scenario.source["parameters"].mapping()[name].formula().words.values()
    return [word for word in words if word in scenario.parameters]


def written_out(scenario: Scenario) -> Entry:
    """A scenario's entries, with the robot and sensors as formulas that need no other file."""
    root = scenario.source.section
    for key in ("robot", "sensors"):
        written = document.from_python(scenario.content[key], root.place, 10**9)
        root = document.override(root, key, written)
    return root


def constants_with(scenario: Scenario, changed: Mapping[str, Term]) -> dict[str, Term]:
    """The names that a formula can read, with other values or symbols for some parameters."""
    outer = {"dt": changed.get("dt", scenario.dt), "pi": np.pi}
    return read_parameters(scenario.source["parameters"], outer, changed)


def system_with(scenario: Scenario, changed: Mapping[str, Term]) -> System:
    """The robot and sensors read again, with other values or symbols for some parameters."""
    top = written_out(scenario).fields([], [*scenario.source])
    constants = constants_with(scenario, changed)
    around = surroundings_of(top, scenario.world, scenario.map)
    return models.read_system(top, constants, scenario.folder, {}, around, [])[0]


def _symbols(scenario: Scenario) -> dict[str, Term]:
    """A symbol for each parameter that follows no other."""
    return {n: parameter(n, v) for n, v in scenario.parameters.items() if not follows(scenario, n)}


def with_symbolic_rules(scenario: Scenario) -> Scenario:
    """`scenario`, with the parameters as symbols in its own constraints and cost terms."""
    if not (scenario.constraints or scenario.cost_terms):
        return scenario
    top, symbols = scenario.source, constants_with(scenario, _symbols(scenario))
    terms = {key.strip().lower(): item for key, item in top["cost"].mapping().items()}.get("terms")

    def again(entry: Entry | None, key: str) -> tuple[Rule, ...]:
        steps = max(scenario.horizon, rules.latest_step(top["constraints"], top["cost"]))
        return (
            rules.read_rules(entry, key, scenario.robot, symbols, steps, scenario.design)
            if entry
            else ()
        )

    constraints = again(top["constraints"], "require")
    return replace(scenario, constraints=constraints, cost_terms=again(terms, "formula"))


def with_symbols(scenario: Scenario) -> Scenario:
    """`scenario`, with the parameters as symbols in every formula: the robot's and sensors' too."""
    designed, system = _READ.get(scenario.system, (None, None))
    if system is None or designed != [*scenario.design]:
        system = system_with(scenario, _symbols(scenario))
        _READ[scenario.system] = [*scenario.design], system
    return replace(with_symbolic_rules(scenario), system=system)


def same_but_for_parameters(a: Scenario, b: Scenario) -> bool:
    """Whether `with_symbols` gives the same robot and sensors for both, whatever their values."""

    def symbolic(scenario: Scenario) -> list[object]:
        content = scenario.content
        formulas = [follows(scenario, n) and content["parameters"][n] for n in scenario.parameters]
        # The planner's smooth stand-ins for shadows and blind zones are fitted to the trip.
        fitted = any(s.get(key) for s in content["sensors"] for key in _FITTED_TO_THE_TRIP)
        around = [content.get(key) for key in ("start", "goal", "obstacles", "map") if fitted]
        return [[*scenario.parameters], formulas, content["robot"], content["sensors"], around]

    return symbolic(a) == symbolic(b)


def parameters_named_in(scenario: Scenario, formulas: Json) -> frozenset[str]:
    """The top-level parameters that some formulas read, directly or through other parameters."""
    names = set(re.findall(r"\w+", str(formulas))) & scenario.parameters.keys()
    for other in reversed([*scenario.parameters]):  # a formula may use those before it
        if other in names:
            names.update(follows(scenario, other))
    return frozenset(names)


def sets_a_lidar(scenario: Scenario, name: str) -> bool:
    """Whether a lidar's figure depends on this parameter."""
    figures = [[*s.values()] for s in scenario.content["sensors"] if s.get("model") == "lidar"]
    return name in parameters_named_in(scenario, figures)


def why_constant(symbolic: Scenario, name: str) -> str:
    """Why a model of the scenario `symbolic` cannot follow a change in a parameter; else empty."""
    if others := follows(symbolic, name):
        return f"it is a formula of {', '.join(others)}; change that, or give {name} as a number"
    if sets_a_lidar(symbolic, name):
        return (
            "it sets a figure of a lidar, whose view of the map is worked out before the solve; "
            "try values with `tlqg sweep`"
        )
    seen = symbolic.world.seen if symbolic.world else None
    for i, sensor in enumerate(symbolic.system.sensors):
        if not isinstance(sensor, FormulaSensor):
            continue
        places = sensor.placing and name in sensor.placing.parameters
        if places and sensor.mapped.size:
            return (
                f"it places an uncertain landmark of sensors[{i}], which is a part of the start; "
                "move that landmark to a sensor without landmark_std"
            )
        if sensor.occluded and seen and (places and seen.shapes or name == "dt" and seen.moving):
            return (
                f"the shadows that hide the landmarks of sensors[{i}] depend on it, and are worked "
                "out before the solve; set `occluded: false`, or try values with `tlqg sweep`"
            )
    return ""


def is_read(symbolic: Scenario, name: str) -> bool:
    """Whether any formula of the scenario `symbolic` reads this parameter."""
    system, own = symbolic.system, (*symbolic.constraints, *symbolic.cost_terms)
    return name == "dt" or name in parameters_in(system.robot, *system.sensors, *own)


UNREAD = (
    "no formula of the robot, a sensor, a constraint or a cost term reads it, so the planner has "
    "nothing to choose it by; use it in one"
)


def check_design(scenario: Scenario) -> None:
    """Refuse a `design` that names a parameter which cannot be a variable."""
    symbolic = with_symbols(scenario) if scenario.design else scenario
    for name, item in scenario.source["design"].mapping().items():
        if reason := why_constant(symbolic, name):
            item.fail(f"{name} cannot be designed: {reason}")
        if not is_read(symbolic, name):
            item.fail(f"{name} cannot be designed: {UNREAD}, or remove it from `design`")
