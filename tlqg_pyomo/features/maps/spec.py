"""The `obstacles` and `map` keys: shapes, ROS occupancy maps and Dynobench environments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.maps.occupancy import read_occupancy
from tlqg_pyomo.geometry.world import Shape, World
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.paths import beside
from tlqg_pyomo.scenario.types import Map

KEYS = ("obstacles", "map")
_XY = ("x", "y")


def _read_map(given: Reading) -> Map:
    """One map, or a list of the world and its keep-out masks."""
    source = given["map"]
    is_list = isinstance(source.value, list)
    if is_list and not source.value:
        source.fail("the list is empty; name the world's map and then any masks, or remove it")
    items = source.items() if is_list else [source]
    maps = [_read_one(item, given, is_mask=i > 0) for i, item in enumerate(items)]
    written = [one.written for one in maps] if is_list else maps[0].written
    if written is not None:
        given.write("map", written)
    shapes = tuple(shape for one in maps for shape in one.shapes)
    hints = tuple(hint for one in maps for hint in one.hints)
    # A mask is a ROS map, so the last one tells whether there is any.
    return replace(maps[0], shapes=shapes, written=written, is_ros=maps[-1].is_ros, hints=hints)


def _read_one(named: Entry, given: Reading, is_mask: bool) -> Map:
    """A map from its file, or from the keys of that file given in place."""
    source, folder = named, given.folder
    if not (named.given or is_mask):
        return Map()
    if isinstance(named.value, str):
        path = beside(named, folder)
        if path.suffix.lower() in (".pgm", ".png", ".bmp"):
            named.fail("this is the map's image; name the YAML file that gives its resolution")
        source, folder = document.read(path), path.parent
    if source.get("image").given or source.get("cells").given:
        return read_occupancy(source, folder, given.cautions, is_mask)
    if is_mask:
        remedy = "put the world first, or list these shapes under `obstacles`"
        named.fail(f"a map after the first is a keep-out mask, and must be a ROS map; {remedy}")
    if not (environment := source.get("environment")).given:
        source.fail("expected a ROS map, with `image`, or a Dynobench one, with `environment`")
    return Map(*_dynobench(environment), {"environment": environment.plain()})


def _read_world(given: Reading) -> World | None:
    """All that the robot must not touch: the obstacles, and then the map's shapes."""
    shapes = (*read_obstacles(given["obstacles"]), *given.map.shapes)
    return World(shapes, given.map.area) if shapes else None


PARTS = {"map": _read_map, "world": _read_world}


def read_obstacles(entry: Entry) -> tuple[Shape, ...]:
    return tuple(read_shape(item, ["track", "unseen"]) for item in entry.items())


def _track(entry: Entry) -> Array:
    rows = [item.vector(["time", "dx", "dy"]) for item in entry.items()]
    if not rows:
        entry.fail("the track is empty; add rows of [time, dx, dy], or remove it")
    for i in np.flatnonzero(np.diff(rows, axis=0)[:, 0] <= 0):
        entry.items()[i + 1].fail(f"this is not after the time {rows[i][0]:g}; list rising times")
    return np.array(rows)


def read_shape(entry: Entry, optional: Sequence[str]) -> Shape:
    """A polygon or a circle, which may also have those of `track` and `unseen` in `optional`."""
    kinds = entry.fields([], ["polygon", "circle", *optional])
    track, unseen = kinds["track"].optional(_track), kinds["unseen"].flag()
    if len(kinds.keys() - optional) != 1:
        entry.fail("expected either `polygon` or `circle`; start each obstacle with its own '-'")
    if "circle" in kinds:
        circle = kinds["circle"].fields(["center", "radius"])
        centre = shapely.Point(circle["center"].vector(_XY))
        return Shape(centre, circle["radius"].positive(), track=track, unseen=unseen)
    corners = [corner.vector(_XY) for corner in kinds["polygon"].items()]
    if len({tuple(corner) for corner in corners}) < 3:
        kinds["polygon"].fail("a polygon needs at least 3 different corners; add more")
    polygon = shapely.Polygon(corners)
    if not polygon.is_valid:
        cause = f"the polygon crosses itself or has no area ({shapely.is_valid_reason(polygon)})"
        kinds["polygon"].fail(f"{cause}; list its corners in order round the outline")
    return Shape(polygon, 0.0, track=track, unseen=unseen)


def _dynobench(entry: Entry) -> tuple[tuple[Shape, ...], shapely.Polygon]:
    """An environment's obstacles with a frame round them, and its extent."""
    section, shapes = entry.fields(["min", "max"], ["obstacles"]), []
    low, high = section["min"].vector(_XY), section["max"].vector(_XY)
    if (low >= high).any():
        entry.fail("`min` must be below `max` in both x and y")
    for item in section["obstacles"].items():
        centre, size = item.require("center").vector(_XY), item.require("size")
        if item.require("type").choice("obstacle type", ["box", "sphere"]) == "sphere":
            shapes.append(Shape(shapely.Point(centre), size.items(1, "radius")[0].positive()))
        else:
            half = np.array([side.positive() for side in size.items(2, "x, y")]) / 2
            shapes.append(Shape(shapely.box(*(centre - half), *(centre + half)), 0.0))
    area = shapely.box(*low, *high)
    frame = area.buffer(0.02 * (high - low).max(), join_style="mitre") - area
    return (*shapes, Shape(frame, 0.0)), area
