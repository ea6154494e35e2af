"""Reading a sensor `{model: lidar}`."""

import math
from dataclasses import replace

import numpy as np
import shapely

from tlqg_pyomo.expressions.symbols import nominal
from tlqg_pyomo.features.sensors.kind import Kind
from tlqg_pyomo.features.sensors.lidar.field import field_of, grid_with
from tlqg_pyomo.features.sensors.lidar.scans import Beams
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.sections.system import SensorContext
from tlqg_pyomo.scenario.syntax.entry import Fields

_MOST_BEAMS = 20_000
_MOST_CELLS = 30_000_000  # of a map that it is matched against; each takes about 40 bytes
_LEAST_MARGIN = 400  # times the noise of a range, which makes a cell about as large as that
_FLOOR_IN_CELLS, _FLOOR_IN_RADIANS = 0.6, 0.007  # beams share the map's error


def read_lidar(section: Fields, context: SensorContext) -> Lidar:
    """The sensor. Its figures may be formulas of parameters."""
    entry, robot, figure = section.section, context.robot, context.figure
    if robot.heading is None or not robot.position:
        entry.fail(
            "a lidar needs a robot with a position and a heading, since its beams turn with the "
            "robot; add the heading as a state, and name it in robot.angles"
        )
    count = section["beams"].integer(2, _MOST_BEAMS)
    first = figure(section["angle_min"].otherwise(-math.pi)).number(angle=True)
    all_round = first + 2 * math.pi * (1 - 1 / count)
    last = figure(section["angle_max"].otherwise(all_round)).number(angle=True)
    if not 0 < abs(last - first) < 2.01 * math.pi:
        section["angle_max" if section.given("angle_max") else "angle_min"].fail(
            "the first and last beam must differ, by at most a full turn; a plain number is in "
            "radians, so write degrees as in '135 deg'"
        )
    max_range, noise = figure(section["max_range"]).positive(), figure(section["noise"]).positive()

    seen, grid = context.seen(), context.given.map.grid
    of_map = set(context.given.map.shapes if grid else ())
    drawn = [shape for shape in seen.still.shapes if shape not in of_map]
    if not (drawn or grid and (grid.blocked & ~grid.unknown).any()):
        entry.fail(
            "this lidar has nothing to see; give the scenario a `map` with walls, or `obstacles` "
            "that stand still and are not `unseen`"
        )
    if grid and grid.blocked.size > _MOST_CELLS:
        entry.fail(f"a lidar's map may have at most {_MOST_CELLS:,} cells; crop it, or coarsen it")
    # A range far beyond the obstacles' own size would only coarsen the grid that is made for them.
    corners = shapely.total_bounds([shape.outline for shape in seen.still.shapes]).reshape(2, 2)
    margin = min(max_range, max(*np.ptp(corners, axis=0), _LEAST_MARGIN * noise))
    margin = figure(section["grid_margin"].otherwise(margin)).positive()
    walls = field_of(grid_with(grid, drawn, margin))
    if max_range < 4 * walls.cell:
        section["max_range"].fail(f"this is under four cells of {walls.cell:g}; check the units")

    floor = _FLOOR_IN_CELLS * walls.cell, _FLOOR_IN_RADIANS
    if section.given("floor"):
        place, turn = map(figure, section["floor"].items(2, "position, heading"))
        floor = place.positive(), replace(turn, value=turn.number(angle=True)).positive()
    at = section["at"].items(2, "forward, left") if section.given("at") else ()
    return Lidar(
        beams=Beams(count, first, last, max_range, noise, floor),
        walls=walls,
        pose=[*robot.position, robot.heading],
        at=np.array([figure(item).number() for item in at] or [0.0, 0.0]),
        period=section["every"].otherwise(1).integer(1, 1e6),
        floor_lasts=section["floor_lasts"].otherwise(True).flag(),
        dt=nominal(context.given.constants["dt"]),
        moving=World(tuple(seen.moving), None) if seen.moving else None,
    )


LIDAR = Kind(
    "A planar lidar, matched against the map.",
    read_lidar,
    required=["beams", "max_range", "noise"],
    optional=["angle_min", "angle_max", "at", "every", "floor", "floor_lasts", "grid_margin"],
    figures=["max_range", "noise", "angle_min", "angle_max"],
)
