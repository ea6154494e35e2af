"""Which numbers of a scenario are angles, and which of those look like degrees."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.text import parse_number
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.system import Robot

FULL_TURN = 2 * math.pi + 0.02  # with room for 6.3
_WIDEST_SPREAD = FULL_TURN / 2  # already says that nothing is known of an angle
_NOISIEST = 1.0  # radians; no compass, camera or steering is this bad, but many are a degree off
_FASTEST = 6 * math.pi  # radians a second, which only racing drones come near
_NO_LIMIT = 1000  # from here on, a limit or a spread stands for infinity in any unit
_NOISES = ("bearing_noise", "steer_noise", "turn_noise")  # the angular ones of bundled models


class _Most(NamedTuple):
    """By position: the largest sensible size of each state or control that is angular."""

    states: dict[int, float]
    controls: dict[int, float]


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
    """A warning for each angle, spread and limit that only makes sense in degrees."""
    robot, top = scenario.robot, scenario.source
    rng = np.random.default_rng(0)
    x = scenario.mean + rng.uniform(0.1, 0.5, (2, len(robot.states)))
    u = rng.uniform(0.1, 0.5, (2, len(robot.controls)))
    most = _most(scenario, x[0], u[0])
    for pose in (_part(top["start"], "mean"), _part(top["goal"], "state")):
        for entry, value, largest in _given(pose, robot.own_states, most.states):
            yield from () if _may_be_from_a_plan(value) else doubt(entry, value, largest)
    typed = list(_given(_part(top["start"], "control"), robot.controls, most.controls))
    pushes = _part(top["truth"], "push")
    for push in [pushes] if isinstance(pushes.value, dict) else pushes.items():
        typed += _given(_part(push, "by"), robot.own_states, most.states)
    for entry, value, largest in typed:
        yield from doubt(entry, value, largest)
    for sensor in top["sensors"].items():
        facing = None if isinstance(sensor.value, str) else _part(sensor, "facing")
        for entry in facing.items() if facing and not facing.is_off else ():
            if isinstance(entry.value, int | float):
                yield from doubt(entry, entry.value)
    yield from _spreads(scenario)
    for key, names in (("states", robot.states), ("controls", robot.controls)):
        for i, entry in _part(top["limits"], key).named(names).items():
            ends = [(e, e.number(angle=True)) for e in entry.items() if _is_finite(e)]
            largest = getattr(most, key).get(i, math.inf)
            found = [w for e, end in ends if abs(end) < _NO_LIMIT for w in doubt(e, end, largest)]
            yield from found[-1:]
    yield from _bounds(scenario, most, x, u)
    yield from _noises(scenario, u[0])


def _given(
    vector: Entry, names: Sequence[str], most: dict[int, float]
) -> Iterator[tuple[Entry, float, float]]:
    """Each angular entry of a state or a control, with its value and its largest sensible size."""
    for i, entry in vector.some(names).items() if vector.value else ():
        if i in most:
            yield entry, entry.number(angle=True), most[i]


def _may_be_from_a_plan(angle: float) -> bool:
    """Whether an angle over a full turn looks like a state that a plan reached, and not degrees.

    A plan's heading is never wrapped. Its value has many digits, or has been rounded to a few and
    lies in the second turn, while typed degrees are whole or have a decimal or two.
    """
    rounded = round(angle, 2 if abs(angle) > 2 * FULL_TURN else 0)
    return not math.isclose(angle, rounded, rel_tol=1e-12)


def _part(section: Entry, key: str) -> Entry:
    found = (entry for name, entry in section.mapping().items() if name.strip().lower() == key)
    return next(found, Entry(None, section.place))


def _is_finite(end: Entry) -> bool:
    return end.value not in (None, math.inf, -math.inf)


def _most(scenario: Scenario, x: Array, u: Array) -> _Most:
    """Angles are what f is periodic in, and rates of turn are what it adds to one, times dt."""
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
    return _Most(
        {i: size for i, size in most.items() if i < nx},
        {i - nx: size for i, size in most.items() if i >= nx},
    )


def _spreads(scenario: Scenario) -> Iterator[str]:
    states, start = scenario.robot.own_states, scenario.source["start"]
    std, spreads = _part(start, "std"), np.sqrt(scenario.covariance.diagonal().clip(0))
    for i in scenario.robot.angles:
        if isinstance(std.value, list | dict):
            if spreads[i] < _NO_LIMIT:
                yield from doubt(std.some(states)[i], spreads[i], _WIDEST_SPREAD)
        elif _WIDEST_SPREAD < spreads[i] < _NO_LIMIT:
            yield (_part(start, "covariance") if std.value is None else std).located(
                f"this gives {states[i]} a spread of {spreads[i]:g} radians, over half a turn. Is "
                f"it in degrees? Then list a `std` for each state, with '{spreads[i]:g} deg'"
            )


def _bounds(scenario: Scenario, most: _Most, x: Array, u: Array) -> Iterator[str]:
    """Constraints that compare an angle, a rate of turn or an angle's `std` with a number."""
    variances = np.random.default_rng(1).uniform(size=x.shape)
    P = variances[:, None] * np.eye(x.shape[1])
    terms = [(x[:, i], size) for i, size in most.states.items()]
    terms += [(u[:, i], size) for i, size in most.controls.items()]
    terms += [(np.sqrt(variances[:, i]), _WIDEST_SPREAD) for i in scenario.robot.angles]
    entries = scenario.source["constraints"].mapping()
    for rule in scenario.constraints:
        entry = Entry(rule.text, entries[rule.name].place, entries[rule.name].path)
        sides = rule.sides.when(np.zeros(2))(x, u, P[:, *rule.entries.T])[0].T
        for side, bound in (sides, sides[::-1]):
            for values, size in terms:
                if bound[0] == bound[1] and np.array_equal(np.abs(side), np.abs(values)):
                    yield from doubt(entry, bound[0], size) if abs(bound[0]) < _NO_LIMIT else ()


def _noises(scenario: Scenario, u: Array) -> Iterator[str]:
    """The noise on angles: by parameter in a bundled model, and by its size in formulas."""
    robot, top = scenario.at_start.robot, scenario.source
    ends = np.array([scenario.mean, scenario.goal.nearest(scenario.mean)])
    G = np.linalg.norm(robot.expect(ends, u)[1], axis=-1)
    models = [(top["robot"], {robot.states[i]: G[:, i] for i in robot.angles})]
    for sensor, entry in zip(scenario.at_start.sensors, top["sensors"].items()):
        M = np.linalg.norm(sensor.expected(ends)[1], axis=-1)
        wrapping = np.flatnonzero(sensor.angles)
        models.append((entry, {sensor.readings[i]: M[..., i] for i in wrapping}))
    for entry, noises in models:
        if isinstance(entry.value, str):
            continue
        if _part(entry, "model").value is not None:
            for name in _NOISES:
                item = _part(entry, name)
                yield from doubt(item, parse_number(str(item.value)) or 0, _NOISIEST)
            continue
        for name, std in noises.items():
            least = std.min()
            if least > _WIDEST_SPREAD or (least >= _NOISIEST and least == std.max()):
                yield entry.located(
                    f"the noise of the angle {name!r} is {least:.3g} radians. Is it in degrees? "
                    "Then write 'deg' after its number, as in '2 deg*n'"
                )
