"""The `robot` and `sensors` sections as a System, and the checks that need the whole of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo.expressions.jacobians import robot_tapes
from tlqg_pyomo.expressions.symbols import nominal
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.robot import in_formulas, read_robot
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.formula import NAME
from tlqg_pyomo.scenario.syntax.names import value_of
from tlqg_pyomo.system.system import Origin, Robot, System

_UNDEFINED = (
    "its formulas or their derivatives are undefined near the start and goal; "
    "check for division by zero, and sqrt or log of a negative number"
)


@dataclass(frozen=True)
class SensorContext:
    """What a sensor is read with."""

    robot: Robot
    given: Reading  # the rest of the scenario; if what is asked of it changes, this is read again
    origin: Origin

    def figure(self, entry: Entry) -> Entry:
        """An entry that may be a formula of parameters, with its value in place of that."""
        if not isinstance(entry.value, str) or entry.has_unit:
            return entry
        self.origin.tabulated.update(dict.fromkeys(NAME.findall(entry.value), entry.path))
        return replace(entry, value=nominal(value_of(entry, self.given.constants)))

    def seen(self) -> World:
        """The obstacles that a sensor can see."""
        return (self.given.world or World((), None)).seen


def read_system(given: Reading) -> System:
    """The robot, and the sensors that the features read for it."""
    section = in_formulas(given["robot"])
    robot, origin = read_robot(section, given.constants, given.changed), Origin()
    given.write("robot", {key.lower(): value for key, value in section.plain().items()})
    context = SensorContext(robot, given, origin)
    sensors = [sensor for read in given.hooks("read_sensors") for sensor in read(context)]
    robot = _with_landmark_states(robot, [row for s in sensors for row in s.mapped if len(row)])
    return System(robot, tuple(sensors), nominal(given.constants["dt"]), origin=origin)


def _with_landmark_states(robot: Robot, landmarks: Sequence[Array]) -> Robot:
    """The robot, with the coordinates of uncertain landmarks as further states that stay still."""
    if not landmarks:
        return robot
    names, own = list(robot.states), len(robot.states)
    for i, coordinates in enumerate(landmarks):
        for axis in "xyz"[: len(coordinates)]:
            name = f"landmark{i}_{axis}"
            while name in (*names, *robot.controls):
                name += "_"
            names.append(name)

    def f(x: Array, u: Array, w: Array, context: Array) -> list[Term]:
        return [*robot.move.when(context)(x[:own], u, w)[0], *x[own:]]

    move, linear, expect = robot_tapes(f, len(names), len(robot.controls), robot.noises)
    robot = replace(robot, states=tuple(names), mapped=len(names) - own)
    return replace(robot, move=move, linear=linear, expect=expect)


def check_defined(system: System, top: Mapping[str, Entry], start: Array, end: Array) -> None:
    """Refuse formulas that are undefined everywhere, and readings that have no noise anywhere.

    They are tried at random states about the line from `start` to `end`. A formula that fails in
    some places only is accepted, since a plan may keep away from those.
    """
    rng = np.random.default_rng(0)
    spread = np.abs(end - start).max() or 1.0
    x = start + rng.uniform(size=(12, 1)) * (end - start)
    x += spread * np.logspace(-6, 0, 12)[:, None] * rng.normal(size=x.shape)
    u = np.logspace(-3, 1, 12)[:, None] * rng.normal(size=(12, len(system.robot.controls)))
    x, u = np.vstack([x, x]), np.vstack([np.abs(u), u])
    system = system.when(system.times(len(x) - 1))

    def defined(arrays: Sequence[Array]) -> Array:
        return np.all([np.isfinite(a).reshape(len(x), -1).all(axis=1) for a in arrays], axis=0)

    if not defined(system.robot.linear(x, u)).any():
        top["robot"].fail(_UNDEFINED)
    for sensor, entry in zip(system.sensors, top["sensors"].items()):
        z, H, M = sensor.linearised(x)
        if not (usable := defined([z, H, M])).any():
            entry.fail(_UNDEFINED)
        size = np.abs(M[usable]).max(axis=-1, keepdims=True, initial=0)
        silent = [n for i, n in enumerate(sensor.readings) if not size[:, :, i].any(axis=0).all()]
        if silent:
            entry.fail(
                f"the reading {silent[0]!r} has no noise; list a name under `noises` "
                "and add it to the formula, not squared, as in '... + 0.01*n'"
            )
        rank = np.linalg.matrix_rank(M[usable] / np.where(size > 0, size, 1), tol=1e-10)
        if (rank.max(axis=0) < len(sensor.readings)).any():
            entry.fail("a mix of its readings has no noise; give each reading a noise of its own")
