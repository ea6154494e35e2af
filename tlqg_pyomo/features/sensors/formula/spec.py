"""Reading one entry of `sensors` that is written in formulas."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely

from tlqg_pyomo.expressions.singularities import GUARDED, with_kinks
from tlqg_pyomo.expressions.symbols import Symbol, nominal, record, unknowns
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.features.maps.spec import read_shape
from tlqg_pyomo.features.sensors.formula import bundled
from tlqg_pyomo.features.sensors.formula.gates import Gate, every, fading, outside
from tlqg_pyomo.features.sensors.formula.sensor import FormulaSensor, sensor_tapes
from tlqg_pyomo.features.sensors.formula.sight import smooth_sight
from tlqg_pyomo.features.sensors.landmarks.reading import read_landmarks
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.bundled import is_named
from tlqg_pyomo.scenario.sections.robot import MOST_STATES
from tlqg_pyomo.scenario.sections.system import SensorContext
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.formula import NAME
from tlqg_pyomo.scenario.syntax.names import (
    read_names,
    read_parameters,
    true_time,
    value_of,
    with_lets,
)

_OPTIONAL = ("noises", "angles", "parameters", "let", "visible", *bundled.ON_ANY)
_LANDMARK = ("lx", "ly", "lz")
_NO_LANDMARKS = "this sensor has no `landmarks`; add them, or remove this key"
_MOST_CORNERS = 200  # of a sensor's blind zones, each of which is written out in the model


def written_out(entry: Entry, context: SensorContext, kinds: Sequence[str]) -> Fields:
    """A sensor's keys, with a bundled model as formulas and a file of landmarks as lists."""
    formulas, given = entry, None
    if is_named(entry):
        formulas, given = bundled.expand(entry, context.robot, kinds)
    section = formulas.fields(["measure"], _OPTIONAL)
    if isinstance(section["landmarks"].value, str):
        _read_file(section, context)
    if given:
        bundled.check(given, section, context)
    return section


def _read_file(section: Fields, context: SensorContext) -> None:
    """Put a file's landmarks in place of its name. Ids and a facing that were typed stay."""
    source, given = section.pop("landmarks"), context.given
    in_metres = any(map(is_named, (given["robot"], *given["sensors"].items()))) or given.map.is_ros
    found = read_landmarks(source, given.folder, in_metres, given.cautions)
    lists: dict[str, object] = {"landmarks": found.points, "landmark_ids": found.ids}
    if any(front is not None for front in found.facing or ()):
        lists["facing"] = found.facing
    for key, value in lists.items():
        if value and not section.given(key):
            section[key] = replace(document.from_python(value, source.place), path=source.path)


def read_sensor(section: Fields, context: SensorContext) -> FormulaSensor:
    """The sensor of a section that is `written_out`."""
    robot, given, own = context.robot, context.given, len(context.robot.states)
    constants = read_parameters(section["parameters"], given.constants, given.changed)
    if clash := sorted(constants.keys() & set(robot.states)):
        section["parameters"].fail(f"{clash[0]!r} is already a state; choose another name")
    places = _places(section["landmarks"], constants)
    count, width = places.shape
    if clash := sorted(set(_LANDMARK[:width]) & set(robot.states)):
        section["landmarks"].fail(f"the state {clash[0]!r} hides the landmark's; rename the state")
    landmarks = np.zeros((max(count, 1), 3), object)
    landmarks[:count, :width] = places
    mapped = _as_states(section["landmark_std"], places, context)
    noises = read_names(section["noises"], [*constants, *robot.states, *_LANDMARK[:width]])
    formulas = section["measure"].mapping()
    if not formulas:
        section["measure"].fail("a sensor needs at least one reading; add 'name: formula'")
    angles = [item.choice("reading", formulas) for item in section["angles"].items()]

    period, dt = section["every"].otherwise(1).integer(1, 1e6), constants["dt"]
    step = nominal(dt)  # in which a context counts its time
    zones = [read_shape(item, ()) for item in section["blind_in"].items()]
    if zones and not robot.position:
        section["blind_in"].fail("the robot has no position to be in a zone; name robot.position")
    if sum(len(zone.corners) for zone in zones) > _MOST_CORNERS:
        section["blind_in"].fail(f"over {_MOST_CORNERS} corners; simplify the zones")

    def h(x: Array, landmark: Array, v: Array, now: Array) -> tuple[list[Term], list[Gate]]:
        time, maths = true_time(now[0], constants) + dt, with_kinks(GUARDED, now[1])
        known = dict(zip((*_LANDMARK[:width], *robot.states, *noises), (*landmark[:width], *x, *v)))
        names = with_lets(section, {"time": time, **constants, **known}, list(known), maths)
        gates = [fading(item.formula().value(names, maths)) for item in section["visible"].items()]
        if period > 1:
            gates.append(every(period * step, now[0] + step, step))
        gates += [outside(zone, x[robot.plane], given.trip(robot)) for zone in zones]
        return [item.formula().value(names, maths) for item in formulas.values()], gates

    symbolic = any(isinstance(value, Symbol) for value in places.flat)
    sensor = FormulaSensor(
        readings=tuple(formulas),
        angles=tuple(name in angles for name in formulas),
        has_landmarks=count > 0,
        landmarks=np.reshape([nominal(value) for value in landmarks.flat], (-1, 3)),
        placing=record([unknowns(own)], [landmarks]) if symbolic else None,
        ids=_ids(section["landmark_ids"], count),
        mapped=mapped,
        blind=tuple(zone.outline for zone in zones),
        own=own,
        plane=robot.plane,
        **sensor_tapes(h, own, len(noises), mapped.shape[1]),  # type: ignore[arg-type]
    )
    if sensor.placing and mapped.size:
        reason = (
            f"it places an uncertain landmark of {section.section.path}, which is a part of the "
            "start; move that landmark to a sensor without landmark_std"
        )
        context.origin.held.update(dict.fromkeys(sensor.placing.parameters, reason))
    return _with_sight(sensor, section, context, constants)


