"""The key `limits`: bounds on the controls, on their rates and on the states."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.scenario import angles
from tlqg_pyomo.scenario.angles import NO_LIMIT
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Limits, Scenario
from tlqg_pyomo.system.system import Robot

_FREE = np.array([[-math.inf], [math.inf]])
# Each key within `limits`, and the name of its requirement.
_NAMES = {
    "control_norm": "control_norm",
    "controls": "control_limits",
    "states": "state_limits",
    "control_rates": "control_rates",
}


def _read_limits(given: Reading) -> Limits:
    section, robot = given["limits"].fields([], list(_NAMES)), given.robot
    norm = section["control_norm"]
    radius = math.inf if norm.value in (None, math.inf) else norm.positive()
    controls = _box(section["controls"], robot.controls, robot)
    states = _box(section["states"], robot.states, robot)
    changes = _FREE.repeat(len(robot.controls), axis=1)
    for i, item in section["control_rates"].named(robot.controls).items():
        changes[:, i] = given.dt * np.array(_rates(item))
    if np.linalg.norm(np.clip(0, *controls)) > radius:
        norm.fail("no control within `limits.controls` is this small; loosen one of the two")
    # JSON has no infinity, so an open end is written as null.
    given.write("limits", {key: plain(entry.plain()) for key, entry in section.items()})
    return Limits(radius, controls, states, changes)


KEYS = ("limits",)
PARTS = {"declared_limits": _read_limits}


def _rates(entry: Entry) -> tuple[float, float]:
    """The most that a control may fall (below 0) and rise in a second. Null stands for no limit."""

    def rate(end: Entry, unlimited: float) -> float:
        return unlimited if end.value in (None, unlimited) else end.number(angle=True)

    if not isinstance(entry.value, list):
        if (most := rate(entry, math.inf)) <= 0:
            entry.fail(
                f"must be more than 0, found {most:g}; one number holds in both directions, so "
                "write [fall, rise] for a limit on each"
            )
        return -most, most
    down, up = entry.items(2, "fall, rise")
    fall, rise = rate(down, -math.inf), rate(up, math.inf)
    if not fall < 0 < rise:
        entry.fail(
            f"expected [fall, rise] with fall below 0 and rise above 0, found [{fall:g}, {rise:g}];"
            " write it as in [-2.5, 0.5]"
        )
    return fall, rise


def _box(section: Entry, names: Sequence[str], robot: Robot) -> Array:
    box = _FREE.repeat(len(names), axis=1)
    for i, entry in section.named(names).items():
        for side, end in enumerate(entry.items(2, "low, high")):
            if end.value not in (None, float(box[side, i])):
                box[side, i] = end.number(angle=names[i] in angles.angular(robot))
        if box[0, i] > box[1, i]:
            entry.fail("low is above high; swap them")
    return box


def limits_in_force(scenario: Scenario) -> Limits:
    declared = scenario.declared_limits
    return Limits(
        math.inf if scenario.is_off("control_norm") else declared.control_norm,
        np.where(scenario.is_off("control_limits"), _FREE, declared.controls),
        np.where(scenario.is_off("state_limits"), _FREE, declared.states),
        np.where(scenario.is_off("control_rates"), _FREE, declared.changes),
    )


def switches(scenario: Scenario) -> dict[str, Json]:
    return {name: scenario.written["limits"].get(key) for key, name in _NAMES.items()}


def doubts(scenario: Scenario) -> Iterator[str]:
    """A warning for each range that only makes sense in degrees."""
    for key in ("states", "controls"):
        ranges = scenario.source["limits"].get(key).named(getattr(scenario.robot, key))
        most, box = getattr(angles.largest(scenario), key), getattr(scenario.declared_limits, key)
        for i in sorted(ranges.keys() & most.keys()):
            ends = [end for end in zip(ranges[i].items(), box[:, i]) if abs(end[1]) < NO_LIMIT]
            found = [doubt for end in ends for doubt in angles.doubt(*end, most[i])]
            yield from found[-1:]
