"""The same three tags in each format, and which way they face."""

import json
import re
from math import nan, pi

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import TEXT, scenario

import tlqg_pyomo as tlqg

POINTS, FACING = [[2, 1, 0.5], [5, 0, 0.5], [1, -1, 0.5]], [-pi / 2, pi, -pi / 2]
BUNDLE = """\
standalone_tags: []
tag_bundles:
  [
    {
      name: 'room',
      layout:
        [
          {id: 3, size: 0.16, x: 2.0, y: 1.0, z: 0.5, qw: 0.7071, qx: 0.7071},
          {id: 7, size: 0.16, x: 5.0, z: 0.5, qw: 0.5, qx: 0.5, qy: -0.5, qz: -0.5},
          {id: 9, size: 0.16, x: 1.0, y: -1.0, z: 0.5, qx: 1.0, qy: 0.0, qz: 0.0},
        ]
    }
  ]
"""
TRANSFORMS = {
    3: [0, 1, 0, 2, -1, 0, 0, 1, 0, 0, 1, 0.5, 0, 0, 0, 1],
    7: [-1, 0, 0, 5, 0, -1, 0, 0, 0, 0, 1, 0.5, 0, 0, 0, 1],
    9: [0, 1, 0, 1, -1, 0, 0, -1, 0, 0, 1, 0.5, 0, 0, 0, 1],
}
FMAP = json.dumps(
    {
        "fieldlength": 16.5,
        "fiducials": [{"id": i, "size": 165.1, "transform": T} for i, T in TRANSFORMS.items()],
    },
    indent="\t",
)
CSV = "ID,X,Y,Z,Z-Rotation,X-Rotation\n3,2,1,0.5,270,0\n7,5,0,0.5,180,30\n9,1,-1,0.5,-90,0\n"


def sensor_of(tmp_path, content, name="tags.csv", **keys):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    changes = {f"sensors__0__{key}": value for key, value in keys.items()}
    return scenario(sensors__0__landmarks=tmp_path / name, **changes).system.sensors[0]


def same_directions(found, expected):
    return np.allclose(np.exp(1j * found), np.exp(1j * np.array(expected)), 0, 1e-9, equal_nan=True)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", " \r\n").encode("utf-16"),
    ],
    ids=["plain", "notepad", "powershell"],
)
@pytest.mark.parametrize(
    ("text", "name"),
    [
        (BUNDLE, "tags.yaml"),
        (BUNDLE, "tags.yaml.txt"),
        (FMAP, "field.fmap"),
        (FMAP, "field.txt"),
        (f"// the practice field\n{FMAP}", "field.json"),
        (CSV, "tags.csv"),
        (re.sub(r"(?m)^(\d),", r"\1.0,", CSV), "pandas.csv"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_each_format_gives_the_same_tags(tmp_path, caplog, text, name, saved):
    sensor = sensor_of(tmp_path, saved(text), name)
    assert sensor.landmarks.tolist() == POINTS and sensor.ids == ("3", "7", "9")
    assert same_directions(sensor.facing, FACING) and not caplog.messages


def test_any_rotation_gives_the_direction_that_scipy_gives(tmp_path):
    turns = Rotation.random(12, rng=np.random.default_rng(0))
    quaternions = [dict(zip("xyzw", q)) for q in turns.as_quat().tolist()]
    place = {"x": 1, "y": 2, "z": 3}
    poses = [{"translation": place, "rotation": {"quaternion": q}} for q in quaternions]
    bundle = [{"id": i, **{f"q{k}": v for k, v in q.items()}} for i, q in enumerate(quaternions)]
    matrices = [np.block([[R, np.ones((3, 1))], [0, 0, 0, 1]]) for R in turns.as_matrix()]
    for layout, axis in [
        ({"tags": [{"pose": pose} for pose in poses]}, [1, 0, 0]),
        ({"tag_bundles": [{"layout": bundle}]}, [0, 0, 1]),
        ({"fiducials": [{"transform": T.ravel().tolist()} for T in matrices]}, [1, 0, 0]),
    ]:
        x, y, _ = turns.apply(axis).T
        expected = np.where(np.hypot(x, y) > 0.2, np.arctan2(y, x), nan)
        assert same_directions(sensor_of(tmp_path, json.dumps(layout)).facing, expected)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("ID,X,Y,Z,Rotation\n1,1,2,0,90\n2,3,1,0,\n", [pi / 2, nan]),
        ("ID X Y Z Z Rotation Y Rotation\n1 1 2 0 90 30\n2 3 1 0 0 90\n", [pi / 2, nan]),
        ("x,y,Z-Rotation (rad)\n1,2,1.5\n3,1,-1\n", [1.5, -1]),
        ("x;y;Facing\n1;2;1,5\n3;1;90°\n", [1.5, pi / 2]),
        ("x,y,facing_deg\n1,2,1.5\n3,1,nan\n", [np.radians(1.5), nan]),
        ("x,y,facing\nm,m,[deg]\n1,2,180\n3,1,1 rad\n", [pi, 1]),
    ],
)
def test_a_table_gives_the_facing_in_its_own_unit(tmp_path, table, expected):
    assert same_directions(sensor_of(tmp_path, table).facing, expected)


def test_a_typed_facing_wins_over_the_files(tmp_path):
    assert same_directions(sensor_of(tmp_path, CSV, facing=[1, None, 2]).facing, [1, nan, 2])
    assert sensor_of(tmp_path, CSV, facing=False).sight is None


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        ("x,y,yaw\n1,2,0\n", "tags.csv", "the column 'yaw' is not read"),
        (BUNDLE.replace("[]", "[{id: 3}, {id: 4}]"), "tags.yaml", "no position for 1 tag (4)"),
    ],
)
def test_what_a_file_holds_but_is_not_used_is_named(tmp_path, caplog, text, name, words):
    sensor_of(tmp_path, text, name)
    [said] = caplog.messages
    assert f"{name}:1" in said and words in said


