"""Which numbers of a scenario are angles, and which of those only make sense in degrees.

A feature's `spec` module may define `typed_angles(scenario, sizes)`. It gives each entry of its
own that holds an angle, or a list of them, with the size from which radians make no sense there.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import FLOATS, Array
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.formula import NAME
from tlqg_pyomo.scenario.syntax.units import ANGLE
from tlqg_pyomo.scenario.types import Place, Scenario
from tlqg_pyomo.system.system import Robot

Sizes = Mapping[str, float]  # by the name of an angular state or control: its largest sensible size
Typed = Iterator[tuple[Entry, float]]

FULL_TURN = 2 * math.pi + 0.02  # with room for 6.3
WIDEST_SPREAD = FULL_TURN / 2  # already says that nothing is known of an angle
_NOISIEST = 1.0  # radians; no compass, camera or steering is this bad, but many are a degree off
FASTEST = 6 * math.pi  # radians a second, which only racing drones come near
_NO_LIMIT = 1000  # from here on, a number stands for infinity in any unit
_TURNED = re.compile(r"\b(?:sin|cos|tan) *\(([^()]*)\)")
_TERM = re.compile(r"(?:^|(?<![0-9.]e)[-+]) *([\w.]+) *(?=[-+]|$)")  # a bare one, of a sum
# The angular keys of the section of a robot or a sensor.
_MODEL_KEYS = dict.fromkeys(("bearing_noise", "steer_noise", "turn_noise"), _NOISIEST)
_MODEL_KEYS |= dict.fromkeys(("facing", "field_of_view", "angle_min", "angle_max"), FULL_TURN)


def angular(robot: Robot) -> set[str]:
    """The states and controls that may be given in degrees: all but the position."""
    others = (name for i, name in enumerate(robot.own_states) if i not in robot.position)
    return {*others, *(robot.states[i] for i in robot.angles), *robot.controls}


class Slip(str):
    """A caution that refuses a scenario when it is opened, but not the one in a stored plan."""


def doubt(entry: Entry, value: float, most: float = FULL_TURN) -> Iterator[Slip]:
    """The caution for an angle that names no unit, and only makes sense in degrees."""
    if most <= abs(value) < _NO_LIMIT and not entry.has_unit:
        found = f"{value:g} radians would be {math.degrees(value):.0f} degrees. Is it in degrees?"
        yield Slip(entry.located(f"{found} Then write '{value:g} deg'; if not, '{value:g} rad'"))


def slips(scenario: Scenario) -> Iterator[str]:
    """Those of a whole scenario."""
    sizes = _sizes(scenario)
    for typed in (_typed_angles, *scenario.hooks("spec", "typed_angles")):
        for entry, most in typed(scenario, sizes):
            for item in _values(entry, scenario.source):
                with suppress(ScenarioError):  # it is a word, or no formula of parameters
                    value = item.formula().value({"pi": math.pi, **scenario.parameters}, FLOATS)
                    if not _names_a_unit(item, scenario):
                        yield from doubt(item, value, most)
    yield from _wide_spreads(scenario, sizes)
    yield from (caution for caution in scenario.cautions if isinstance(caution, Slip))


def _values(entry: Entry, top: Fields) -> Iterator[Entry]:
    """An entry or its items. One that is a parameter also has that one's range and true value."""
    for item in entry.items() if isinstance(entry.value, list) else [entry] if entry.given else []:
        yield item
        for others in (top["design"].mapping(), top["truth"].get("parameters").mapping()):
            if other := others.get(str(item.value).strip("- ")):
                yield from _values(other, top)


def _names_a_unit(entry: Entry, scenario: Scenario) -> bool:
    """Whether it has `deg`, `rad` or `pi`, itself or in a top-level parameter that it reads."""
    text = str(entry.plain())
    for name, definition in reversed(scenario.source["parameters"].mapping().items()):
        if name in NAME.findall(text):
            text += f", {definition.value}"
    return bool(ANGLE.search(text)) or "pi" in NAME.findall(text)


def by_name(vector: Entry, names: Sequence[str], sizes: Sizes) -> Typed:
    """The angular entries of a list over these states or controls, or of a mapping over some."""
    entries = vector.some(names) if isinstance(vector.value, list | dict) and vector.value else {}
    return ((entry, sizes[names[i]]) for i, entry in entries.items() if names[i] in sizes)


def of_angles(sizes: Sizes, most: float = WIDEST_SPREAD) -> Sizes:
    """Another size for the angles, without the rates of turn. By default, that of a spread."""
    return {name: most for name, size in sizes.items() if size == FULL_TURN}


def in_place(entry: Entry, place: Place, robot: Robot, sizes: Sizes) -> Typed:
    """The angles of a goal or a stop. Its radius is one if its ball has nothing but angles."""
    yield from _in_pose(entry.get("state"), robot, sizes)
    yield from by_name(entry.get("within"), robot.own_states, of_angles(sizes))
    if {robot.states[i] for i in place.index[place.in_ball]} <= of_angles(sizes).keys():
        yield entry.get("radius"), WIDEST_SPREAD * math.sqrt(len(place.index))


def _in_pose(pose: Entry, robot: Robot, sizes: Sizes) -> Typed:
    typed = by_name(pose, robot.own_states, sizes)
    return ((entry, most) for entry, most in typed if not _is_computed(entry.number(angle=True)))


def _is_computed(number: float) -> bool:
    """Whether a large angle or variance looks like one that a plan or a filter has reached.

    A plan's heading is never wrapped. Its value has many digits, or has been rounded to a few and
    lies in the second turn, while typed degrees are whole or have a decimal or two.
    """
    rounded = round(number, 2 if abs(number) > 2 * FULL_TURN else 0)
    return not math.isclose(number, rounded, rel_tol=1e-12)


