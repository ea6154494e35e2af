"""ROS occupancy maps, read as map_server reads them."""

import base64
import os
import re
import warnings
import zlib
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np
from PIL import Image

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.cells import cell_shapes, grid_shapes
from tlqg_pyomo.geometry.grid import Grid
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.angles import doubt
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.paths import beside
from tlqg_pyomo.scenario.types import Map, Unexplored

MOST_CELLS = 100_000_000
UNKNOWN_GREY = 205  # what map_saver paints the cells that SLAM never saw
_USUALLY_OCCUPIED = 0.65  # a cell this dark is a wall, even if `occupied_thresh` asks for more
_NOT_A_NUMBER = re.compile(r"[-+]?(\.?nan(\(\w*\))?|1\.#(ind|qnan)0*)", re.I)  # in C and YAML


class _Cells(NamedTuple):
    """What an image says of each cell, as arrays (rows, columns) whose row 0 is the bottom."""

    blocked: Array
    unknown: Array  # blocked, but not occupied
    unexplored: Array | None = None  # free by the threshold, but with the grey of unknown space
    hints: tuple[str, ...] = ()  # as in `Map`


def read_occupancy(
    source: Entry, keys: dict[str, Entry], folder: Path, cautions: list[str], is_mask: bool
) -> Map:
    """A map from its YAML's `keys`, in which a stored plan has `cells` in place of `image`.

    All outside the world's map is blocked. A mask blocks only its own cells, which are unseen.
    """
    needed = ["resolution", "origin", *(["size"] if "cells" in keys else ["free_thresh"])]
    if missing := [key for key in needed if key not in keys]:
        source.fail(f"the key {missing[0]!r} is missing; add it")
    resolution, origin = keys["resolution"].positive(), _origin(keys["origin"], cautions)
    if "cells" in keys:
        blocked, unknown, grey, hints = _Cells(unpack(keys), unpack(keys, "unknown"))
    else:
        blocked, unknown, grey, hints = _cells(keys, _image(keys["image"], folder, cautions))
    cautions.extend(hints)
    written = {"resolution": resolution, "origin": origin.tolist(), "size": list(blocked.shape)}
    written |= {"cells": _packed(blocked)}
    written |= {"unknown": _packed(unknown)} if unknown.any() and not is_mask else {}
    found = Map(written=written, is_ros=True, hints=hints)
    if is_mask:
        shapes, _ = grid_shapes(blocked, resolution, origin)
        return replace(found, shapes=tuple(replace(shape, unseen=True) for shape in shapes))
    if blocked.all():
        source.fail(found.explained("the map has no free cell; check `negate` and `free_thresh`"))
    if grey is not None and grey.any():
        cells = World(tuple(grid_shapes(grey, resolution, origin)[0]), None)
        found = replace(found, unexplored=Unexplored(cells, keys["free_thresh"]))
    shapes, area = cell_shapes(blocked, resolution, origin)
    return replace(
        found,
        shapes=tuple(shapes),
        area=area,
        grid=Grid(blocked, unknown & blocked, resolution, origin),
    )


def _origin(entry: Entry, cautions: list[str]) -> Array:
    names = ["x", "y", "yaw"]
    parts = entry.some(names)
    if len(parts) < len(names):
        entry.fail("expected x, y and yaw; give all three")
    if _NOT_A_NUMBER.fullmatch(str(parts[2].value)):
        cautions.append(
            parts[2].located(
                "the yaw is not a number, as some versions of map_saver write it, and was read "
                "as 0; write 0 there, or the angle if the map is turned"
            )
        )
        parts[2] = replace(parts[2], value=0)
    x, y, yaw = parts[0].number(), parts[1].number(), parts[2].number(angle=True)
    cautions.extend(doubt(parts[2], yaw))
    return np.array([x, y, yaw])


def _image(entry: Entry, folder: Path, cautions: list[str]) -> Path:
    """The image that `entry` names or, if that is on another computer, its copy beside the map."""
    named, copy = entry.text().replace("\\", "/"), folder / PureWindowsPath(entry.text()).name
    if os.path.isfile(folder / named) or not os.path.isfile(copy):
        return beside(entry, folder)
    cautions.append(
        entry.located(
            f"there is no file {entry.text()!r}, so the image beside the map, {str(copy)!r}, was "
            f"used; if it is the right one, write 'image: {copy.name}'"
        )
    )
    return copy