@pytest.mark.parametrize(
    ("header", "x", "metres"),
    [("X,Y", 593.68, 0.0254), ("X,Y", 15.08, 1), ("X (m),Y (m)", 593.68, 1)],
)
def test_wpilibs_own_table_is_in_inches(tmp_path, header, x, metres):
    sensor = sensor_of(tmp_path, f"ID,{header},Z-Rotation\n1,{x},9.68,120\n")
    assert sensor.landmarks[0, :2] == pytest.approx([x * metres, 9.68 * metres])


def test_a_robot_without_a_position_is_refused_tags_that_face_one_way(tmp_path):
    (path := tmp_path / "tags.csv").write_text(CSV)
    changes = {"robot__position": [], "sensors__0__landmarks": path}
    with pytest.raises(tlqg.ScenarioError, match="name robot.position, or write `facing: false`"):
        scenario(yaml.safe_load(TEXT), **changes)
    s = scenario(yaml.safe_load(TEXT), sensors__0__facing=False, **changes)
    assert s.system.sensors[0].sight is None


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("markers:\n- {id: 1, x: 2, y: 1}\n", "a.yaml", "WPILib.*apriltag_ros.*Limelight.*CSV"),
        ("markers:\n- {id: 1, x: 2, y: 1}\n", "a.txt", "no known layout"),
        ("[[1, 2], [3, 4]]", "a.json", "no known layout"),
        ("width: 3\n", "a.yml", "no known layout"),
        ("tags: [{id: 1, x: 2, y: 1}]", "a.yaml", r"tags\[0\]: the key 'pose' is missing"),
        (
            "standalone_tags: [{id: 1, size: 0.1}]",
            "a.yaml",
            "0 bundles; list the landmarks with x, y and z",
        ),
        ("tag_bundles:\n- layout: []\n- layout: []\n", "a.yaml", "2 bundles; .* just one"),
        ("tag_bundles: [{layout: []}]", "a.yaml", "holds no landmarks"),
        ("tag_bundles: [{layout: [{id: 1, qw: 0}]}]", "a.yaml", "all zeros"),
        ("tag_bundles: [{layout: [{id: 1, yaw: 2}]}]", "a.yaml", "unknown key 'yaw'"),
        ('{"fiducials": [{"transform": [1, 0]}]}', "a.fmap", "expected 16 values"),
        (
            json.dumps({"fiducials": [{"transform": [*np.eye(4)[:3].flat, 2, 1, 0, 1]}]}),
            "a.fmap",
            "row by row",
        ),
        ("x,y,facing\n1,2,90\n", "a.csv", r":2: .*Is it in degrees\?.*'facing \(deg\)'"),
        ("x,y,facing\n1,2,north\n", "a.csv", ":2: column facing: 'north' is not a number"),
        ("x,y,facing,Rotation\n1,2,0,0\n", "a.csv", "both give the facing"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(tmp_path, text, name, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        sensor_of(tmp_path, text, name)
