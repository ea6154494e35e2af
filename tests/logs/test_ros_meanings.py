"""What ROS's messages mean: timeouts, clocks, frames, mounts, sweeps and limits."""

import math
import shutil

import numpy as np
import pytest
import yaml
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
from scipy.spatial.transform import Rotation

import tlqg_pyomo as tlqg
from tlqg_pyomo.logs.reading import read_logs

TIMES = np.arange(61) / 10


@pytest.fixture(scope="module")
def room():
    return tlqg.load_scenario(ROOM)


@pytest.fixture
def read(tmp_path, room):
    def read(topics, scenario=room, chosen=None):
        shutil.rmtree(tmp_path / "bag", ignore_errors=True)
        return read_logs([write_bag(tmp_path / "bag", topics, delay=0)], scenario, chosen)[0]

    return read


def circling(t, v=0.5, w=0.8):
    """The pose after `t` seconds on a circle from the origin."""
    return v / w * np.sin(w * t), v / w * (1 - np.cos(w * t)), w * t


@pytest.mark.parametrize("witness", ["/odom", "/mocap"])
@pytest.mark.parametrize("timeout", [0.25, 1, 100])
def test_a_command_lasts_as_long_as_the_robot_is_seen_to_go_on(read, witness, timeout):
    driven = np.minimum(TIMES, 1 + timeout)
    seen = [
        (t, odometry(t, 0.5 * share, 0.8 * share, circling(d)))
        if witness == "/odom"
        else (t, stamped_pose(t, *circling(d)))
        for t, d, share in zip(TIMES, driven, np.gradient(driven, 0.1, edge_order=1))
    ]
    commands = [(t, twist(0.5, 0.8)) for t in TIMES[:11]] + [(6, twist(0, 0))]
    drive = read({"/cmd_vel": commands, witness: seen})
    assert drive.controls.sum(axis=0) / 4 == pytest.approx(driven[-1] * np.r_[0.5, 0.8], rel=0.05)


def test_unseen_a_base_stops_after_half_a_second_unless_commands_are_always_slower(read):
    burst = [(t, twist(1, 0)) for t in (0, 0.1, 0.2, 0.25, 3)]
    assert read({"/cmd_vel": burst}).controls[:, 0].tolist() == [1] * 3 + [0] * 9
    assert read({"/cmd_vel": [(t, twist(1, 0)) for t in range(5)]}).controls[:, 0].all()
    as_it_is = {"v,w": "/cmd_vel:.linear.x,.angular.z"}
    assert read({"/cmd_vel": burst}, chosen=as_it_is).controls[:, 0].all()


