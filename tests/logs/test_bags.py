"""Logs as ROS 2 bags, written here with the `rosbags` library."""

import json
import math

import numpy as np
import pytest
import yaml
from problems.drives import wander, write_log
from ros_messages import (
    COMMANDS,
    EPOCH,
    ROOM,
    SCAN,
    header,
    message,
    odometry,
    pose,
    scan,
    stamped_pose,
    twist,
    with_covariance,
    write_bag,
)
from rosbags.rosbag2 import StoragePlugin

import tlqg_pyomo as tlqg
from tlqg_pyomo.logs.reading import read_logs


@pytest.fixture(scope="module")
def room():
    return tlqg.load_scenario(ROOM)


@pytest.fixture(scope="module")
def log():
    drive = wander(24, source=ROOM)
    return drive | {name: np.float32(drive[name]).astype(float) for name in SCAN}


def topics_of(log, command="Twist"):
    def rows(*names):
        table = np.transpose([log[name] for name in ("time", *names)])
        return [row for row in table.tolist() if not math.isnan(row[1])]

    def fix(t, x, y):
        inner = with_covariance("Pose", pose(x, y, 0))
        return message("geometry_msgs/PoseWithCovarianceStamped", header(t), inner)

    return {
        "/drive": [(row[0], COMMANDS[command](*row)) for row in rows("v", "w")],
        "/front/scan": [(row[0], scan(row[0], row[1:])) for row in rows(*SCAN)],
        "/gps": [(row[0], fix(*row)) for row in rows("zx", "zy")],
        "/reference": [(r[0], stamped_pose(*r)) for r in rows("true_x", "true_y", "true_theta")],
    }


@pytest.mark.parametrize(
    ("command", "storage"), [("Twist", "MCAP"), ("TwistStamped", "SQLITE3"), ("Odometry", "MCAP")]
)
def test_the_same_drive_as_a_bag_and_as_a_table_gives_the_same_replay(
    cli, tmp_path, log, command, storage
):
    (tmp_path / "room.yaml").write_text(yaml.safe_dump(ROOM))
    write_bag(tmp_path / "bag", topics_of(log, command), StoragePlugin[storage])
    write_log(tmp_path / "log.csv", log | {"time": EPOCH + log["time"]})
    chosen = ["--topic", "truth=/reference", "--topic", "zx,zy=/gps"]
    ran = cli("replay", "room.yaml", "bag", *chosen, "--out", "a", "--no-plots")
    assert ran.code == cli("replay", "room.yaml", "log.csv", "--out", "b", "--no-plots").code == 0
    assert "On /drive, v is linear.x, w is angular.z." in ran.out
    a, b = (np.loadtxt(f"{out}/replay.csv", delimiter=",", skiprows=1) for out in "ab")
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-9)
    a, b = (json.loads((tmp_path / out / "replay.json").read_text()) for out in "ab")
    assert a["readings"].keys() == {"scan_x", "scan_y", "scan_heading", "zx", "zy"}
    for key in ("position_rmse", "nees_per_state", "nis_per_reading"):
        assert a[key] == pytest.approx(b[key])


def test_only_plain_topics_are_read_unasked_and_the_rest_are_named(tmp_path, room, log):
    topics = topics_of(log)
    (drive,) = read_logs([write_bag(tmp_path / "a", topics)], room)
    assert not drive.has_truth and "Not read: /gps, /reference" in " ".join(drive.notes)
    topics["/ground_truth"] = topics.pop("/reference")
    (file,) = write_bag(tmp_path / "b", topics).glob("*.mcap")
    assert read_logs([file], room)[0].has_truth


def test_any_field_can_be_a_column(tmp_path, room):
    wheels = np.array([0.5, -0.25]), np.empty(0)
    state = [message("sensor_msgs/JointState", header(t), [], np.empty(0), *wheels) for t in (0, 1)]
    bag = write_bag(tmp_path / "bag", {"/joints": list(enumerate(state))})
    (drive,) = read_logs([bag], room, {"v,w": "/joints:velocity[0],velocity[1]"})
    assert drive.controls.tolist() == [[0.5, -0.25]] * 4


def test_odometry_without_a_twist_gives_speeds_from_its_poses(tmp_path, room):
    arc = [(t, 2 * math.sin(t / 4), 2 - 2 * math.cos(t / 4), t / 4) for t in np.arange(21) / 10]
    bag = write_bag(tmp_path / "bag", {"/odom": [(t, odometry(t, 0, 0, at)) for t, *at in arc]})
    np.testing.assert_allclose(read_logs([bag], room)[0].controls, [[0.5, 0.25]] * 8, rtol=1e-4)


