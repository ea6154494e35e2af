"""The ROS 2 bag, read back by another library than the one that wrote it."""

from collections import defaultdict

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from support import POINT, ROOT, scenario

import tlqg_pyomo as tlqg


def exported(cli, tmp_path, s, *words):
    (plan := tlqg.plan(s)).save(tmp_path / "plan.json")
    assert cli("export", "plan.json", "--bag", "bag", *words).code == 0
    topics = defaultdict(list)
    with (tmp_path / "bag" / "bag.mcap").open("rb") as file:
        for found in make_reader(
            file, decoder_factories=[DecoderFactory()]
        ).iter_decoded_messages():
            topics[found.channel.topic].append(found.decoded_message)
    return plan, topics


@pytest.mark.slow
def test_the_bag_holds_the_plans_poses_covariances_and_map(cli, tmp_path):
    plan, topics = exported(cli, tmp_path, scenario("office", starts=1), "--start", 100.25)
    (path,), beliefs, (grid,) = (topics[name] for name in ("/plan", "/plan/belief", "/map"))
    assert len(path.poses) == len(beliefs) == 41
    for t, (stamped, belief) in enumerate(zip(path.poses, beliefs)):
        x, y, theta = plan.states[t]
        for message, pose in ((stamped, stamped.pose), (belief, belief.pose.pose)):
            stamp, at, q = message.header.stamp, pose.position, pose.orientation
            assert (message.header.frame_id, stamp.sec + stamp.nanosec / 1e9) == (
                "map",
                100.25 + t / 2,
            )
            assert [at.x, at.y, at.z] == [x, y, 0]
            assert [q.x, q.y, q.z, q.w] == pytest.approx(
                [0, 0, np.sin(theta / 2), np.cos(theta / 2)]
            )
        expected = np.zeros((6, 6))
        expected[np.ix_([0, 1, 5], [0, 1, 5])] = plan.covariances[t]
        assert np.reshape(belief.pose.covariance, (6, 6)) == pytest.approx(expected)
    rows, columns = np.indices((grid.info.height, grid.info.width)).reshape(2, -1) + 0.5
    solid = plan.scenario.world.clearance(grid.info.resolution * np.c_[columns, rows], 0.01) <= 0
    assert list(grid.data) == list(100 * solid)


def test_shapes_become_a_grid_and_an_old_bag_is_left_alone(cli, tmp_path):
    s = scenario(POINT, obstacles=[{"circle": {"center": [2, 1], "radius": 0.5}}], starts=1)
    (grid,) = exported(cli, tmp_path, s, "--frame", "odom")[1]["/map"]
    area = np.count_nonzero(grid.data) * grid.info.resolution**2
    assert grid.header.frame_id == "odom" and area == pytest.approx(np.pi / 4, rel=0.03)
    again = cli("export", "plan.json", "--bag", "bag")
    assert again.code == 2 and "already exists" in again.err


def value_at(grid, point):
    corner = grid.info.origin.position
    column, row = np.subtract(point, [corner.x, corner.y]) // grid.info.resolution
    assert 0 <= column < grid.info.width and 0 <= row < grid.info.height
    return grid.data[int(row * grid.info.width + column)]


def test_a_grid_from_shapes_covers_the_whole_path(cli, tmp_path):
    detour = {"low": {"require": "y <= -3", "steps": [4, 4]}}
    post = {"circle": {"center": [2, 1], "radius": 0.5}}
    s = scenario(POINT, obstacles=[post], constraints=detour, starts=1)
    plan, topics = exported(cli, tmp_path, s)
    assert [value_at(topics["/map"][0], x + [0, -0.05]) for x in plan.states] == [0] * 9
    assert "/keepout_filter_mask" not in topics


def test_the_frame_is_known_to_tf(cli, tmp_path):
    (message,) = exported(cli, tmp_path, scenario(POINT), "--frame", "odom")[1]["/tf_static"]
    (link,) = message.transforms
    assert (link.header.frame_id, link.child_frame_id) == ("odom", "odom_plan")
    assert (link.transform.translation.x, link.transform.rotation.w) == (0, 1)
    metadata = yaml.safe_load((tmp_path / "bag" / "metadata.yaml").read_text())
    topics = metadata["rosbag2_bagfile_information"]["topics_with_message_count"]
    profiles = {t["topic_metadata"]["name"]: t["topic_metadata"] for t in topics}
    (offered,) = yaml.safe_load(profiles["/tf_static"]["offered_qos_profiles"])
    assert offered["durability"] == 1  # transient local, which tf listens for


def test_unseen_obstacles_are_a_mask_and_not_part_of_the_map(cli, tmp_path):
    post, pit = ({"circle": {"center": [2, y], "radius": 0.5}} for y in (1, -1))
    s = scenario(POINT, obstacles=[post, pit | {"unseen": True}], starts=1)
    topics = exported(cli, tmp_path, s)[1]
    (walls,), (mask,) = topics["/map"], topics["/keepout_filter_mask"]
    assert [value_at(grid, (2, y)) for grid in (walls, mask) for y in (1, -1)] == [100, 0, 0, 100]


@pytest.mark.slow
def test_a_lidars_expected_scans_come_with_their_frames(cli, tmp_path):
    s = scenario(ROOT / "tests" / "stored" / "plans-with-a-lidar" / "pit.yaml")
    _, topics = exported(cli, tmp_path, s)
    scans, frames = topics["/plan/scan"], topics["/tf"]
    assert len(scans) == len(frames) == 15
    link = frames[0].transforms[0]
    assert link.child_frame_id == scans[0].header.frame_id == "map_plan_scan"
    assert link.transform.translation.x == pytest.approx(1.1)
    assert scans[0].angle_min + 45 * scans[0].angle_increment == pytest.approx(0, abs=1e-6)
    assert scans[0].ranges[45] == pytest.approx(4.7)  # over the pit, to the far wall
