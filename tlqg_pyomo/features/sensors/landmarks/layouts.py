"""AprilTag layouts in YAML or JSON, as WPILib, apriltag_ros and Limelight write them."""

import numpy as np
from scipy.spatial.transform import Rotation

from tlqg_pyomo.errors import counted
from tlqg_pyomo.features.sensors.landmarks.found import Landmarks, direction_of
from tlqg_pyomo.scenario.syntax.entry import Entry

_Pose = tuple[list[float], float | None]  # a tag's point, and the direction of its front

_X, _Z = 0, 2  # the axis that points out of a tag's front


def from_layout(layout: Entry, cautions: list[str]) -> Landmarks:
    """The tags of a layout, whose format is told by its keys. Warnings go to `cautions`."""
    keys = layout if isinstance(layout.value, dict) else Entry(None, layout.place)
    if keys.get("tags").given or keys.get("field-tags").given:
        tags, read = keys.get("tags").items() or keys.get("field-tags").items(), _wpilib_pose
    elif keys.get("tag_bundles").given or keys.get("standalone_tags").given:
        tags, read = _only_bundle(layout, cautions), _bundled_pose
    elif keys.get("fiducials").given:
        tags, read = keys.get("fiducials").items(), _limelight_pose
    else:
        layout.fail(
            "this is no known layout of landmarks; give WPILib's `tags`, apriltag_ros's "
            "`tag_bundles`, Limelight's `fiducials`, or a CSV file with columns x and y"
        )
    poses = [read(tag) for tag in tags]
    return Landmarks([at for at, _ in poses], list(map(_id, tags)), [front for _, front in poses])


def _id(tag: Entry) -> str:
    """A tag's id as text, the same for 7 and 7.0. Empty if it has none."""
    entry = tag.get("id").otherwise("")
    return entry.value.strip() if isinstance(entry.value, str) else f"{entry.number():.15g}"


def _facing(rotation: Entry, quaternion: list[float], axis: int) -> float | None:
    """The direction of a tag's front, which is its `axis` turned by the quaternion x, y, z, w."""
    if not np.linalg.norm(quaternion):
        rotation.fail("the quaternion is all zeros, which is no rotation; for none, set its w to 1")
    return direction_of(Rotation.from_quat(quaternion).as_matrix()[:, axis])


def _wpilib_pose(tag: Entry) -> _Pose:
    pose = tag.require("pose")
    point = [pose.require("translation", key).number() for key in "xyz"]
    if not pose.get("rotation").given:
        return point, None
    turn = pose.require("rotation", "quaternion")
    return point, _facing(turn, [turn.require(key).number() for key in "xyzw"], _X)


def _only_bundle(layout: Entry, cautions: list[str]) -> list[Entry]:
    """The tags in the file's one bundle, whose frame is taken as the world's."""
    bundles, alone = layout.get("tag_bundles").items(), layout.get("standalone_tags")
    remedy = "list the landmarks with x, y and z in the `layout` of just one of `tag_bundles`"
    if len(bundles) != 1:  # each has a frame of its own, and `standalone_tags` have no positions
        layout.fail(f"there are {len(bundles)} bundles; {remedy}")
    tags = bundles[0].require("layout").items()
    placed = set(map(_id, tags))
    if lost := [name for name in map(_id, alone.items()) if name not in placed]:
        which = f"{counted(len(lost), 'tag')} ({', '.join(lost[:12])})"
        cautions.append(alone.located(f"the file gives no position for {which}; {remedy}"))
    return tags


def _bundled_pose(tag: Entry) -> _Pose:
    """As in apriltag_ros, a number that is left out is 0, and `qw` is 1."""
    given = tag.fields(["id"], ["size", "x", "y", "z", "qw", "qx", "qy", "qz"])
    quaternion = [given[f"q{key}"].otherwise(int(key == "w")).number() for key in "xyzw"]
    return [given[key].otherwise(0).number() for key in "xyz"], _facing(tag, quaternion, _Z)


def _limelight_pose(tag: Entry) -> _Pose:
    entry = tag.require("transform")
    numbers = [item.number() for item in entry.items(16, "a 4 x 4 matrix, row by row")]
    matrix = np.reshape(numbers, (4, 4))
    if not (np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4) and matrix[:3, _X].any()):
        entry.fail("this is no pose; list the 4 x 4 matrix row by row, ending in 0, 0, 0, 1")
    return matrix[:3, 3].tolist(), direction_of(matrix[:3, _X])
