"""The key `limits`: bounds on the controls, on their rates and on the states."""

import math
from collections.abc import Sequence

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.scenario import angles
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


def _range(entry: Entry, meaning: str, angle: bool) -> list[float]:
    """A low and a high end. Null stands for no limit."""
    ends = zip(entry.items(2, meaning), (-math.inf, math.inf))
    return [free if end.value in (None, free) else end.number(angle=angle) for end, free in ends]


def _rates(entry: Entry) -> list[float]:
    """The most that a control may fall (below 0) and rise in a second."""
    if isinstance(entry.value, list):
        fall, rise = _range(entry, "fall, rise", angle=True)
    else:
        rise = math.inf if entry.value in (None, math.inf) else entry.number(angle=True)
        fall = -rise
    if not fall < 0 < rise:
        entry.fail(
            f"found {entry.plain()}; give a number more than 0 for both directions, or write "
            "[fall, rise] with fall below 0 and rise above 0, as in [-2.5, 0.5]"
        )
    return [fall, rise]


def _box(section: Entry, names: Sequence[str], robot: Robot) -> Array:
    box = _FREE.repeat(len(names), axis=1)
    for i, entry in section.named(names).items():
        box[:, i] = _range(entry, "low, high", angle=names[i] in angles.angular(robot))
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


def typed_angles(scenario: Scenario, sizes: angles.Sizes) -> angles.Typed:
    limits, robot = scenario.source["limits"], scenario.robot
    yield from angles.by_name(limits.get("states"), robot.states, sizes)
    yield from angles.by_name(limits.get("controls"), robot.controls, sizes)
    steering = angles.of_angles(sizes, angles.FASTEST)
    yield from angles.by_name(limits.get("control_rates"), robot.controls, steering)
