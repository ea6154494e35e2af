"""The parameters that a fit may change: their names, and what each does to the filter."""

import uuid
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.symbols import parameter
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.scenario.changes import changed
from tlqg_pyomo.scenario.parametric import constants_with, key_of, parameters_named_in, system_with
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.identifiable import dependences_of, for_runs, identifiable
from tlqg_pyomo.system.system import System

MOTION = "the motion"
_BUILT_IN = "a sensor is built with it, as a lidar with its range; take it from the data sheet"
_UNUSED = "nothing that the filter uses reads it; use it in the motion or in a `measure`"


@dataclass(frozen=True)
class Parameter:
    """A top-level parameter, one of the robot or of a sensor, or one of a sensor's figures."""

    section: str  # "parameters", "robot" or "sensors.0"
    word: str  # its name there, such as `noise` or `floor.1`
    key: str  # dotted, as `--set` takes it
    value: float
    written: Json  # the number or formula that the scenario has for it
    default: list[float] | None = None  # the list that it is in, if the scenario leaves that out
    name: str = ""  # the shortest that means it alone
    # The rest is known for those in `Unknowns`.
    symbol: str = ""  # its name in their formulas
    shifts: tuple[str, ...] = ()  # the readings whose mean it changes, and perhaps `MOTION`
    spreads: tuple[str, ...] = ()  # those whose noise it changes
    obstacle: str = ""  # why it cannot be fitted, if it cannot

    @property
    def is_noise(self) -> bool:
        """Whether it only sets a noise, and is not negative. A fit keeps such a one above 0."""
        return not self.shifts and self.value >= 0

    @property
    def spellings(self) -> list[str]:
        """Its names, of which the first may be another's too."""
        section, word = self.section, self.word
        return [word, f"{section}.{word}", f"{section}.parameters.{word}", self.key]


class Unknowns(NamedTuple):
    """Some of a scenario's parameters, and its system with those as symbols."""

    parameters: list[Parameter]
    system: System
    given: dict[str, float]  # by symbol. There may be more of them than `parameters`
    calibrated: Collection[str] = ()  # the readings whose mean has a parameter, fitted or not

    def for_runs(self, values: Array, replayed: System) -> System:
        """The system for a batch of filters, each with its row of `values` (runs, parameters).

        They take in the readings that the sensors of `replayed` have reduced.
        """
        by_run = {symbol: np.full(len(values), value) for symbol, value in self.given.items()}
        by_run |= {one.symbol: column for one, column in zip(self.parameters, values.T)}
        pairs = zip(self.system.sensors, replayed.sensors)
        sensors = tuple(identifiable(own).for_runs(by_run, len(values), old) for own, old in pairs)
        return System(for_runs(self.system.robot, by_run), sensors, replayed.dt)


def changes_for(parameters: Sequence[Parameter], values: Sequence[Json]) -> dict[str, Json]:
    """By dotted key, what gives the parameters these values."""
    lists = {one.key.rpartition(".")[0]: one.default for one in parameters if one.default}
    return lists | {one.key: value for one, value in zip(parameters, values)}


def scenario_with(scenario: Scenario, parameters: Sequence[Parameter], values: Array) -> Scenario:
    """For filtering: the scenario with these values. It is the very same if they are its own."""
    if np.array_equal(values, [one.value for one in parameters]):
        return scenario
    return changed(scenario, changes_for(parameters, values.tolist()))


def to_fit(scenario: Scenario, names: Sequence[str]) -> Unknowns:
    """The parameters of these names. Raises ScenarioError for one that a log cannot tell of."""
    known = _all_of(scenario)
    chosen = {one.key: one for name in names for one in _meant_by(name, known)}
    if not chosen:
        listed = ", ".join(one.name for one in known) or "the names under `parameters`"
        raise ScenarioError(f"--parameters: none is named; give some of {listed}")
    unknowns = _unknowns(scenario, list(chosen.values()))
    for one in unknowns.parameters:
        if one.obstacle:
            raise ScenarioError(f"--parameters: {one.name} cannot be fitted, since {one.obstacle}")
    return unknowns._replace(calibrated=all_that_matter(scenario).calibrated)


def all_that_matter(scenario: Scenario) -> Unknowns:
    """Every parameter that could be fitted, except those that are formulas of others."""
    free = [one for one in _all_of(scenario) if not parameters_named_in(scenario, one.written)]
    unknowns = _unknowns(scenario, free)
    kept = [one for one in unknowns.parameters if not one.obstacle]
    return unknowns._replace(parameters=kept, calibrated={of for one in kept for of in one.shifts})