def _typed_angles(scenario: Scenario, sizes: Sizes) -> Typed:
    """Those of the start, the pushes, the robot and the sensors."""
    robot, top = scenario.robot, scenario.source
    yield from _in_pose(top["start"].get("mean"), robot, sizes)
    yield from by_name(top["start"].get("std"), robot.own_states, of_angles(sizes))
    yield from by_name(top["start"].get("control"), robot.controls, sizes)
    pushes = top["truth"].get("push")
    for push in [pushes] if isinstance(pushes.value, dict) else pushes.items():
        yield from by_name(push.get("by"), robot.own_states, sizes)
    true = top["truth"].get("parameters").mapping()
    yield from ((true[key], most) for key, most in _MODEL_KEYS.items() if key in true)
    for section in (top["robot"], *top["sensors"].items()):
        if isinstance(section.value, dict):
            yield from ((section.get(key), most) for key, most in _MODEL_KEYS.items())
            yield from _offsets(section, scenario, sizes)
    yield from _noises(scenario)


def _offsets(section: Entry, scenario: Scenario, sizes: Sizes) -> Typed:
    """The constants that a model's formulas add to angles, as in `cos(theta + mount)`."""
    own, wrapped = section.get("parameters").mapping(), section.get("angles").plain() or ()
    angles = {*sizes, *own, *scenario.parameters}
    for key in ("let", "next", "rates", "measure"):
        for name, entry in section.get(key).mapping().items():
            text = str(entry.value)
            sums = [one for one in _TURNED.findall(text) if {*NAME.findall(one)} <= angles]
            if name in wrapped and key == "measure":
                sums.append(re.sub(r"\(.*\)", "()", text))
            for term in (term for one in sums for term in _TERM.findall(one)):
                yield own.get(term, replace(entry, value=term)), FULL_TURN


def _noises(scenario: Scenario) -> Typed:
    """The noises that formulas put on angles, where they are the same at the start and the goal."""
    system, top = scenario.at_start, scenario.source
    x, u = _probe(scenario)
    ends = np.array([x, scenario.goal.nearest(x)])
    models = [(top["robot"], system.robot.expect(ends, u)[1][:, system.robot.angles])]
    for sensor, entry in zip(system.sensors, top["sensors"].items()):
        models.append((entry, sensor.expected(ends)[1][..., np.flatnonzero(sensor.angles), :]))
    for entry, factors in models:
        first, last = np.linalg.norm(factors, axis=-1)
        is_own = isinstance(entry.value, dict) and entry.get("noises").given
        if is_own and not _names_a_unit(entry, scenario):
            yield replace(entry.get("noises"), value=first[first == last].max(initial=0)), _NOISIEST


def _wide_spreads(scenario: Scenario, sizes: Sizes) -> Iterator[str]:
    """Those from a `covariance`, or from one `std` for all states, which take no unit."""
    start = scenario.source["start"]
    entry = start.get("std" if start.get("std").given else "covariance")
    if isinstance(start.get("std").value, list | dict):
        return
    for name, variance in zip(scenario.robot.own_states, scenario.covariance.diagonal().tolist()):
        is_wide = of_angles(sizes).get(name, math.inf) ** 2 < variance < _NO_LIMIT**2
        if is_wide and not _is_computed(variance):
            yield entry.located(
                f"this gives {name} a spread of {variance**0.5:g} radians, "
                "over half a turn. Is it in degrees? Then list a `std` for each state, with "
                f"'{variance**0.5:g} deg'. A spread of 3 radians says that it is unknown"
            )


def _probe(scenario: Scenario) -> tuple[Array, Array]:
    """A state near the start and a control, with no special values, to try formulas at."""
    rng, robot = np.random.default_rng(0), scenario.robot
    x, u = (rng.uniform(0.1, 0.5, len(names)) for names in (robot.states, robot.controls))
    return scenario.mean + x, u


def _sizes(scenario: Scenario) -> Sizes:
    """Angles are what f or a sensor is periodic in, and rates of turn are what f adds to one."""
    system, dt, (x, u) = scenario.at_start, scenario.dt, _probe(scenario)
    robot, nx = system.robot, len(x)
    names = np.array([*robot.states, *robot.controls])

    def outputs(shift: float) -> list[Array]:
        """Of f and of each sensor, with a row for each name that is shifted."""
        states, controls = np.split(np.r_[x, u] + shift * np.eye(len(names)), [nx], axis=1)
        readings = (sensor.expected(states)[0].reshape(len(names), -1) for sensor in system.sensors)
        return [robot.expect(states, controls)[0] - states, *readings]

    turns = np.isin(range(len(names)), robot.angles)
    with np.errstate(all="ignore"):
        for here, near, round_ in zip(*map(outputs, (0, 1, 2 * math.pi))):
            returns = np.isclose(round_, here, 1e-9, 1e-9).all(axis=1)
            turns |= returns & ~np.isclose(near, here, 1e-6, 1e-6).all(axis=1)
    turns &= np.isin(names, list(angular(robot)))
    _, A, B, _ = robot.linear(x, u)
    slopes = np.c_[A - np.eye(nx), B] / dt
    if robot.stiffness:  # integration blurs the slopes in the states, and this has them exactly
        own = len(robot.own_states)
        slopes[:own, :own] = robot.stiffness(x[:own], u)[0]
    rates = np.isclose(np.abs(slopes[turns[:nx]]), 1, 1e-6, 0).any(axis=0)
    sizes = dict.fromkeys(names[rates], max(FULL_TURN, min(FASTEST, FULL_TURN / dt)))
    sizes |= dict.fromkeys(names[turns], FULL_TURN)
    return {name: sizes[name] for name in sizes.keys() & angular(robot)}
