"""The key `stops`: places to pass in order on the way to the goal, each written like it."""

from dataclasses import replace

from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import angles
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.task import read_place
from tlqg_pyomo.scenario.types import Place, Scenario

_MOST_STOP_STEPS = 100_000  # stops times steps


def _read_stops(given: Reading) -> tuple[Place, ...]:
    return tuple(
        replace(read_place(item, given), name=f"stop_{number}", key="stops", number=number)
        for number, item in enumerate(given["stops"].items(), 1)
    )


KEYS = ("stops",)
PARTS = {"declared_via": _read_stops}


def check(scenario: Scenario) -> None:
    if (count := len(scenario.declared_via)) * scenario.horizon > _MOST_STOP_STEPS:
        scenario.source["stops"].fail(
            f"{count:,} stops, each with {scenario.horizon:,} steps to choose from, make too large "
            "a model; plan a few at a time, and give the Controller the next ones with `update`"
        )


def switches(scenario: Scenario) -> dict[str, Json]:
    stops = scenario.source["stops"].plain() or []
    found = {"stops": stops}
    for number, stop in enumerate(stops, 1):
        found |= dict.fromkeys((f"stop_{number}", f"stop_{number}_probability"), stop)
    return found


def typed_angles(scenario: Scenario, sizes: angles.Sizes) -> angles.Typed:
    entries = scenario.source["stops"].items()
    for stop in scenario.declared_via:
        yield from angles.in_place(entries[stop.number - 1], stop, scenario.robot, sizes)
