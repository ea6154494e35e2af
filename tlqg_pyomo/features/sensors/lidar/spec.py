"""Reading a sensor `{model: lidar}`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tlqg_pyomo.expressions.symbols import nominal
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.features.sensors.formula.spec import Surroundings
from tlqg_pyomo.features.sensors.lidar.field import field_of, grid_with
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.names import value_of
from tlqg_pyomo.system.system import Robot

FIGURES = ["max_range", "noise", "angle_min", "angle_max"]  # that `truth.parameters` may name
_MOST_BEAMS = 20_000
_MOST_CELLS = 30_000_000  # of a map that it is matched against; each takes about 40 bytes
_FLOOR_IN_CELLS, _FLOOR_IN_RADIANS = 0.6, 0.007  # beams share the map's error


def is_lidar(entry: Entry) -> bool:
    named = [entry] if isinstance(entry.value, str) else []
    if isinstance(entry.value, dict):
        named = [item for key, item in entry.mapping().items() if key.strip().lower() == "model"]
    return any(str(item.value).strip().lower() == "lidar" for item in named)


def read_lidar(
    entry: Entry,
    robot: Robot,
    constants: Mapping[str, Term],
    changed: Mapping[str, float],
    surroundings: Surroundings,
) -> tuple[Lidar, dict[str, Json]]:
    """The sensor, and its section as plain data. Its figures may be formulas of parameters.

    `changed` overrides figures, for the true system of a simulation.
    """
    if isinstance(entry.value, str):
        entry = replace(entry, value={"model": entry})
    optional = ["angle_min", "angle_max", "at", "every", "floor"]
    section = entry.fields(["model", "beams", "max_range", "noise"], optional)
    for name in (changed.keys() & FIGURES) - constants.keys():
        section[name] = Entry(changed[name], f"truth.parameters.{name}")
    if robot.heading is None or not robot.position:
        entry.fail(
            "a lidar needs a robot with a position and a heading, since its beams turn with the "
            "robot; add the heading as a state, and name it in robot.angles"
        )

    def number(item: Entry) -> Entry:
        if isinstance(item.value, str) and not item.has_unit:
            return replace(item, value=nominal(value_of(item, constants)))
        return item

    count = section["beams"].integer(2, _MOST_BEAMS)
    first = number(section.otherwise("angle_min", -math.pi)).number(angle=True)
    last = number(section.otherwise("angle_max", first + 2 * math.pi * (1 - 1 / count)))
    if not 0 < abs(last.number(angle=True) - first) < 2.01 * math.pi:
        section["angle_max" if section.given("angle_max") else "angle_min"].fail(
            "the first and last beam must differ, by at most a full turn; a plain number is in "
            "radians, so write degrees as in '135 deg'"
        )
    max_range, noise = number(section["max_range"]).positive(), number(section["noise"]).positive()

    seen = surroundings.world.seen if surroundings.world else World((), None)
    grid, of_map = surroundings.map.grid, set(surroundings.map.shapes)
    drawn = [shape for shape in seen.still.shapes if not (grid and shape in of_map)]
    if not (drawn or grid and (grid.blocked & ~grid.unknown).any()):
        entry.fail(
            "this lidar has nothing to see; give the scenario a `map` with walls, or `obstacles` "
            "that stand still and are not `unseen`"
        )
    if grid and grid.blocked.size > _MOST_CELLS:
        entry.fail(f"a lidar's map may have at most {_MOST_CELLS:,} cells; crop it, or coarsen it")
    walls = field_of(grid_with(grid, drawn, max_range))
    if max_range < 4 * walls.cell:
        section["max_range"].fail(f"this is under four cells of {walls.cell:g}; check the units")

    floor = _FLOOR_IN_CELLS * walls.cell, _FLOOR_IN_RADIANS
    if section.given("floor"):
        place, turn = map(number, section["floor"].items(2, "position, heading"))
        floor = place.positive(), replace(turn, value=turn.number(angle=True)).positive()
    at = section["at"].items(2, "forward, left") if section.given("at") else ()
    lidar = Lidar(
        beams=Beams(count, first, last.number(angle=True), max_range, noise, floor),
        walls=walls,
        pose=[*robot.position, robot.heading],
        at=np.array([number(item).number() for item in at] or [0.0, 0.0]),
        period=section.otherwise("every", 1).integer(1, 1e6),
        dt=nominal(constants["dt"]),
        moving=World(tuple(seen.moving), None) if seen.moving else None,
    )
    return lidar, {key: item.plain() for key, item in section.items()} | {"model": "lidar"}
