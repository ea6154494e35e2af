"""Top-level parameters that stand in for the numbers in which like robots and sensors differ.

A parametric model has variables only for top-level parameters. So two scenarios that differ in a
sensor's own noise, or in a landmark, would each need a model. With stand-ins, one serves both.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence

from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.types import Scenario

Place = tuple[str | int, ...]  # the keys that lead to a number in a scenario's `content`
_MOST = 12  # stand-ins; with more, a model is slower than one that has the numbers built in


def with_stand_ins(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """The same problems, with a new parameter for each such number that is not the same in all."""
    numbers = [dict(_numbers(scenario)) for scenario in scenarios]
    places = [
        place
        for place, value in numbers[0].items()
        if all(place in others for others in numbers)
        and any(others[place] != value for others in numbers)
    ]
    if not 0 < len(places) <= _MOST:
        return list(scenarios)
    names = new_names(scenarios, places)
    return [
        with_names(scenario, names, {place: own[place] for place in places})
        for scenario, own in zip(scenarios, numbers)
    ]


def new_names(scenarios: Sequence[Scenario], places: Sequence[Place]) -> dict[Place, str]:
    """For each place, a name that none of the scenarios uses."""
    prefix = "swept"
    while any(prefix in str(scenario.content) for scenario in scenarios):
        prefix += "_"
    return {place: f"{prefix}{i}" for i, place in enumerate(places)}


def _numbers(scenario: Scenario) -> Iterator[tuple[Place, float]]:
    """The plain numbers among the robot's and the sensors' own parameters and landmarks."""

    def within(place: Place, value: Json) -> Iterator[tuple[Place, float]]:
        if isinstance(value, dict | list):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from within((*place, key), item)
        elif isinstance(value, int | float):
            yield place, value

    yield from within(("robot", "parameters"), scenario.content["robot"].get("parameters"))
    for i, sensor in enumerate(scenario.content["sensors"]):
        for key in ("parameters", "landmarks"):
            yield from within(("sensors", i, key), sensor.get(key))


def with_names(
    scenario: Scenario, names: Mapping[Place, str], numbers: Mapping[Place, float]
) -> Scenario:
    """`scenario` with a new top-level parameter for the number at each place.

    Its tapes stay, since they hold the same values.
    """
    written = {key: copy.deepcopy(scenario.written[key]) for key in ("robot", "sensors")}
    values = {name: float(numbers[place]) for place, name in names.items()}
    for (*path, last), name in names.items():
        holder: Json = written
        for key in path:
            holder = holder[key]
        holder[last] = name
    return scenario.restated(
        {f"parameters.{name}": value for name, value in values.items()},
        parameters={**scenario.parameters, **values},
        written={**scenario.written, **written},
    )
