"""Obstacles that block the robot but not its sight, typed or from keep-out masks."""

import numpy as np
import pytest
import yaml
from PIL import Image
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import readings_at

PIT = {"polygon": [[1.5, -0.5], [2.5, -0.5], [2.5, 1], [1.5, 1]]}
CAMERA = {"model": "range-bearing", "landmarks": [[4, 0.5], [2, 0]], "occluded": True}
BASE = POINT | {"sensors": [CAMERA], "starts": 1}


def write_map(folder, name, greys, origin):
    Image.fromarray(np.array(greys, np.uint8)).save(folder / f"{name}.pgm")
    keys = {"image": f"{name}.pgm", "resolution": 0.5, "origin": origin, "free_thresh": 0}
    (path := folder / f"{name}.yaml").write_text(yaml.safe_dump(keys))
    return path


@pytest.fixture
def maps(tmp_path):
    """An empty hall, and a smaller mask in which `PIT` is black."""
    hall = write_map(tmp_path, "hall", np.full((12, 16), 255), [-2, -3, 0])
    pit = np.pad(np.zeros((3, 2)), 1, constant_values=255)
    return [hall, write_map(tmp_path, "mask", pit, [1, -1, 0])]


def blocked(s, *points):
    return [bool(s.world.overlaps(s.robot, np.array([p, p], float)).any()) for p in points]


def seen(s, point):
    z = readings_at(s, 1, np.array(point, float), np.random.default_rng(0))
    return np.isfinite(z[::2]).tolist()


@pytest.mark.parametrize("track", [None, [[0, 0, 0], [8, 0, 0.1]]])
def test_an_unseen_obstacle_blocks_the_robot_and_hides_nothing(caplog, track):
    s = scenario(BASE, obstacles=[PIT | {"unseen": True, "track": track}])
    assert seen(s, [0, 0]) == [True, True] and not caplog.messages
    open_view = scenario(BASE, obstacles=[PIT | {"track": track}], sensors__0__occluded=False)
    plan = tlqg.plan(s)
    assert plan.cost == pytest.approx(tlqg.plan(open_view).cost) and plan.states[4, 1] < -0.4
    assert seen(scenario(BASE, obstacles=[PIT | {"track": track}]), [0, 0]) == [False, False]


def test_a_wall_still_hides_beside_an_unseen_obstacle():
    wall = {"circle": {"center": [3.3, 0.4], "radius": 0.2}}
    s = scenario(BASE, obstacles=[PIT | {"unseen": True}, wall])
    assert seen(s, [0, 0]) == [False, True]
    assert s.system.sensors[0].sight(np.zeros(2))[0] == pytest.approx([0, 1])


def test_a_mask_blocks_only_its_own_cells(maps):
    s = scenario(BASE, map=maps)
    assert blocked(s, (2, 0.9), (2, 1.1), (0, 0), (7, 0)) == [True, False, False, True]
    assert seen(s, [0, 0]) == [True, True]
    assert blocked(scenario(BASE, map=[None, maps[1]]), (2, 0.9), (7, 0)) == [True, False]


def test_a_mask_may_be_all_free_or_all_black(maps, tmp_path, caplog):
    black = write_map(tmp_path, "black", np.zeros((2, 2)), [3, 1, 0])
    s = scenario(BASE, map=[maps[0], maps[0], black])
    assert blocked(s, (3.5, 1.5), (2.9, 1.5)) == [True, False] and not caplog.messages


@pytest.mark.slow
def test_a_plan_with_a_mask_loads_and_replans_without_its_files(maps, tmp_path):
    plan = tlqg.plan(scenario(BASE, map=maps))
    typed = scenario(BASE, map=maps[0], obstacles=[PIT | {"unseen": True}])
    assert plan.cost == pytest.approx(tlqg.plan(typed).cost, rel=1e-4)
    plan.save(tmp_path / "plan.json")
    for file in [*maps, *tmp_path.glob("*.pgm")]:
        file.unlink()
    loaded = tlqg.load_plan(tmp_path / "plan.json")
    controller = tlqg.Controller(loaded.scenario, loaded)
    quiet_steps(loaded.scenario, controller, 1)
    post = {"circle": {"center": [5, 2], "radius": 0.2}}
    assert controller.replan() and controller.update({"obstacles": [post]})
    now = controller.plan.scenario
    assert blocked(now, (2, 0), (5, 2)) == [True, True] and seen(now, [0, 0]) == [True, True]
    assert not now.world.overlaps(now.robot, controller.plan.states).any()


@pytest.mark.slow
def test_a_picture_tells_unseen_obstacles_from_walls(maps):
    from tlqg_pyomo.report.pictures import plan_picture

    figure = plan_picture(tlqg.plan(scenario(BASE, map=maps)))
    figure.savefig(maps[0].with_name("plan.png"))
    hatched = [p.get_path().vertices for a in figure.axes for p in a.patches if p.get_hatch()]
    assert [*hatched[0].min(axis=0), *hatched[0].max(axis=0)] == [1.5, -0.5, 2.5, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"map": []}, "map: the list is empty"),
        ({"map": [None, "none.yaml"]}, r"map\[1\]: there is no file"),
        ({"map": [None, None]}, r"map\[1\]: .*keep-out mask"),
        ({"map": [None, {"environment": {}}]}, r"map\[1\]: .*must be a ROS map"),
        ({"obstacles": [PIT | {"unseen": "glass"}]}, "unseen: expected true or false"),
        ({"sensors__0__blind_in": [PIT | {"unseen": True}]}, "unknown key 'unseen'"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        scenario(BASE, **changes)
