"""ROS occupancy maps, read as map_server reads them."""

import base64
import os
import re
import warnings
import zlib
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
from PIL import Image

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.geometry.cells import cell_shapes, grid_shapes
from tlqg_pyomo.geometry.grid import Grid
from tlqg_pyomo.scenario.angles import doubt
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.paths import beside
from tlqg_pyomo.scenario.types import Map

_UNEXPLORED = 205  # the grey that map_saver paints the cells that SLAM never saw
_MOST_CELLS = 100_000_000
_USUALLY_OCCUPIED = 0.65  # a cell this dark is a wall, even if `occupied_thresh` asks for more
_NOT_A_NUMBER = re.compile(r"[-+]?(\.?nan(\(\w*\))?|1\.#(ind|qnan)0*)", re.I)  # in C and YAML


def read_occupancy(source: Entry, folder: Path, cautions: list[str], is_mask: bool) -> Map:
    """A map from its YAML, in which a stored plan has `cells` in place of `image`.

    All outside the world's map is blocked. A mask blocks only its own cells, which are unseen.
    """
    cell = source.require("resolution").positive()
    origin, hints = _origin(source.require("origin"), cautions), list[str]()
    if source.get("cells").given:
        blocked, unknown = _unpacked(source, "cells"), _unpacked(source, "unknown")
    else:
        blocked, unknown = _cells(source, _image(source.get("image"), folder, cautions), hints)
    cautions += hints
    written = {"resolution": cell, "origin": origin.tolist(), "size": list(blocked.shape)}
    written["cells"] = _packed(blocked)
    found = Map(written=written, is_ros=True, hints=tuple(hints))
    if is_mask:
        shapes, _ = grid_shapes(blocked, cell, origin)
        return replace(found, shapes=tuple(replace(shape, unseen=True) for shape in shapes))
    if blocked.all():
        source.fail(found.explained("the map has no free cell; check `negate` and `free_thresh`"))
    if unknown.any():
        written["unknown"] = _packed(unknown)
    shapes, area = cell_shapes(blocked, cell, origin)
    grid = Grid(blocked, unknown & blocked, cell, origin)
    return replace(found, shapes=tuple(shapes), area=area, grid=grid)


def _origin(entry: Entry, cautions: list[str]) -> Array:
    if len(parts := entry.some(["x", "y", "yaw"])) < 3:
        entry.fail("expected x, y and yaw; give all three")
    if _NOT_A_NUMBER.fullmatch(str(parts[2].value)):
        cause = "the yaw is not a number, as some versions of map_saver write it, and was read as 0"
        cautions.append(parts[2].located(f"{cause}; write 0, or the angle if the map is turned"))
        parts[2] = replace(parts[2], value=0)
    x, y, yaw = parts[0].number(), parts[1].number(), parts[2].number(angle=True)
    cautions.extend(doubt(parts[2], yaw))
    return np.array([x, y, yaw])


def _image(entry: Entry, folder: Path, cautions: list[str]) -> Path:
    """The image that `entry` names or, if that is on another computer, its copy beside the map."""
    named, copy = entry.text().replace("\\", "/"), folder / PureWindowsPath(entry.text()).name
    if os.path.isfile(folder / named) or not os.path.isfile(copy):
        return beside(entry, folder)
    cause = f"there is no file {entry.text()!r}, so {str(copy)!r} beside the map was used"
    cautions.append(entry.located(f"{cause}; if it is the right one, write 'image: {copy.name}'"))
    return copy


def _packed(cells: Array) -> str:
    """Cells as a stored plan holds them: bits, deflated, in base 64."""
    return base64.b64encode(zlib.compress(np.packbits(cells).tobytes())).decode()


def _unpacked(source: Entry, key: str) -> Array:
    """The reverse of `_packed`. A key that is left out sets no cell.

    No more than `_MOST_CELLS` are inflated, so `cells` of a larger size count as damaged.
    """
    size, entry = source.require("size"), source.get(key)
    rows, columns = (side.integer(1, _MOST_CELLS) for side in size.items(2, "rows, columns"))
    if not entry.given:
        return np.zeros((rows, columns), bool)
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(entry.text()), _MOST_CELLS // 8)
        bits = np.unpackbits(np.frombuffer(raw, np.uint8))
        return bits[: rows * columns].reshape(rows, columns).astype(bool)
    except (ValueError, zlib.error):
        entry.fail("the stored map is damaged; plan again from the scenario")


def _cells(source: Entry, image: Path, hints: list[str]) -> tuple[Array, Array]:
    """Two masks (rows, columns), whose row 0 is the bottom. `hints` are added as for `Map`.

    The first has the blocked cells: those that map_server would not call free and, in a trinary
    map, those of the unexplored grey. The second has those of them that are not occupied.
    """
    mode = source.get("mode").otherwise("trinary").choice("mode", ["trinary", "scale", "raw"])
    flag, threshold = source.get("negate").otherwise(0), source.require("free_thresh")
    negate = flag.value if isinstance(flag.value, bool) else flag.integer(0, 1)
    free, occupied = threshold.number(0, 1), source.get("occupied_thresh").otherwise(1).number(0, 1)
    if occupied < free:
        source.get("occupied_thresh").fail("must not be below free_thresh; swap or correct them")
    levels, white, opaque = _pixels(source.get("image"), image)
    level = np.arange(white + 1)  # the arrays below have an entry for each grey level
    if mode == "raw":
        occupancy = np.round(level / white * 255) / 100
    else:
        occupancy = (level if negate else white - level) / white
    is_free = (occupancy == 0) | ((occupancy <= free) & (occupancy < occupied))
    is_unexplored = (np.round(255 * (1 - occupancy)) == _UNEXPLORED) & (mode == "trinary")
    is_wall = (occupancy >= min(occupied, _USUALLY_OCCUPIED)) & (occupancy <= 1)
    blocked = ~((is_free & ~is_unexplored)[levels] & opaque)
    graded = occupancy[np.unique(levels[(~is_free & (occupancy < occupied))[levels] & opaque])]
    if len(graded) and (mode != "trinary" or blocked.all()):
        enough = np.ceil(1000 * (graded.min() if mode == "trinary" else graded.max())) / 1000
        cause = f"cells between the two thresholds are blocked here, also in `mode: {mode}`"
        hints.append(threshold.located(f"{cause}; to free them, raise free_thresh to {enough:g}"))
    return blocked[::-1], (blocked & ~(is_wall[levels] & opaque))[::-1]


def _pixels(entry: Entry, path: Path) -> tuple[Array, int, Array | bool]:
    """The image's grey levels, the level of white, and where it is opaque."""
    formats = ["PPM", "PNG", "BMP"]
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=formats) as image:
            if image.width * image.height > _MOST_CELLS:
                raise Image.DecompressionBombError
            if image.mode.startswith("I"):
                return np.clip(np.asarray(image), 0, 65535), 65535, True
            if image.mode in ("1", "L") and not image.has_transparency_data:
                return np.asarray(image.convert("L")), 255, True
            rgba = np.asarray(image.convert("RGBA"))
            return rgba[..., :3].sum(axis=-1, dtype=np.uint16), 3 * 255, rgba[..., 3] == 255
    except Image.DecompressionBombError:
        entry.fail("the map is over the limit of 100 million cells; use a coarser one")
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        entry.fail(f"{path.name} is truncated, or not a PGM or PNG image ({error}); save it again")
