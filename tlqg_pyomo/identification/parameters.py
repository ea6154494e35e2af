"""The parameters that a fit may change, and what each of them does to the filter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.symbols import parameter
from tlqg_pyomo.expressions.tape import Tape
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.identification.names import Named, all_named, chosen, lidar_pairs
from tlqg_pyomo.scenario.parametric import parameters_named_in, system_with
from tlqg_pyomo.scenario.stand_ins import new_names, with_names
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.system import System

MOTION = "the motion"
_MATCHED_BY = ("max_range", "angle_min", "angle_max")  # figures that decide what a scan is


@dataclass(frozen=True)
class Parameter(Named):
    symbol: str = ""  # its name in the formulas of `Unknowns`
    shifts: tuple[str, ...] = ()  # the readings whose mean it changes, and perhaps `MOTION`
    spreads: tuple[str, ...] = ()  # those whose noise it changes

    @property
    def is_noise(self) -> bool:
        """Whether it only sets a noise, and is not negative. A fit keeps such a one above 0."""
        return not self.shifts and self.value >= 0


class Unknowns(NamedTuple):
    """Some of a scenario's parameters, with its formulas read again so that those can change."""

    parameters: list[Parameter]
    scenario: Scenario  # in which each is a top-level parameter, under its `symbol`
    system: System  # whose tapes keep them as parameters

    def movable_landmarks(self, sensor: int) -> list[int]:
        """The indices of a sensor's landmarks whose places depend on these parameters."""
        own = self.system.sensors[sensor]
        if not (isinstance(own, FormulaSensor) and own.placing):
            return []
        behind = own.placing.parameters_behind(0)  # for x, y and z of each landmark in turn
        symbols = {one.symbol for one in self.parameters}
        return sorted({entry // 3 for entry, names in enumerate(behind) if names & symbols})


class _Effect(NamedTuple):
    on: str  # a reading, or `MOTION`
    on_noise: bool  # or else on its mean
    of: frozenset[str]  # symbols


def to_fit(scenario: Scenario, names: Sequence[str]) -> Unknowns:
    """The parameters of these names. Raises ScenarioError for one that a log cannot tell of."""
    unknowns = _unknowns(scenario, chosen(scenario, names))
    fixed = _matched_by(unknowns.scenario)
    for one in unknowns.parameters:
        if one.symbol in fixed:
            raise ScenarioError(
                f"--parameters: {one.name} cannot be fitted, since it sets a lidar's range or "
                "angles, by which its scans are matched; take those from its data sheet"
            )
        if not (one.shifts or one.spreads):
            raise ScenarioError(
                f"--parameters: {one.name} cannot be fitted, since nothing that the filter uses "
                "reads it; use it in the robot's motion or in a sensor's `measure`, or leave it out"
            )
    return unknowns


def all_that_matter(scenario: Scenario) -> Unknowns:
    """Every parameter that could be fitted, except those that are formulas of others."""
    content = _with_lidar_defaults(scenario).content

    def is_formula(one: Named) -> bool:
        written: Json = content
        for key in one.place:
            written = written[key]
        return bool(parameters_named_in(scenario, written))

    unknowns = _unknowns(scenario, [one for one in all_named(scenario) if not is_formula(one)])
    fixed = _matched_by(unknowns.scenario)
    useful = [p for p in unknowns.parameters if (p.shifts or p.spreads) and p.symbol not in fixed]
    return unknowns._replace(parameters=useful)


def _matched_by(scenario: Scenario) -> frozenset[str]:
    lidars = (s for s in scenario.content["sensors"] if s.get("model") == "lidar")
    return parameters_named_in(scenario, [s.get(key) for s in lidars for key in _MATCHED_BY])


def _with_lidar_defaults(scenario: Scenario) -> Scenario:
    """`scenario`, with a `floor` and an `at` for each lidar in its content."""
    sensors = list(scenario.content["sensors"])
    for i, sensor in enumerate(scenario.system.sensors):
        for key, pair in lidar_pairs(sensor).items() if isinstance(sensor, Lidar) else ():
            sensors[i] = sensors[i] | {key: sensors[i].get(key) or pair}
    return replace(scenario, content={**scenario.content, "sensors": sensors})


def _unknowns(scenario: Scenario, named: Sequence[Named]) -> Unknowns:
    inner = {one.place: one.value for one in named if not one.is_top_level}
    stand_ins = new_names([scenario], list(inner))
    scenario = with_names(_with_lidar_defaults(scenario), stand_ins, inner)
    symbols = [stand_ins.get(one.place, str(one.place[1])) for one in named]
    system = system_with(scenario, {s: parameter(s, one.value) for s, one in zip(symbols, named)})
    effects = list(_effects(scenario, system))

    def reached(symbol: str, on_noise: bool) -> tuple[str, ...]:
        own = (one.on for one in effects if one.on_noise == on_noise and symbol in one.of)
        return tuple(dict.fromkeys(own))

    parameters = [
        Parameter(**vars(one), symbol=s, shifts=reached(s, False), spreads=reached(s, True))
        for s, one in zip(symbols, named)
    ]
    return Unknowns(parameters, scenario, system)


def _effects(scenario: Scenario, system: System) -> Iterator[_Effect]:
    yield from _of_tape(system.robot.expect, [MOTION])
    for sensor, content in zip(system.sensors, scenario.content["sensors"]):
        if isinstance(sensor, FormulaSensor):
            yield from _of_tape(sensor.expect, sensor.readings)
            if sensor.placing and not sensor.mapped.size:
                placing = frozenset(sensor.placing.parameters)
                for name in sensor.readings:  # whose noise may depend on the landmark's place too
                    yield from (_Effect(name, False, placing), _Effect(name, True, placing))
        else:
            noises = [content["noise"], content["floor"]]
            yield _Effect("scan", False, parameters_named_in(scenario, content["at"]))
            yield _Effect("scan", True, parameters_named_in(scenario, noises))


def _of_tape(expect: Tape, names: Sequence[str]) -> Iterator[_Effect]:
    """For a tape that gives a mean and its Jacobian in the noises. `names` share its rows."""
    for output in (0, 1):
        entries = expect.parameters_behind(output)
        count = len(entries) // len(names)
        for i, name in enumerate(names):
            own = entries[i * count : (i + 1) * count]
            yield _Effect(name, bool(output), frozenset[str]().union(*own))
