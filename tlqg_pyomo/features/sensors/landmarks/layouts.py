"""AprilTag layouts in YAML or JSON, as WPILib, apriltag_ros and Limelight write them."""

from typing import NamedTuple

import numpy as np

from tlqg_pyomo.errors import counted
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.sensors.landmarks.found import Landmarks, direction_of
from tlqg_pyomo.scenario.syntax.entry import Entry

_FORMATS = (
    "a WPILib layout (`tags` or `field-tags`), an apriltag_ros bundle (`tag_bundles`), a Limelight "
    ".fmap (`fiducials`), or a CSV file with columns x and y"
)
_X, _Z = 0, 2  # the axis that points out of a tag's front


class _Tag(NamedTuple):
    id: str  # empty if it has none
    point: list[float]
    facing: float | None


def from_layout(layout: Entry, cautions: list[str]) -> Landmarks:
    """The tags of a layout, whose format is told by its keys. Warnings go to `cautions`."""
    keys = _keys(layout) if isinstance(layout.value, dict) else {}
    if "tags" in keys or "field-tags" in keys:
        listed = keys["tags" if "tags" in keys else "field-tags"]
        tags = [_wpilib_tag(tag) for tag in listed.items()]
    elif "tag_bundles" in keys or "standalone_tags" in keys:
        tags = [_bundled_tag(tag) for tag in _only_bundle(layout, cautions).items()]
    elif "fiducials" in keys:
        tags = [_limelight_tag(tag) for tag in keys["fiducials"].items()]
    else:
        layout.fail(f"this is no known layout of landmarks; give {_FORMATS}")
    return Landmarks([t.point for t in tags], [t.id for t in tags], [t.facing for t in tags])


def _keys(entry: Entry) -> dict[str, Entry]:
    return {key.strip().lower(): inner for key, inner in entry.mapping().items()}


def _part(entry: Entry, *path: str) -> Entry:
    """The entry under these nested keys, which the format requires."""
    for key in path:
        if not isinstance(entry.value, dict) or key not in _keys(entry):
            entry.fail(f"there is no {key!r} here; add it, or give {_FORMATS}")
        entry = _keys(entry)[key]
    return entry


def _id(tag: Entry) -> str:
    """A tag's id as text, the same for 7 and 7.0."""
    entry = _keys(tag).get("id")
    if entry is None or entry.value is None:
        return ""
    return entry.text() if isinstance(entry.value, str) else f"{entry.number():.15g}"


def _facing(rotation: Entry, quaternion: list[float], axis: int) -> float | None:
    """The direction of a tag's front, which is its `axis` turned by the quaternion w, x, y, z."""
    if not (size := np.abs(quaternion).max()):
        rotation.fail("the quaternion is all zeros, which is no rotation; for none, set its w to 1")
    w, v, unit = quaternion[0] / size, np.array(quaternion[1:]) / size, np.eye(3)[axis]
    turned: Array = (w * w - v @ v) * unit + 2 * v[axis] * v + 2 * w * np.cross(v, unit)
    return direction_of(turned.tolist())


def _wpilib_tag(tag: Entry) -> _Tag:
    pose, facing = _part(tag, "pose"), None
    if "rotation" in _keys(pose):
        turn = _part(pose, "rotation", "quaternion")
        facing = _facing(turn, [_part(turn, key).number() for key in "wxyz"], _X)
    return _Tag(_id(tag), [_part(pose, "translation", key).number() for key in "xyz"], facing)


def _only_bundle(layout: Entry, cautions: list[str]) -> Entry:
    """The list of tags in the file's one bundle, whose frame is taken as the world's."""
    keys, nothing = _keys(layout), Entry(None, layout.place)
    bundles, alone = keys.get("tag_bundles", nothing).items(), keys.get("standalone_tags", nothing)
    if not bundles:
        layout.fail(
            "there is no bundle, and `standalone_tags` have no positions; list the tags with "
            "their x, y and z in the `layout` of a bundle under `tag_bundles`"
        )
    if len(bundles) > 1:
        bundles[1].fail(
            "a second bundle, and each has a frame of its own; keep only the one whose frame is "
            "the scenario's, or merge them in that frame"
        )
    tags = _part(bundles[0], "layout")
    placed = {_id(tag) for tag in tags.items()}
    if unplaced := [_id(tag) for tag in alone.items() if _id(tag) not in placed]:
        cautions.append(
            alone.located(
                f"the file gives no position for {counted(len(unplaced), 'tag')} "
                f"({', '.join(unplaced[:12])}), so only the bundle's are landmarks; move any "
                "other that is one into the bundle"
            )
        )
    return tags


def _bundled_tag(tag: Entry) -> _Tag:
    """As in apriltag_ros, a number that is left out is 0, and `qw` is 1."""
    given = tag.fields(["id"], ["size", "x", "y", "z", "qw", "qx", "qy", "qz"])
    quaternion = [given.otherwise(f"q{key}", int(key == "w")).number() for key in "wxyz"]
    point = [given.otherwise(key, 0).number() for key in "xyz"]
    return _Tag(_id(tag), point, _facing(tag, quaternion, _Z))


def _limelight_tag(tag: Entry) -> _Tag:
    entry = _part(tag, "transform")
    numbers = [item.number() for item in entry.items(16, "a 4 x 4 matrix, row by row")]
    matrix = np.reshape(numbers, (4, 4))
    if not (np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4) and matrix[:3, _X].any()):
        entry.fail(
            "this is no rotation and translation; list the 4 x 4 matrix row by row, so that it "
            "ends in 0, 0, 0, 1"
        )
    return _Tag(_id(tag), matrix[:3, 3].tolist(), direction_of(matrix[:3, _X].tolist()))