def _all_of(scenario: Scenario) -> list[Parameter]:
    """Where two would have the same short name, a top-level parameter keeps it."""
    content, source = scenario.content, scenario.source
    found = [
        Parameter("parameters", name, key_of(name), scenario.parameters[name], written, name=name)
        for name, written in (content.get("parameters") or {}).items()
    ]
    found += _of_section(scenario, "robot", source["robot"], content["robot"], {})
    for i, entry in enumerate(source["sensors"].items()):
        figures = identifiable(scenario.system.sensors[i]).figures()
        found += _of_section(scenario, f"sensors.{i}", entry, content["sensors"][i], figures)
    uses = Counter(one.word for one in found)
    shortest = (one.word if uses[one.word] == 1 else one.spellings[1] for one in found)
    return [replace(one, name=one.name or name) for one, name in zip(found, shortest)]


def _of_section(
    scenario: Scenario, section: str, entry: Entry, content: Json, figures: Mapping[str, Json]
) -> Iterator[Parameter]:
    """`entry` is the section as the user wrote it, and `content` has its model written out."""

    def key_at(word: str) -> str:
        return f"{section}.{entry.spelling(word) if isinstance(entry.value, dict) else word}"

    own = content.get("parameters") or {}
    values = read_parameters(document.from_python(own, section), constants_with(scenario, {}), {})
    for name, written in own.items():
        # A bundled model takes its parameters beside `model`, and renames one that is a state too.
        beside, under = key_at(name.rstrip("_")), f"{key_at('parameters')}.{name}"
        key = beside if bundled.is_named(entry) else under
        yield Parameter(section, name, key, values[name], written)
    for word, figure in figures.items():
        written, key = content.get(word) or figure, key_at(word)
        if not isinstance(figure, list):
            yield Parameter(section, word, key, figure, written)
            continue
        default = None if content.get(word) else figure
        for j, value in enumerate(figure):
            yield Parameter(section, f"{word}.{j}", f"{key}.{j}", value, written[j], default)


def _meant_by(given: str, known: Sequence[Parameter]) -> list[Parameter]:
    """The parameter of this name, or both of a pair such as a lidar's `floor`."""
    name, meant = str(given).strip().replace("[", ".").replace("]", ""), list[Parameter]()
    for part in (name, f"{name}.0", f"{name}.1"):
        found = [one for one in known if one.name == part]
        found = found or [one for one in known if part in one.spellings]
        if len(found) > 1:
            choices = " or ".join(one.name for one in found)
            raise ScenarioError(f"--parameters: {part!r} may be {choices}; write one of those")
        meant += found
    if not meant:
        raise ScenarioError(
            f"--parameters: {unknown('parameter', given, [one.name for one in known])}. To fit "
            "another number, name it under `parameters`, and use that name in its place"
        )
    return meant


def _unknowns(scenario: Scenario, parameters: Sequence[Parameter]) -> Unknowns:
    """Only a top-level parameter can be a symbol, so each of the others gets one in its place."""
    inner = [one for one in parameters if one.section != "parameters"]
    names = {one.key: f"unknown_{uuid.uuid4().hex}" for one in inner}
    if inner:
        added = {key_of(names[one.key]): one.value for one in inner}
        scenario = changed(scenario, added | changes_for(inner, list(names.values())))
    parameters = [replace(one, symbol=names.get(one.key, one.word)) for one in parameters]
    given = {one.symbol: one.value for one in parameters}
    symbols = {symbol: parameter(symbol, value) for symbol, value in given.items()}
    system, constants = system_with(scenario, symbols), constants_with(scenario, symbols)
    pairs = list(zip(map(identifiable, system.sensors), scenario.content["sensors"]))
    sensors = tuple(one.parametric(section, constants) for one, section in pairs)
    fixed = parameters_named_in(scenario, [one.fixed(section) for one, section in pairs])
    dependences = [*dependences_of(system.robot.expect, [MOTION])]
    dependences += [found for one in sensors for found in identifiable(one).dependences()]

    def with_effects(one: Parameter) -> Parameter:
        reached = dict.fromkeys((of, part) for of, part, own in dependences if one.symbol in own)
        shifts, spreads = (tuple(of for of, p in reached if p == q) for q in ("mean", "noise"))
        obstacle = _BUILT_IN if one.symbol in fixed else "" if reached else _UNUSED
        return replace(one, shifts=shifts, spreads=spreads, obstacle=obstacle)

    return Unknowns(list(map(with_effects, parameters)), replace(system, sensors=sensors), given)
