"""A scenario's formulas with their parameters left as symbols, for a model that can change them.

A scenario's own tapes have the parameters' values folded in, which makes them quick. For a model in
which parameters are variables, the formulas are read a second time.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from tlqg_pyomo.expressions.symbols import parameter, parameters_in
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.load import reader_for
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.system import System

# For each system that has been read a second time: its parameters' definitions, and the result.
_READ: WeakKeyDictionary[System, tuple[Json, System]] = WeakKeyDictionary()


def key_of(name: str) -> str:
    """Where a top-level parameter, or `dt`, stands in a scenario, as `--set` takes it."""
    return name if name == "dt" else f"parameters.{name}"


def follows(scenario: Scenario, name: str) -> list[str]:
    """The other parameters of which this one is a formula. A designed one follows none."""
    if name == "dt" or name in scenario.design:
        return []
    words = scenario.source["parameters"].mapping()[name].formula().words.values()
    return [word for word in words if word in scenario.parameters]


def constants_with(scenario: Scenario, changed: Mapping[str, Term]) -> dict[str, Term]:
    """The names that a formula can read, with other values or symbols for some parameters."""
    outer = {"dt": changed.get("dt", scenario.dt), "pi": np.pi}
    return read_parameters(scenario.source["parameters"], outer, changed)


def system_with(scenario: Scenario, changed: Mapping[str, Term]) -> System:
    """The robot and sensors read again, with other values or symbols for some parameters."""
    known = {"parameters": constants_with(scenario, changed), "map": scenario.map}
    reader = reader_for(scenario, written_out=True).beside(world=scenario.world, **known)
    return reader.part("system")


def _symbols(scenario: Scenario) -> dict[str, Term]:
    """A symbol for each parameter that follows no other."""
    return {n: parameter(n, v) for n, v in scenario.parameters.items() if not follows(scenario, n)}


def _formulas(scenario: Scenario) -> list[str]:
    """The features' parts that are tuples of objects with tapes, which may read parameters."""
    return [name for names in scenario.hooks("spec", "FORMULAS") for name in names]


def with_symbolic_rules(scenario: Scenario) -> Scenario:
    """`scenario`, with the parameters as symbols in the features' own formulas."""
    if not (names := [name for name in _formulas(scenario) if scenario.specs[name]]):
        return scenario
    symbols = constants_with(scenario, _symbols(scenario))
    reader = reader_for(scenario).beside(parameters=symbols, robot=scenario.robot)
    again = {name: reader.part(name) for name in names}
    return replace(scenario, specs={**scenario.specs, **again})


def _definitions(scenario: Scenario) -> Json:
    """Each parameter's name, with its formula if it is no symbol of its own."""
    entries = scenario.source["parameters"].plain()
    return [(name, follows(scenario, name) and entries[name]) for name in scenario.parameters]


def with_symbols(scenario: Scenario) -> Scenario:
    """`scenario`, with the parameters as symbols in every formula: the robot's and sensors' too."""
    definitions, system = _READ.get(scenario.system, (None, None))
    if system is None or definitions != _definitions(scenario):
        system = system_with(scenario, _symbols(scenario))
        _READ[scenario.system] = _definitions(scenario), system
    return replace(with_symbolic_rules(scenario), system=system)


def same_but_for_parameters(a: Scenario, b: Scenario) -> bool:
    """Whether `with_symbols` gives the same robot and sensors for both, whatever their values."""
    parts = ["system"]
    if a.inputs["system"].parts & {"trip", "ends", "world"}:  # it has surrogates made for these
        parts += ["mean", "goal", "world", "map"]
    keys = (key for part in parts for key in a.inputs[part].keys)
    same_sections = all(a.content.get(key) == b.content.get(key) for key in keys)
    return same_sections and _definitions(a) == _definitions(b)


def parameters_named_in(scenario: Scenario, formulas: Json) -> frozenset[str]:
    """The top-level parameters that some formulas read, directly or through other parameters."""
    names = set(re.findall(r"\w+", str(formulas))) & scenario.parameters.keys()
    for other in reversed([*scenario.parameters]):  # a formula may use those before it
        if other in names:
            names.update(follows(scenario, other))
    return frozenset(names)


def why_constant(symbolic: Scenario, name: str) -> str:
    """Why a model of the scenario `symbolic` cannot follow a change in a parameter; else empty."""
    if others := follows(symbolic, name):
        return f"it is a formula of {', '.join(others)}; change that, or give {name} as a number"
    reasons = (hook(symbolic, name) for hook in symbolic.hooks("spec", "why_constant"))
    return next(filter(None, reasons), "")


def is_read(symbolic: Scenario, name: str) -> bool:
    """Whether any formula of the scenario `symbolic` reads this parameter."""
    system = symbolic.system
    own = [one for part in _formulas(symbolic) for one in symbolic.specs[part]]
    return name == "dt" or name in parameters_in(system.robot, *system.sensors, *own)


UNREAD = (
    "no formula of the robot, a sensor, a constraint or a cost term reads it, so the planner has "
    "nothing to choose it by; use it in one"
)
