"""Reading one entry of `sensors` that is written in formulas."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from tlqg_pyomo.expressions.singularities import GUARDED, with_kinks
from tlqg_pyomo.expressions.symbols import Symbol, nominal, record, unknowns
from tlqg_pyomo.expressions.tape import Array, Tape, Term
from tlqg_pyomo.features.maps.spec import read_shape
from tlqg_pyomo.features.sensors.formula.gates import Gate, every, fading, outside
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor, sensor_tapes
from tlqg_pyomo.features.sensors.formula.sight import stand_in
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.sections import task
from tlqg_pyomo.scenario.sections.robot import MOST_STATES
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.formula import NAME
from tlqg_pyomo.scenario.syntax.names import (
    read_names,
    read_parameters,
    true_time,
    value_of,
    with_lets,
)
from tlqg_pyomo.scenario.types import Map
from tlqg_pyomo.system.system import Robot

# The keys that may be given with any sensor, also beside `model`.
ON_ANY = ("landmarks", "landmark_ids", "landmark_std", "every", "blind_in", "occluded", "facing")
_LANDMARK = ("lx", "ly", "lz")
_MOST_CORNERS = 200  # of a sensor's blind zones, each of which is written out in the model


class Surroundings(NamedTuple):
    """What reading the sensors needs to know from the scenario's other sections."""

    world: World | None
    map: Map
    ends: Callable[[Robot], Array]  # the positions of the start, of any stops and of the goal

    def trip(self, robot: Robot) -> float:
        """How far it is from the start to the goal, or to a stop that is further."""
        start, *places = self.ends(robot)
        return max(math.dist(start, place) for place in places)


def surroundings_of(top: Fields, world: World | None, found: Map) -> Surroundings:
    def ends(robot: Robot) -> Array:
        mean = task.read_start(top["start"], robot)[0]
        places = (task.read_goal(entry, robot) for entry in (*top["stops"].items(), top["goal"]))
        return np.array([mean, *(place.nearest(mean) for place in places)])[:, robot.plane]

    return Surroundings(world, found, ends)


def read_sensor(
    section: Fields,
    robot: Robot,
    constants: Mapping[str, Term],
    changed: Mapping[str, float],
    taken: int,
    trip: float,
) -> FormulaSensor:
    """The sensor of one section, as yet without any line of sight; `with_sight` adds that.

    `changed` overrides parameters, for the true system of a simulation. Uncertain landmarks become
    states, after the `taken` ones that exist so far. `trip` is the distance from the start to the
    goal, to which the edges of blind zones are fitted.
    """
    constants = read_parameters(section["parameters"], constants, changed)
    if clash := sorted(constants.keys() & set(robot.states)):
        section["parameters"].fail(f"{clash[0]!r} is already a state; choose another name")
    rows = [item.items() for item in section["landmarks"].items()]
    if section.given("landmarks") and not rows:
        section["landmarks"].fail("the list is empty; add a landmark, or remove the sensor")
    width = min(map(len, rows), default=0)
    landmarks = np.zeros((max(len(rows), 1), 3), object)
    for row, item, values in zip(landmarks, section["landmarks"].items(), rows):
        if len(values) not in (2, 3):
            item.fail(f"expected [x, y] or [x, y, z], found {len(values)} values")
        if len(values) > width:
            item.fail("has a z where others have none; give all or none, with decimal points")
        row[: len(values)] = [_coordinate(value, constants) for value in values]
    if clash := sorted(set(_LANDMARK[:width]) & set(robot.states)):
        section["landmarks"].fail(f"the state {clash[0]!r} hides the landmark's; rename the state")
    mapped = width * section.given("landmark_std")
    if section.given("landmark_std") and not rows:
        section["landmark_std"].fail("this sensor has no `landmarks`; add them, or remove this key")
    if taken + mapped * len(rows) > MOST_STATES:
        section["landmark_std"].fail(
            f"these landmarks bring the states to {taken + mapped * len(rows)}, over the limit of "
            f"{MOST_STATES}; move the best known ones to a sensor without landmark_std"
        )
    noises = read_names(section["noises"], [*constants, *robot.states, *_LANDMARK[:width]])
    formulas = section["measure"].mapping()
    if not formulas:
        section["measure"].fail("a sensor needs at least one reading; add 'name: formula'")
    angles = [item.choice("reading", formulas) for item in section["angles"].items()]

    period, dt = section.otherwise("every", 1).integer(1, 1e6), constants["dt"]
    step = nominal(dt)  # in which a context counts its time
    zones = [read_shape(item, ()) for item in section["blind_in"].items()]
    if zones and not robot.position:
        section["blind_in"].fail("the robot has no position to be in a zone; name robot.position")
    if sum(len(zone.corners) for zone in zones) > _MOST_CORNERS:
        section["blind_in"].fail(f"over {_MOST_CORNERS} corners; simplify the zones")

    def h(x: Array, landmark: Array, v: Array, context: Array) -> tuple[list[Term], list[Gate]]:
        time, maths = true_time(context[0], constants) + dt, with_kinks(GUARDED, context[1])
        known = dict(zip(_LANDMARK[:width], landmark))
        known |= dict(zip((*robot.states, *noises), (*x, *v)))
        names = with_lets(section, {"time": time, **constants, **known}, list(known), maths)
        gates = [fading(item.formula().value(names, maths)) for item in section["visible"].items()]
        gates += [every(period * step, context[0] + step, step)] if period > 1 else []
        gates += [outside(zone, x[robot.plane], trip) for zone in zones]
        return [item.formula().value(names, maths) for item in formulas.values()], gates

    return FormulaSensor(
        readings=tuple(formulas),
        angles=tuple(name in angles for name in formulas),
        has_landmarks=bool(rows),
        landmarks=np.reshape([nominal(value) for value in landmarks.flat], (-1, 3)),
        placing=_placing(landmarks, len(robot.states)),
        ids=_ids(section["landmark_ids"], len(rows)),
        mapped=taken + np.arange(len(landmarks) * mapped).reshape(len(landmarks), mapped),
        blind=tuple(zone.outline for zone in zones),
        noises=len(noises),
        own=len(robot.states),
        plane=robot.plane,
        **sensor_tapes(h, len(robot.states), len(noises), mapped),  # type: ignore[arg-type]
    )


