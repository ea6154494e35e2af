"""The `robot` and `sensors` sections, turned into a System."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tlqg_pyomo.errors import counted
from tlqg_pyomo.expressions.jacobians import robot_tapes
from tlqg_pyomo.expressions.symbols import nominal
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.sensors.formula.spec import ON_ANY, Surroundings, read_sensor, with_sight
from tlqg_pyomo.features.sensors.landmarks.found import Landmarks
from tlqg_pyomo.features.sensors.landmarks.reading import read_landmarks
from tlqg_pyomo.features.sensors.lidar.spec import is_lidar, read_lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import bundled
from tlqg_pyomo.scenario.sections.robot import SHAPES, read_robot
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.system.integration import MOST_SUBSTEPS, singularity, stable_substeps
from tlqg_pyomo.system.sensor import Sensor
from tlqg_pyomo.system.system import Robot, System


def _with_landmark_states(robot: Robot, sensors: Sequence[Sensor]) -> Robot:
    """The robot, with the coordinates of uncertain landmarks as further states that stay still."""
    names, own = list(robot.states), len(robot.states)
    for i, coordinates in enumerate(row for s in sensors if s.mapped.size for row in s.mapped):
        for axis in "xyz"[: len(coordinates)]:
            name = f"landmark{i}_{axis}"
            while name in (*names, *robot.controls):
                name += "_"
            names.append(name)
    if len(names) == own:
        return robot
    move, linear, expect = robot_tapes(
        lambda x, u, w, context: [*robot.move.when(context)(x[:own], u, w)[0], *x[own:]],
        len(names),
        len(robot.controls),
        robot.noises,
    )
    mapped = len(names) - own
    return replace(
        robot, states=tuple(names), mapped=mapped, move=move, linear=linear, expect=expect
    )


def landmark_belief(system: System, written: Sequence[Json]) -> tuple[Array, Array]:
    """The mean and the variance of each landmark coordinate that is a state."""
    uncertain = [(s, w) for s, w in zip(system.sensors, written) if s.mapped.size]
    means = [s.landmarks[:, : s.mapped.shape[1]].ravel() for s, _ in uncertain]
    variances = [np.full(s.mapped.size, w["landmark_std"] ** 2) for s, w in uncertain]
    return np.concatenate([[], *means]), np.concatenate([[], *variances])


def read_system(
    top: Fields,
    constants: Mapping[str, Term],
    folder: Path,
    changed: Mapping[str, float],
    surroundings: Surroundings,
    cautions: list[str],
) -> tuple[System, dict[str, Json]]:
    """The system, and its two sections as plain data that a stored plan can carry.

    In that data, bundled models are written out as formulas and files of landmarks as lists.
    `changed` overrides parameters, for the true system of a simulation. Warnings are added to
    `cautions`.
    """
    robot_entry, sensors_entry = top["robot"], top["sensors"]
    in_metres = surroundings.map.is_ros or any(
        map(bundled.is_named, (robot_entry, *sensors_entry.items()))
    )
    robot_entry = bundled.expand(robot_entry, "robots", SHAPES)
    robot = read_robot(robot_entry, constants, changed)
    sensors: list[Sensor] = []
    written = []
    for given in sensors_entry.items():
        if is_lidar(given):
            lidar, plain = read_lidar(given, robot, constants, changed, surroundings)
            sensors.append(lidar)
            written.append(plain)
            continue
        entry = bundled.expand(given, "sensors", ON_ANY, robot)
        optional = ["noises", "angles", "parameters", "let", "visible", *ON_ANY]
        section = entry.fields(["measure"], optional)
        if isinstance(section["landmarks"].value, str):
            found = read_landmarks(section["landmarks"], folder, in_metres, cautions)
            _write_out(found, section, robot, cautions)
        values = read_parameters(section["parameters"], constants, changed)
        if bundled.is_named(given):
            numbers = {name: nominal(value) for name, value in values.items()}
            bundled.check_sensor(given, numbers, section["landmarks"], cautions)
        if section.given("landmark_std"):
            section["landmark_std"] = replace(
                section["landmark_std"], value=section["landmark_std"].number(0)
            )
        taken = len(robot.states) + sum(sensor.mapped.size for sensor in sensors)
        trip = surroundings.trip(robot)
        sensor = read_sensor(section, robot, constants, changed, taken, trip)
        sensors.append(with_sight(sensor, section, robot, surroundings, values, cautions))
        written.append({key: item.plain() for key, item in section.items()})
    robot_written = {key.lower(): value for key, value in robot_entry.plain().items()}
    system = System(_with_landmark_states(robot, sensors), tuple(sensors), nominal(constants["dt"]))
    return system, {"robot": robot_written, "sensors": written}


def _write_out(found: Landmarks, section: Fields, robot: Robot, cautions: list[str]) -> None:
    """Put a file's landmarks in place of its name. Ids and a facing that were typed stay."""
    source, facing = section.pop("landmarks"), found.facing
    if not any(front is not None for front in facing or ()):
        facing = None
    elif not (robot.position or section.given("facing")):
        facing = None
        cautions.append(
            source.located(
                "the robot has no position, so the way that these landmarks face cannot count; "
                "name robot.position, or write `facing: false`"
            )
        )
    for key, value in {
        "landmarks": found.points,
        "landmark_ids": found.ids,
        "facing": facing,
    }.items():
        if value and not section.given(key):
            section[key] = replace(document.from_python(value, source.place), path=source.path)


