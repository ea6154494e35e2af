"""Topics as `rostopic echo -p` exports them, and TUM trajectories."""

import math
import re

import numpy as np
import pytest
from ros_messages import (
    EPOCH,
    ROOM,
    header,
    message,
    odometry,
    scan,
    stamped_pose,
    twist,
    write_bag,
)

import tlqg_pyomo as tlqg
from tlqg_pyomo.logs.reading import read_logs

TIMES = np.arange(9) / 4
TOPICS = {
    "cmd_vel": [(t, twist(0.5, t / 10)) for t in TIMES],
    "odom": [(t, odometry(t, 0.5, 0, (t / 2, 0, 0))) for t in TIMES],
    "scan": [(t, scan(t, [np.inf, np.nan, *np.linspace(1, 3 + t, 58)])) for t in TIMES],
    "mocap": [(t, stamped_pose(t, t / 2, 0.125, t)) for t in TIMES],
    "joints": [
        (t, message("sensor_msgs/JointState", header(t), ["a", "b"], *[np.array([t, 2 * t])] * 3))
        for t in TIMES
    ],
}
TUM = "".join(
    f"{EPOCH + t:.4f} {t / 2} 0.125 0 0 0 {math.sin(t / 2)} {math.cos(t / 2)}\n"
    for t in np.arange(-10, 40) / 4
)


def cells(value, path="field"):
    """By heading, as rostopic flattens a message."""
    if hasattr(value, "nanosec"):
        return {path: value.sec * 10**9 + value.nanosec}
    if isinstance(value, list | np.ndarray):
        inner = {f"{path}{i}": item for i, item in enumerate(value)}
    elif hasattr(value, "__msgtype__"):
        inner = {f"{path}.{name}": item for name, item in vars(value).items() if name[0] != "_"}
    else:
        return {path: float(value) if isinstance(value, np.number) else value}
    return {key: cell for name, item in inner.items() for key, cell in cells(item, name).items()}


def exported(pairs):
    rows = [{"%time": EPOCH * 10**9 + round(t * 1e9)} | cells(one) for t, one in pairs]
    return "".join(",".join(map(str, row)) + "\n" for row in (rows[0], *map(dict.values, rows)))


@pytest.fixture(scope="module")
def room():
    return tlqg.load_scenario(ROOM)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "topics").mkdir()
    for name, pairs in TOPICS.items():
        (folder / f"{name}.csv").write_text(exported(pairs))
    (folder / "rosout.csv").write_text("%time,field.msg\n1,a text, with, commas\n")
    return folder


def assert_same(a, b):
    for name in ("times", "controls", "truth", "steps", "readings"):
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), atol=1e-6, err_msg=name)


def test_a_folder_of_exports_is_the_bag_that_they_came_from(tmp_path, folder, room):
    bag = write_bag(tmp_path / "bag", {f"/{name}": pairs for name, pairs in TOPICS.items()})
    chosen = {"zx,zy": "/joints:position[1],velocity[0]"}
    (wanted,) = read_logs([bag], room, chosen)
    assert wanted.has_truth and wanted.readings[-1, 59:].tolist() == [5, 4, 2]
    assert_same(read_logs([folder], room, chosen)[0], wanted)
    files = {"scan": folder / "scan.csv", "truth": folder / "mocap.csv"}
    files["zx,zy"] = f"{folder / 'joints.csv'}:position[1],velocity[0]"
    assert_same(read_logs([folder / "cmd_vel.csv"], room, files)[0], wanted)


def test_an_export_that_was_interrupted_or_saved_by_a_spreadsheet(folder, room, caplog):
    (wanted,) = read_logs([path := folder / "odom.csv"], room)
    text = exported(TOPICS["odom"])
    path.write_text(re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";")) + "17000;17")
    assert_same(read_logs([path], room)[0], wanted)
    assert "odom.csv:11: the last line is cut off" in caplog.text
    path.write_text("".join(", ".join(row.split(",")[::-1]) + "\n" for row in text.splitlines()))
    assert_same(read_logs([path], room)[0], wanted)
    path.write_text(text.replace("0.375", "#REF!"))
    with pytest.raises(tlqg.ScenarioError, match="odom.csv:5: column field.pose.pose.position.x"):
        read_logs([path], room)


@pytest.mark.parametrize("title", ["", "# ground truth\n# timestamp tx ty tz qx qy qz qw\n"])
def test_a_tum_trajectory_is_the_truth_of_any_log_and_does_not_lengthen_it(folder, room, title):
    (tum := folder.parent / "poses.tum").write_text(title + TUM)
    table = {"time": EPOCH + TIMES, "v": 0.5 + 0 * TIMES, "w": TIMES / 10}
    (folder / "mocap.csv").unlink()
    for source in table, folder, folder / "cmd_vel.csv":
        (drive,) = read_logs([source], room, {"truth": str(tum)})
        np.testing.assert_allclose(
            drive.truth, np.c_[TIMES / 2, 0 * TIMES + 0.125, TIMES], atol=1e-9
        )
    with pytest.raises(tlqg.ScenarioError, match="poses.tum: its times are not the log's"):
        read_logs([table | {"time": TIMES}], room, {"truth": str(tum)})


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("x,y\n1,2\n", "truth.txt:1: give a topic as `rostopic echo -p` exports it, or a TUM"),
        (TUM.replace(" 0.125 ", " ", 9).replace(" ", " 0.125 ", 1), "truth.txt:2: 7 cells where 8"),
        ("%time,field.pose.position.x,field.pose.orientation.w\n1,2,3\n", "it has no field y"),
        ("%time,field.linear.y,field.angular.z\n1,2,3\n", "truth.txt: x: unknown field 'x'"),
        ("%time,field.pose.position.x\n", "there are no rows"),
    ],
    ids=range(5),
)
def test_a_file_of_poses_that_cannot_be_used_says_why(folder, room, text, error):
    (path := folder.parent / "truth.txt").write_text(text)
    with pytest.raises(tlqg.ScenarioError, match=error):
        read_logs([folder / "cmd_vel.csv"], room, {"truth": str(path)})