@pytest.mark.parametrize("clock", ["/clock", "/ground_truth"])
def test_commands_count_in_the_time_of_a_simulation_whose_pace_changes(read, clock):
    recorded = np.where(TIMES < 3, 3 * TIMES, 9 + (TIMES - 3) / 2)
    stamped = [stamped_pose(20 + t - EPOCH, 0, 0, 0) for t in TIMES]
    if clock == "/clock":
        stamped = [message("rosgraph_msgs/Clock", one.header.stamp) for one in stamped]
    commands = [(at, twist(t // 1, 0)) for at, t in zip(recorded, TIMES + 1e-9)]
    drive = read({"/cmd_vel": commands, clock: list(zip(recorded, stamped))})
    np.testing.assert_allclose(drive.times, 20 + np.arange(25) / 4)
    np.testing.assert_allclose(drive.controls[:, 0], np.arange(24) // 4, atol=0.05)


def in_the_world(t):
    return 0.5 * math.cos(0.8 * t), 0.5 * math.sin(0.8 * t)


def test_a_twist_in_the_worlds_frame_is_turned_into_the_bodys(read):
    odom = [(t, odometry(t, x, 0.8, circling(t), y)) for t in TIMES for x, y in [in_the_world(t)]]
    np.testing.assert_allclose(read({"/odom": odom}).controls, [[0.5, 0.8]] * 24)
    stamped = [
        (t, message("geometry_msgs/TwistStamped", header(t, "odom"), one.twist.twist))
        for t, one in odom
    ]
    poses = [(t, stamped_pose(t, *circling(t))) for t in TIMES]
    np.testing.assert_allclose(read({"/v": stamped, "/mocap": poses}).controls, [[0.5, 0.8]] * 24)


@pytest.mark.parametrize("v", [-0.5, 500])
def test_a_twist_that_matches_its_poses_in_no_frame_is_refused(read, v):
    odom = {"/odom": [(t, odometry(t, v, 0.8, circling(t))) for t in TIMES]}
    with pytest.raises(tlqg.ScenarioError, match="/odom: its twist does not match its poses"):
        read(odom)
    drive = read(odom, chosen={"v,w": "/odom:twist.twist.linear.x,twist.twist.angular.z"})
    assert drive.controls[0, 0] == pytest.approx(v)


def test_a_point_robot_gets_velocities_in_the_world(read):
    start = {"mean": [0, 0], "std": 0.1}
    point = tlqg.load_scenario({"dt": 0.1, "robot": "point", "sensors": [], "start": start})
    odom = [(t, odometry(t, 0.5, 0.8, circling(t))) for t in TIMES]
    commands = [(t, twist(0.5, 0.8)) for t in TIMES]
    for topics in {"/odom": odom}, {"/odom": odom, "/cmd_vel": commands}:
        wanted = [in_the_world(t) for t in TIMES[:-1]]
        np.testing.assert_allclose(read(topics, point).controls, wanted, atol=1e-9)
    with pytest.raises(tlqg.ScenarioError, match="no poses say which way its twist points"):
        read({"/cmd_vel": commands}, point)


def ranges_in_a_box(x, y, angles):
    """To the walls at 3.8 from the origin."""
    directions = np.array([np.cos(angles), np.sin(angles)])
    with np.errstate(divide="ignore"):
        return ((3.8 - np.sign(directions) * [x, y]) / np.abs(directions)).min(axis=0)


def link(parent, child, position, angles):
    turn = message("geometry_msgs/Quaternion", *Rotation.from_euler("xyz", angles).as_quat())
    inner = message("geometry_msgs/Transform", message("geometry_msgs/Vector3", *position), turn)
    return message("geometry_msgs/TransformStamped", header(0, parent), child, inner)


def scans_from(at, yaw, sense=1, sweep=0, counts=(180,)):
    """A bag's topics for a robot that circles in the box, with a lidar that is mounted so."""
    scans = []
    for i, t in enumerate(np.arange(13) / 4):
        share = np.arange(count := counts[i % len(counts)]) / count
        x, y, heading = circling(t + sweep * share)
        place = x + 1j * y + complex(*at) * np.exp(1j * heading)
        angles = heading + yaw + sense * (2 * np.pi * share - np.pi)
        scans.append((t, scan(t, ranges_in_a_box(place.real, place.imag, angles), sweep=sweep)))
    poses = [(t, stamped_pose(t, *circling(t))) for t, _ in scans]
    return {"/cmd_vel": [(t, twist(0.5, 0.8)) for t, _ in scans], "/scan": scans, "/mocap": poses}


BOX = ROOM | {
    "robot": {
        "states": ["x", "y", "theta"],
        "controls": ["v", "w"],
        "noises": ["a", "b", "c"],
        "angles": ["theta"],
        "rates": {"x": "v*cos(theta) + a/10", "y": "v*sin(theta) + b/10", "theta": "w + c/10"},
    },
    "sensors": [{"model": "lidar", "beams": 180, "max_range": 8, "noise": 0.02}],
    "obstacles": [
        {"polygon": np.array([[-4, 3.8], [4, 3.8], [4, 4], [-4, 4]]) @ turn}
        for turn in ([[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]])
    ],
}


@pytest.mark.slow
def test_a_mount_is_found_along_a_chain_of_static_frames(tmp_path, caplog):
    chain = [
        link("mast", "/laser", [0.1, 0, 0.3], [np.pi, 0, 0.4]),  # upside down
        link("base_link", "mast", [0.2, -0.1, 0], [0, 0, np.pi / 2]),
        link("map", "base_link", [9, 9, 0], [0, 0, 1]),
    ]
    topics = scans_from([0.2, 0], np.pi / 2 + 0.4, sense=-1)
    topics["/tf_static"] = [(0, message("tf2_msgs/TFMessage", [one])) for one in chain]
    bag = write_bag(tmp_path / "bag", topics)
    assert tlqg.replay(BOX, bag).summary["position_worst"] < 0.03
    assert '--set "sensors.0.at=[0.2, 0.0]"' in caplog.text
    caplog.clear()
    fan = {"angle_min": 0.4 + 1.5 * np.pi, "angle_max": 0.4 - np.pi / 2 + np.pi / 90}
    written = BOX | {"sensors": [BOX["sensors"][0] | fan | {"at": [0.2, 0]}]}
    assert tlqg.replay(written, bag).summary["position_worst"] < 0.03 and not caplog.messages


def test_a_tilted_lidar_is_refused(read):
    tilted = message("tf2_msgs/TFMessage", [link("base_link", "laser", [0, 0, 1], [0, 0.5, 0])])
    with pytest.raises(tlqg.ScenarioError, match="/scan: /tf_static has it tilted"):
        read(scans_from([0, 0], 0, counts=[60]) | {"/tf_static": [(0, tilted)]})


@pytest.mark.parametrize(
    ("sweep", "counts"), [(0.2, [180]), (0, [178, 180, 181]), (0.1, [179, 180])]
)
def test_a_scan_is_taken_as_from_its_step_along_the_lidars_beams(read, sweep, counts):
    box = tlqg.load_scenario(BOX, {"sensors.0.at": [0.3, 0.1]})
    wanted = read(scans_from([0.3, 0.1], 0), box).readings
    errors = np.abs(read(scans_from([0.3, 0.1], 0, 1, sweep, counts), box).readings - wanted)
    assert np.isnan(errors).mean() < 0.03 and np.nanquantile(errors, 0.95) < 0.003


def test_ranges_beyond_a_messages_limits_are_no_readings(read):
    odd = [0, 0.01, -np.inf, np.nan, 5, 5.5, np.inf, *[2] * 53]
    still = [(t, twist(0, 0)) for t in (0, 1)]
    drive = read({"/cmd_vel": still, "/scan": [(1, scan(1, odd, reach=5))]})
    np.testing.assert_equal(drive.readings[-1, :8], [*[np.nan] * 4, *[np.inf] * 3, 2])
    assert drive.scenario.system.sensors[0].beams.max_range == 5
    sonar = [
        (t, message("sensor_msgs/Range", header(t), 0, 0.1, 0.2, 4, distance))
        for t, distance in zip((0.25, 0.5, 0.75, 1), (0, 1.5, 4, -np.inf))
    ]
    drive = read({"/cmd_vel": still, "/sonar": sonar}, chosen={"zx": "/sonar"})
    np.testing.assert_equal(drive.readings[:, 60], [np.nan, 1.5, np.nan, np.nan])


def test_one_file_of_a_split_bag_stands_for_all_of_it(tmp_path, room):
    for i, name in enumerate(("run", "later")):
        write_bag(tmp_path / name, {"/cmd_vel": [(3 * i + t, twist(i, 0)) for t in TIMES[:31]]})
    files = [next((tmp_path / name).glob("*.mcap")) for name in ("run", "later")]
    files = [file.rename(tmp_path / "run" / f"run_{i}.mcap") for i, file in enumerate(files)]
    metadata = yaml.safe_load((listing := tmp_path / "run" / "metadata.yaml").read_text())
    metadata["rosbag2_bagfile_information"]["relative_file_paths"] = [one.name for one in files]
    listing.write_text(yaml.safe_dump(metadata))
    assert read_logs(files[1:], room)[0].controls[:, 0].tolist() == [0] * 12 + [1] * 12
    with pytest.raises(tlqg.ScenarioError, match="run_1.mcap: all of .* is read already"):
        read_logs(files, room)
    listing.unlink()
    with pytest.raises(tlqg.ScenarioError, match="one file of a split bag; run `ros2 bag reindex`"):
        read_logs(files[:1], room)