def check_defined(system: System, sections: Fields, start: Array, end: Array) -> None:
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

    undefined = "its formulas or their derivatives are undefined near the start and goal; "
    undefined += "check for division by zero, and sqrt or log of a negative number"
    if not defined(system.robot.linear(x, u)).any():
        sections["robot"].fail(undefined)
    for sensor, entry in zip(system.sensors, sections["sensors"].items()):
        z, H, M = sensor.linearised(x)
        if not (usable := defined([z, H, M])).any():
            entry.fail(undefined)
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


def _check_regular(robot: Robot, entry: Entry, x: Array, u: Array) -> None:
    """Refuse a place at which a formula of the robot is singular, since no shorter step helps."""
    names = robot.own_states
    if found := singularity(robot, x[: len(names)], u):
        section = bundled.expand(entry, "robots", SHAPES).mapping()
        section = {key.lower(): item for key, item in section.items()}
        lets = section["let"].mapping().values() if "let" in section else ()
        rates = section["rates"].named(names)
        place = ", ".join(f"{names[i]} = {x[i]:.3g}" for i in found.states)
        [*lets, *(rates[i] for i in range(len(names)))][found.formula].fail(
            f"this formula is singular at {place}: its slope grows without bound there, so no "
            "step of `rates` is stable. Start away from there and keep away with `limits`, or give "
            "the formula a floor, as in sqrt(v**2 + 0.01) for v"
        )


def check_stable(
    system: System, entry: Entry, states: Array, controls: Array, times: Array
) -> None:
    """Refuse a continuous robot whose integration would blow up at these states."""
    robot = system.when(times).robot
    if robot.stiffness is None:
        return
    jacobians = robot.stiffness(states[:, : len(robot.own_states)], controls)[0]
    if (needed := stable_substeps(jacobians, system.dt, robot.substeps)) > robot.substeps:
        remedy = f"set robot.substeps to {needed} or more, or shorten dt"
        if needed > MOST_SUBSTEPS:
            t = int(np.abs(np.nan_to_num(jacobians, posinf=0, neginf=0)).max(axis=(1, 2)).argmax())
            u = controls[t] if controls.ndim > 1 else controls
            _check_regular(system.when(times[t]).robot, entry, states[t], u)
            remedy = (
                f"even {MOST_SUBSTEPS} substeps are too few, so shorten dt, or drop the fast states"
            )
        entry.fail(
            f"the integration of `rates` is unstable at dt = {system.dt:g} with "
            f"{counted(robot.substeps, 'substep')}; {remedy}"
        )
