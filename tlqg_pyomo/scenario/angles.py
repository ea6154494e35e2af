"""Which numbers of a scenario are angles, and which of those look like degrees."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.text import parse_number
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.system import Robot, System

FULL_TURN = 2 * math.pi + 0.02  # with room for 6.3
WIDEST_SPREAD = FULL_TURN / 2  # already says that nothing is known of an angle
_NOISIEST = 1.0  # radians; no compass, camera or steering is this bad, but many are a degree off
_FASTEST = 6 * math.pi  # radians a second, which only racing drones come near
NO_LIMIT = 1000  # from here on, a limit or a spread stands for infinity in any unit
_NOISES = ("bearing_noise", "steer_noise", "turn_noise")  # the angular ones of bundled models


class Largest(NamedTuple):
    """By position: the largest sensible size of each state or control that is angular."""

    states: dict[int, float]
    controls: dict[int, float]


_LARGEST: WeakKeyDictionary[System, Largest] = WeakKeyDictionary()


def angular(robot: Robot) -> set[str]:
    """The states and controls that may be given in degrees: all but the position."""
    others = (name for i, name in enumerate(robot.own_states) if i not in robot.position)
    return {*others, *(robot.states[i] for i in robot.angles), *robot.controls}


def doubt(entry: Entry, value: float, most: float = FULL_TURN) -> Iterator[str]:
    """A warning if `value`, from an entry that names no unit, is too large for radians."""
    if abs(value) >= most and not entry.has_unit and not re.search(r"\bpi\b", str(entry.value)):
        yield entry.located(
            f"{value:g} is read as radians, which makes {math.degrees(value):.0f} degrees. Is it "
            f"in degrees? Then write '{value:g} deg'; if not, write '{value:g} rad'"
        )


def doubts(scenario: Scenario) -> Iterator[str]:
    """A warning for each angle of the start, a push or a noise that only makes sense in degrees."""
    robot, top, most = scenario.robot, scenario.source, largest(scenario)
    yield from pose_doubts(top["start"].get("mean"), robot, most)
    typed = list(_given(top["start"].get("control"), robot.controls, most.controls))
    pushes = top["truth"].get("push")
    for push in [pushes] if isinstance(pushes.value, dict) else pushes.items():
        typed += _given(push.get("by"), robot.own_states, most.states)
    for entry, value, size in typed:
        yield from doubt(entry, value, size)
    yield from _spreads(scenario)
    yield from _noises(scenario)


def pose_doubts(pose: Entry, robot: Robot, most: Largest) -> Iterator[str]:
    for entry, value, size in _given(pose, robot.own_states, most.states):
        if not _may_be_from_a_plan(value):
            yield from doubt(entry, value, size)


def _given(
    vector: Entry, names: Sequence[str], most: dict[int, float]
) -> list[tuple[Entry, float, float]]:
    """Each angular entry of a state or a control, with its value and its largest sensible size."""
    entries = vector.some(names) if vector.value else {}
    return [(entry, entry.number(angle=True), most[i]) for i, entry in entries.items() if i in most]


def _may_be_from_a_plan(angle: float) -> bool:
    """Whether an angle over a full turn looks like a state that a plan reached, and not degrees.

    A plan's heading is never wrapped. Its value has many digits, or has been rounded to a few and
    lies in the second turn, while typed degrees are whole or have a decimal or two.
    """
    rounded = round(angle, 2 if abs(angle) > 2 * FULL_TURN else 0)
    return not math.isclose(angle, rounded, rel_tol=1e-12)


def probes(scenario: Scenario) -> tuple[Array, Array]:
    """Two states near the start and two controls, with no special values, to try formulas at."""
    rng, robot = np.random.default_rng(0), scenario.robot
    x = scenario.mean + rng.uniform(0.1, 0.5, (2, len(robot.states)))
    return x, rng.uniform(0.1, 0.5, (2, len(robot.controls)))


def largest(scenario: Scenario) -> Largest:
    """Angles are what f is periodic in, and rates of turn are what it adds to one, times dt."""
    if scenario.system not in _LARGEST:
        _LARGEST[scenario.system] = _largest(scenario, *(both[0] for both in probes(scenario)))
    return _LARGEST[scenario.system]


def _largest(scenario: Scenario, x: Array, u: Array) -> Largest:
    robot, dt, nx = scenario.at_start.robot, scenario.dt, len(x)
    _, A, B, _ = robot.linear(x, u)
    slopes = np.hstack([A - np.eye(nx), B])

    def change(shift: float) -> Array:
        moved = np.r_[x, u] + shift * np.eye(nx + len(u))
        return robot.expect(moved[:, :nx], moved[:, nx:])[0] - moved[:, :nx]

    with np.errstate(all="ignore"):
        periodic = np.isclose(change(2 * math.pi), change(0), 1e-9, 1e-9).all(axis=1)
        periodic &= ~np.isclose(change(1), change(0), 1e-6, 1e-6).all(axis=1)
    rates = np.isclose(np.abs(slopes[robot.angles]), dt, 1e-6, 0).any(axis=0)
    fastest = max(FULL_TURN, min(_FASTEST, FULL_TURN / dt))
    most = dict.fromkeys(np.flatnonzero(rates).tolist(), fastest)
    most |= dict.fromkeys([*robot.angles.tolist(), *np.flatnonzero(periodic).tolist()], FULL_TURN)
    return Largest(
        {i: size for i, size in most.items() if i < nx},
        {i - nx: size for i, size in most.items() if i >= nx},
    )


def _spreads(scenario: Scenario) -> Iterator[str]:
    states, start = scenario.robot.own_states, scenario.source["start"]
    std, spreads = start.get("std"), np.sqrt(scenario.covariance.diagonal().clip(0))
    for i in scenario.robot.angles:
        if isinstance(std.value, list | dict):
            if spreads[i] < NO_LIMIT:
                yield from doubt(std.some(states)[i], spreads[i], WIDEST_SPREAD)
        elif WIDEST_SPREAD < spreads[i] < NO_LIMIT:
            yield (start.get("covariance") if std.value is None else std).located(
                f"this gives {states[i]} a spread of {spreads[i]:g} radians, over half a turn. Is "
                f"it in degrees? Then list a `std` for each state, with '{spreads[i]:g} deg'"
            )


def _noises(scenario: Scenario) -> Iterator[str]:
    """The noise on angles: by parameter in a bundled model, and by its size in formulas."""
    robot, top = scenario.at_start.robot, scenario.source
    ends = np.array([scenario.mean, scenario.goal.nearest(scenario.mean)])
    G = np.linalg.norm(robot.expect(ends, probes(scenario)[1][0])[1], axis=-1)
    models = [(top["robot"], {robot.states[i]: G[:, i] for i in robot.angles})]
    for sensor, entry in zip(scenario.at_start.sensors, top["sensors"].items()):
        M = np.linalg.norm(sensor.expected(ends)[1], axis=-1)
        wrapping = np.flatnonzero(sensor.angles)
        models.append((entry, {sensor.readings[i]: M[..., i] for i in wrapping}))
    for entry, noises in models:
        if isinstance(entry.value, str):
            continue
        if entry.get("model").value is not None:
            for name in _NOISES:
                item = entry.get(name)
                yield from doubt(item, parse_number(str(item.value)) or 0, _NOISIEST)
            continue
        for name, std in noises.items():
            least = std.min()
            if least > WIDEST_SPREAD or (least >= _NOISIEST and least == std.max()):
                yield entry.located(
                    f"the noise of the angle {name!r} is {least:.3g} radians. Is it in degrees? "
                    "Then write 'deg' after its number, as in '2 deg*n'"
                )