def _packed(cells: Array) -> str:
    """Cells as a stored plan holds them: bits, deflated, in base 64."""
    return base64.b64encode(zlib.compress(np.packbits(cells).tobytes())).decode()


def unpack(keys: dict[str, Entry], key: str = "cells") -> Array:
    """The reverse of `_packed`. A key that is left out sets no cell."""
    rows, columns = (side.integer(1, MOST_CELLS) for side in keys["size"].items(2, "rows, columns"))
    if rows * columns > MOST_CELLS:
        keys["size"].fail("the map is over the limit of 100 million cells; use a coarser one")
    if key not in keys:
        return np.zeros((rows, columns), bool)
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(keys[key].text()), MOST_CELLS)
        bits = np.unpackbits(np.frombuffer(raw, np.uint8)[: MOST_CELLS // 8 + 1])
        return bits[: rows * columns].reshape(rows, columns).astype(bool)
    except (ValueError, zlib.error):
        keys[key].fail("the stored map is damaged; plan again from the scenario")


def _cells(keys: dict[str, Entry], image: Path) -> _Cells:
    """Every cell that map_server would not call free is blocked."""
    modes = ["trinary", "scale", "raw"]
    mode = keys["mode"].choice("mode", modes) if "mode" in keys else "trinary"
    flag = keys.get("negate", Entry(0, ""))
    negate = flag.value if isinstance(flag.value, bool) else flag.integer(0, 1)
    free = keys["free_thresh"].number(0, 1)
    occupied = keys["occupied_thresh"].number(0, 1) if "occupied_thresh" in keys else 1.0
    if occupied < free:
        keys["occupied_thresh"].fail("must not be below free_thresh; swap or correct them")
    levels, white, opaque = _pixels(keys["image"], image)
    level = np.arange(white + 1)  # the arrays below have an entry for each grey level
    if mode == "raw":
        occupancy = np.round(level / white * 255) / 100
    else:
        occupancy = (level if negate else white - level) / white
    is_free = (occupancy == 0) | ((occupancy <= free) & (occupancy < occupied))
    is_grey = (np.round(255 * (1 - occupancy)) == UNKNOWN_GREY) & (mode != "raw")
    blocked, hints = ~(is_free[levels] & opaque), []
    if mode != "trinary" or blocked.all():
        between = (~is_free & (occupancy < occupied))[levels] & opaque
        if between.any():
            hints.append(
                _greys_hint(keys["free_thresh"], mode, occupancy[np.unique(levels[between])])
            )
    is_wall = (occupancy >= min(occupied, _USUALLY_OCCUPIED)) & (occupancy <= 1)
    unknown = blocked & ~(is_wall[levels] & opaque)
    return _Cells(blocked[::-1], unknown[::-1], (is_grey[levels] & ~blocked)[::-1], tuple(hints))


def _greys_hint(threshold: Entry, mode: str, occupancies: Array) -> str:
    """Words about the cells between the two thresholds, which have these `occupancies`."""
    lightest, darkest = np.ceil(np.quantile(occupancies, [0, 1]) * 1000) / 1000
    if mode == "trinary":
        return threshold.located(
            f"no cell is free, as even the lightest is above this; raise it to {lightest:g} or more"
        )
    return threshold.located(
        f"in `mode: {mode}`, Nav2 may drive over cells between the two thresholds, but here they "
        f"are blocked; to free them all, raise free_thresh to {darkest:g}"
    )


def _pixels(entry: Entry, path: Path) -> tuple[Array, int, Array | bool]:
    """The image's grey levels, the level of white, and where it is opaque."""
    too_large = f"{path.name} is over the limit of 100 million cells; use a coarser map"
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(path, formats=["PPM", "PNG", "BMP"]) as image,
        ):
            size = image.width * image.height
            if size <= MOST_CELLS and image.mode.startswith("I"):
                return np.clip(np.asarray(image), 0, 65535), 65535, True
            if size <= MOST_CELLS and image.mode in ("1", "L") and not image.has_transparency_data:
                return np.asarray(image.convert("L")), 255, True
            if size <= MOST_CELLS:
                rgba = np.asarray(image.convert("RGBA"))
                return rgba[..., :3].sum(axis=-1, dtype=np.uint16), 3 * 255, rgba[..., 3] == 255
    except Image.DecompressionBombError:
        pass
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        entry.fail(f"{path.name} is truncated, or not a PGM or PNG image ({error}); save it again")
    entry.fail(too_large)