def test_topics_on_different_clocks_go_by_the_time_of_recording(tmp_path, room, log):
    topics = topics_of(log)
    topics["/drive"] = [(t + 500, one) for t, one in topics["/drive"]]
    (drive,) = read_logs([write_bag(tmp_path / "bag", topics, delay=500)], room)
    (wanted,) = read_logs([write_bag(tmp_path / "one", topics_of(log))], room)
    np.testing.assert_allclose(drive.controls, wanted.controls, atol=1e-5)
    assert "Time goes by the stamps on /front/scan" in " ".join(drive.notes)


def test_a_message_without_its_stamp_counts_when_the_others_would(tmp_path, room):
    poses = [(t, stamped_pose(t if t != 1 else -EPOCH, t**2, 0, 0)) for t in (0, 1, 2)]
    bag = write_bag(tmp_path / "bag", {"/cmd_vel": [(0, twist(0, 0))], "/mocap": poses})
    assert read_logs([bag], room)[0].truth[::4, 0].tolist() == [0, 1, 4]


def test_of_several_scans_in_a_step_the_nearest_counts(tmp_path, room):
    scans = [(t, scan(t, np.full(60, 1 + t))) for t in (0.15, 0.27, 0.35, 0.5)]
    bag = write_bag(tmp_path / "bag", {"/cmd_vel": [(0, twist(0, 0))], "/scan": scans})
    (drive,) = read_logs([bag], room)
    assert drive.readings[:, 0] == pytest.approx([1.27, 1.5]) and "2 of 4" in " ".join(drive.notes)


STILL = [(t, twist(0, 0)) for t in (0, 1)]


@pytest.mark.parametrize(
    ("topics", "chosen", "error"),
    [
        ({"/a": STILL, "/b": STILL}, {}, r"controls may be on /a or /b; .* --topic controls=/a"),
        (
            {"/a": STILL},
            {"controls": "/c"},
            r"controls=/c: there are no such messages.* has /a \(Twist\)",
        ),
        ({"/a": STILL}, {"vee": "/a"}, r"--topic: unknown name 'vee'"),
        ({"/a": STILL}, {"v": "/a:linear.q"}, r"/a: linear.q: unknown field 'q'"),
        ({"/a": STILL}, {"truth": "/a"}, r"/a: x: unknown field 'x'"),
        ({"/p": [(0, stamped_pose(0, 0, 0, 0))]}, {}, r"the control 'v' never appears"),
        ({"/a": STILL, "/s": [(0, scan(0, np.ones(90), 0))]}, {}, r"`beams: 90, angle_min: 0,"),
        (
            {"/a": [(t, odometry(stamp, 1, 0)) for t, stamp in ((0, 0), (1, 1), (2, -7))]},
            {},
            r"/a, 0 s in: time runs backwards",
        ),
    ],
)
def test_a_bag_that_does_not_suit_is_refused_by_topic(tmp_path, room, topics, chosen, error):
    with pytest.raises(tlqg.ScenarioError, match=error):
        read_logs([write_bag(tmp_path / "bag", topics)], room, chosen)


def test_a_lidar_that_is_mounted_backwards_is_read_in_the_order_of_its_ranges(tmp_path, room, log):
    topics = topics_of(log)
    straight = write_bag(tmp_path / "straight", topics)
    topics["/front/scan"] = [(t, scan(t, one.ranges, first=0)) for t, one in topics["/front/scan"]]
    turned = write_bag(tmp_path / "turned", topics)
    with pytest.raises(tlqg.ScenarioError, match="mounted turned.* scan=/scan:ranges"):
        read_logs([turned], room)
    with pytest.raises(tlqg.ScenarioError, match="reads only `ranges`"):
        read_logs([turned], room, {"scan": "/front/scan:intensities"})
    (wanted,) = read_logs([straight], room)
    (found,) = read_logs([turned], room, {"scan": "/front/scan:ranges"})
    assert np.isfinite(found.readings).any()
    np.testing.assert_array_equal(found.readings, wanted.readings)


def test_a_damaged_bag_is_refused_with_a_remedy(tmp_path, room, log):
    (file,) = write_bag(tmp_path / "bag", topics_of(log)).glob("*.mcap")
    file.write_bytes(file.read_bytes()[:3000])
    for path in (file.parent, tmp_path):
        with pytest.raises(tlqg.ScenarioError, match="cannot be read as a ROS 2 bag.* reindex"):
            read_logs([path], room)
