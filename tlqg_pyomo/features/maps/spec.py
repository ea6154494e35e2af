"""The `obstacles` and `map` keys: shapes, ROS occupancy maps and Dynobench environments."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.maps.occupancy import read_occupancy
from tlqg_pyomo.files import Json
from tlqg_pyomo.geometry.world import Shape, World
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.paths import beside
from tlqg_pyomo.scenario.types import Map

KEYS = ("obstacles", "map")
_XY = ("x", "y")


def _map(given: Any) -> Map:
    found = read_map(given["map"], given.folder, given.cautions)
    if found.written is not None:
        given.write("map", found.written)
    return found


PARTS = {"map": _map, "world": lambda given: read_world(given["obstacles"], given.map)}


def read_map(source: Entry, folder: Path, cautions: list[str]) -> Map:
    """One map, or a list of the world and its keep-out masks. Warnings go to `cautions`."""
    if not isinstance(source.value, list):
        return _read_one(source, folder, cautions, is_mask=False)
    if not source.value:
        source.fail("the list is empty; name the world's map and then any masks, or remove it")
    world, *masks = maps = [
        _read_one(item, folder, cautions, is_mask=i > 0) for i, item in enumerate(source.items())
    ]
    return replace(
        world,
        shapes=tuple(shape for one in maps for shape in one.shapes),
        written=[one.written for one in maps],
        is_ros=world.is_ros or bool(masks),
        hints=tuple(hint for one in maps for hint in one.hints),
    )


def world_of(written: Json) -> dict[str, Json]:
    """The world's part of `Map.written`, without any masks. It is empty if there is none."""
    return (written[0] if isinstance(written, list) else written) or {}


def _read_one(source: Entry, folder: Path, cautions: list[str], is_mask: bool) -> Map:
    """A map from its file, or from the keys of that file given in place."""
    if source.value is None and not is_mask:
        return Map()
    named = source
    if isinstance(source.value, str):
        path = beside(source, folder)
        if path.suffix.lower() in (".pgm", ".png", ".bmp"):
            source.fail("this is the map's image; name the YAML file that gives its resolution")
        source, folder = document.read(path), path.parent
    keys = {key.lower(): entry for key, entry in source.mapping().items()}
    if "environment" in keys and not is_mask:
        return Map(*_dynobench(keys["environment"]), {"environment": keys["environment"].plain()})
    if "image" in keys or "cells" in keys:
        return read_occupancy(source, keys, folder, cautions, is_mask)
    if is_mask:
        named.fail(
            "a map after the first is a keep-out mask, and must be a ROS map with `image`; put "
            "the world first, or list these shapes under `obstacles`"
        )
    source.fail("expected a ROS map, with `image`, or a Dynobench one, with `environment`")


def read_world(obstacles: Entry, found: Map) -> World | None:
    """All that the robot must not touch: the obstacles, and then the map's shapes."""
    shapes = (*read_obstacles(obstacles), *found.shapes)
    return World(shapes, found.area) if shapes else None


def read_obstacles(entry: Entry) -> tuple[Shape, ...]:
    return tuple(read_shape(item, ["track", "unseen"]) for item in entry.items())


def _track(entry: Entry) -> Array | None:
    if entry.value is None:
        return None
    rows = [item.vector(["time", "dx", "dy"]) for item in entry.items()]
    if not rows:
        entry.fail("the track is empty; add rows of [time, dx, dy], or remove it")
    for item, row, before in zip(entry.items()[1:], rows[1:], rows):
        if row[0] <= before[0]:
            item.fail(f"the time {row[0]:g} is not after {before[0]:g}; list rising times")
    return np.array(rows)


def read_shape(entry: Entry, optional: Sequence[str]) -> Shape:
    """A polygon or a circle, which may also have those of `track` and `unseen` in `optional`."""
    kinds = entry.fields([], ["polygon", "circle", *optional])
    track, unseen = _track(kinds["track"]), kinds["unseen"].flag()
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
        kinds["polygon"].fail(
            f"the polygon crosses itself or has no area ({shapely.is_valid_reason(polygon)}); "
            "list its corners in order round the outline"
        )
    return Shape(polygon, 0.0, track=track, unseen=unseen)


def _dynobench(entry: Entry) -> tuple[tuple[Shape, ...], shapely.Polygon]:
    """An environment's obstacles with a frame round them, and its extent."""

    def part(section: Entry, key: str) -> Entry:
        found = {name.lower(): inner for name, inner in section.mapping().items()}
        if key not in found:
            section.fail(f"the key {key!r} is missing; add it")
        return found[key]

    low, high = part(entry, "min").vector(_XY), part(entry, "max").vector(_XY)
    if (low >= high).any():
        entry.fail("`min` must be below `max` in both x and y")
    shapes = []
    for item in entry.fields(["min", "max"], ["obstacles"])["obstacles"].items():
        centre, size = part(item, "center").vector(_XY), part(item, "size")
        if part(item, "type").choice("obstacle type", ["box", "sphere"]) == "sphere":
            shapes.append(Shape(shapely.Point(centre), size.items(1, "radius")[0].positive()))
        else:
            half = np.array([side.positive() for side in size.items(2, "x, y")]) / 2
            shapes.append(Shape(shapely.box(*(centre - half), *(centre + half)), 0.0))
    area = shapely.box(*low, *high)
    frame = area.buffer(0.02 * (high - low).max(), join_style="mitre") - area
    return (*shapes, Shape(frame, 0.0)), area