def _coordinate(entry: Entry, constants: Mapping[str, Term]) -> Term:
    """One coordinate of a landmark: a number, or a formula of parameters."""
    is_formula = isinstance(entry.value, str) and not entry.has_unit and NAME.search(entry.value)
    return value_of(entry, constants) if is_formula else entry.number()


def _placing(landmarks: Array, states: int) -> Tape | None:
    """The sensor's `placing`, if any of the coordinates (copies, 3) is symbolic."""
    symbolic = any(isinstance(value, Symbol) for value in landmarks.flat)
    return record([unknowns(states)], [landmarks]) if symbolic else None


def _ids(entry: Entry, count: int) -> tuple[str, ...]:
    if entry.value is None:
        return ()
    ids = [
        i.text() if isinstance(i.value, str) else str(i.integer(0, 1e15))
        for i in entry.items(count, "one for each landmark")
    ]
    if len(set(ids)) < len(ids):
        entry.fail("two landmarks have the same id; make them differ")
    return tuple(ids)


def with_sight(
    sensor: FormulaSensor,
    section: Fields,
    robot: Robot,
    surroundings: Surroundings,
    constants: Mapping[str, Term],
    cautions: list[str],
) -> FormulaSensor:
    """`sensor` with a line of sight, if its landmarks have a front or walls can hide them.

    A warning about landmarks that lie inside an obstacle is added to `cautions`.
    """
    occluded, facing = section["occluded"].flag(), _facing(section["facing"], sensor)
    if not occluded and np.isnan(facing).all():
        return sensor
    if not (sensor.has_landmarks and robot.position):
        section["occluded" if occluded else "facing"].fail(
            "only landmarks can be hidden, from a robot with a position; remove this"
        )
    world = surroundings.world.seen if occluded and surroundings.world else None
    world, ends = world if world and world.shapes else None, surroundings.ends(robot)
    corners = (
        [shapely.total_bounds([s.outline for s in world.shapes]).reshape(2, 2)] if world else []
    )
    reach = 1.5 * math.hypot(*np.ptp(np.vstack([ends, sensor.landmarks[:, :2], *corners]), axis=0))
    if "max_range" in constants and "(max_range - d)" in str(section["visible"].plain()):
        reach = min(reach, 1.2 * nominal(constants["max_range"]))
    places, trip = sensor.landmarks[:, :2], surroundings.trip(robot)
    if sensor.placing and not world:  # with no shadows to cast, the fronts follow the parameters
        places = sensor.placing(unknowns(sensor.own))[0][:, :2]
    dt = nominal(constants["dt"])
    sight, buried = stand_in(world, robot, places, facing, dt, trip, reach or 1.0)
    if buried:
        names = ", ".join(sensor.ids[i] if sensor.ids else f"number {i}" for i in buried[:12])
        cautions.append(
            section["landmarks"].located(
                f"these lie inside an obstacle, and are never seen: {names}; move them to its face"
            )
        )
    return replace(sensor, facing=facing, occluded=occluded, sight=sight)


def _facing(entry: Entry, sensor: FormulaSensor) -> Array:
    """(copies,): the direction of each landmark's front, or NaN if it is seen all round."""
    count = len(sensor.landmarks)
    if entry.is_off:
        return np.full(count, np.nan)
    if not sensor.has_landmarks:
        entry.fail("this sensor has no `landmarks`; add them, or remove this key")
    items = entry.items(count, "an angle or null for each landmark")
    # An array of NumPy has NaN where a list has null.
    blank = [item.value is None or item.value != item.value for item in items]
    return np.array([np.nan if b else item.number(angle=True) for item, b in zip(items, blank)])