def _places(entry: Entry, constants: Mapping[str, Term]) -> Array:
    """(count, 0, 2 or 3): the landmarks' coordinates, each a number or a formula of parameters."""

    def coordinate(one: Entry) -> Term:
        is_formula = isinstance(one.value, str) and not one.has_unit and NAME.search(one.value)
        return value_of(one, constants) if is_formula else one.number()

    rows = [item.items() for item in entry.items()]
    if entry.given and not rows:
        entry.fail("the list is empty; add a landmark, or remove the sensor")
    width = min(map(len, rows), default=0)
    for item, row in zip(entry.items(), rows):
        if len(row) not in (2, 3):
            item.fail(f"expected [x, y] or [x, y, z], found {len(row)} values")
        if len(row) > width:
            item.fail("has a z where others have none; give all or none, with decimal points")
    return np.array([[*map(coordinate, row)] for row in rows], object).reshape(len(rows), width)


def _as_states(std: Entry, places: Array, context: SensorContext) -> Array:
    """The sensor's `mapped`. Uncertain landmarks become states, after those that exist so far."""
    if not std.given:
        return np.zeros((max(len(places), 1), 0), int)
    variance, taken = std.number(0) ** 2, len(context.robot.states) + len(context.origin.means)
    if not places.size:
        std.fail(_NO_LANDMARKS)
    if taken + places.size > MOST_STATES:
        std.fail(
            f"these landmarks bring the states to {taken + places.size}, over the limit of "
            f"{MOST_STATES}; move the best known ones to a sensor without landmark_std"
        )
    context.origin.means.extend(map(nominal, places.flat))
    context.origin.variances.extend([variance] * places.size)
    return taken + np.arange(places.size).reshape(places.shape)


def _ids(entry: Entry, count: int) -> tuple[str, ...]:
    items = entry.items(count, "one for each landmark") if entry.given else []
    ids = [i.text() if isinstance(i.value, str) else str(i.integer(0, 1e15)) for i in items]
    if len(set(ids)) < len(ids):
        entry.fail("two landmarks have the same id; make them differ")
    return tuple(ids)


def _with_sight(
    sensor: FormulaSensor, section: Fields, context: SensorContext, constants: Mapping[str, Term]
) -> FormulaSensor:
    """`sensor` with a line of sight, if its landmarks have a front or walls can hide them."""
    occluded, facing = section["occluded"].flag(), _facing(section["facing"], sensor)
    if not occluded and np.isnan(facing).all():
        return sensor
    if not (sensor.has_landmarks and context.robot.position):
        section[key := "occluded" if occluded else "facing"].fail(
            "only landmarks can be hidden or face away, from a robot with a position; name "
            f"robot.position, or write `{key}: false`"
        )
    world, places = context.seen() if occluded else World((), None), sensor.landmarks[:, :2]
    # Shadows reach over the obstacles and a little beyond the trip, which a map holds anyway.
    ends = context.given.ends(context.robot, covered=occluded and world.area is None)
    corners = shapely.get_coordinates(shapely.envelope([s.outline for s in world.shapes]))
    extent = np.ptp(np.vstack([ends, places, corners]), axis=0)
    reach = 1.5 * math.hypot(*extent)
    if "max_range" in constants and "(max_range - d)" in str(section["visible"].plain()):
        reach = min(reach, 1.2 * nominal(constants["max_range"]))

    held = ["dt"] if world.moving else []
    if sensor.placing and world.shapes:
        held += sensor.placing.parameters
    elif sensor.placing:  # with no shadows to cast, the fronts follow the parameters
        places = sensor.placing(unknowns(sensor.own))[0][:, :2]
    for name in held:
        context.origin.held[name] = (
            f"the shadows that hide the landmarks of {section.section.path} depend on it, and are "
            "worked out before the solve; set `occluded: false`, or try values with `tlqg sweep`"
        )
    dt, trip = nominal(constants["dt"]), context.given.trip(context.robot)
    sight, buried = smooth_sight(world, context.robot, zip(places, facing), dt, trip, reach or 1.0)
    if buried:
        names = ", ".join(sensor.ids[i] if sensor.ids else f"number {i}" for i in buried[:12])
        message = (
            f"these lie inside an obstacle, and are never seen: {names}; move them to its face"
        )
        context.given.cautions.append(section["landmarks"].located(message))
    return replace(sensor, facing=facing, occluded=occluded, sight=sight)


def _facing(entry: Entry, sensor: FormulaSensor) -> Array:
    """(copies,): the direction of each landmark's front, or NaN if it is seen all round."""
    if entry.is_off:
        return np.full(len(sensor.landmarks), np.nan)
    if not sensor.has_landmarks:
        entry.fail(_NO_LANDMARKS)
    items = entry.items(len(sensor.landmarks), "an angle or null for each landmark")
    # An array of NumPy has NaN where a list has null.
    blank = [item.value is None or item.value != item.value for item in items]
    return np.array([np.nan if b else item.number(angle=True) for item, b in zip(items, blank)])
