"""Top-level parameters that stand in for the numbers in which like robots and sensors differ.

A parametric model has variables only for top-level parameters. So two scenarios that differ in a
sensor's own noise, or in a landmark, would each need a model. With stand-ins, one serves both.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import getitem

from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.types import Scenario

_Keys = tuple[str | int, ...]  # the keys that lead to a number in a scenario's `content`
_MOST = 12  # stand-ins; with more, a model is slower than one that has the numbers built in


def with_stand_ins(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """The same problems, with a new parameter for each such number that is not the same in all."""
    numbers = [dict(_numbers(scenario)) for scenario in scenarios]
    shared = [place for place in numbers[0] if all(place in others for others in numbers)]
    places = [place for place in shared if len({others[place] for others in numbers}) > 1]
    if not 0 < len(places) <= _MOST:
        return list(scenarios)
    prefix = "swept"
    while any(prefix in str(scenario.content) for scenario in scenarios):
        prefix += "_"
    names = {place: f"{prefix}{i}" for i, place in enumerate(places)}
    return [_with_names(scenario, names) for scenario in scenarios]


def _numbers(scenario: Scenario) -> Iterator[tuple[_Keys, float]]:
    """The plain numbers among the robot's and the sensors' own parameters and landmarks."""

    def within(place: _Keys, value: Json) -> Iterator[tuple[_Keys, float]]:
        if isinstance(value, dict | list):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from within((*place, key), item)
        elif isinstance(value, int | float):
            yield place, value

    yield from within(("robot", "parameters"), scenario.content["robot"].get("parameters"))
    for i, sensor in enumerate(scenario.content["sensors"]):
        for key in ("parameters", "landmarks"):
            yield from within(("sensors", i, key), sensor.get(key))


def _with_names(scenario: Scenario, names: Mapping[_Keys, str]) -> Scenario:
    """`scenario` with a new top-level parameter for the number at each place.

    Its tapes stay, since they hold the same values.
    """
    written: Json = {key: copy.deepcopy(scenario.written[key]) for key in ("robot", "sensors")}
    values = {}
    for (*path, last), name in names.items():
        holder = reduce(getitem, path, written)
        values[name], holder[last] = float(holder[last]), name
    return scenario.restated(
        {f"parameters.{name}": value for name, value in values.items()},
        parameters={**scenario.parameters, **values},
        written={**scenario.written, **written},
    )
