"""Walls that hide landmarks."""

import json

import numpy as np
import pytest
import shapely
from support import FORMULATIONS, POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import readings_at

WALL = {"polygon": [[1, 0.8], [3, 0.8], [3, 1], [1, 1]]}
CAMERA = {"model": "range-bearing", "landmarks": [[2, 1.2], [2, -2.5]], "occluded": True}
SCREENED = POINT | {"sensors": [CAMERA], "obstacles": [WALL], "starts": 1}


def seen_from(s, point, step=1):
    z = readings_at(s, step, np.array(point, float), np.random.default_rng(0))
    return list(np.isfinite(z[::2]))


def test_a_wall_hides_and_a_tag_on_it_is_seen_from_its_own_side():
    s = scenario(SCREENED, sensors__0__landmarks=[[2, 1.2], [2, 0.8], [2, 1]])
    assert seen_from(s, [2.3, 0]) == [False, True, False]
    assert seen_from(s, [1.5, 3]) == [True, False, True]
    assert s.system.sensors[0].sight(np.array([2.3, 0]))[0] == pytest.approx([0, 1, 0])
    assert seen_from(scenario(SCREENED, sensors__0__occluded=False), [2.3, 0]) == [True, True]


def test_a_moving_obstacle_hides_from_where_it_is():
    cart = {"circle": {"center": [2, 0.6], "radius": 0.2}, "track": [[2, 0, 0], [4, 3, 0]]}
    s = scenario(SCREENED, obstacles=[cart])
    assert [seen_from(s, [2, 0], step)[0] for step in (2, 3)] == [False, True]
    shares = s.throughout.sensors[0].sight(np.tile([2.0, 0], (8, 1)))[0][:, 0]
    assert shares == pytest.approx([0, 0, 1, 1, 1, 1, 1, 1])


@pytest.mark.parametrize("seed", range(3))
def test_the_stand_in_never_overrates_and_keeps_most_of_what_is_seen(seed):
    rng = np.random.default_rng(seed)
    clutter = [{"circle": {"center": c, "radius": 0.15}} for c in rng.uniform(0, 5, (3, 2))]
    marks = [*rng.uniform(0.5, 4.5, (3, 2)), [2.9, 0.6]]
    s = scenario("office", obstacles=clutter, sensors=[CAMERA | {"landmarks": marks}])
    (sensor,), states = s.system.sensors, rng.uniform([0, 0, 0], [8, 5, 1], (4000, 3))
    states = states[s.world.clearance(states[:, :2], 0.3) >= 0.25]
    walls = shapely.union_all([shape.outline for shape in s.world.shapes])
    rays = [shapely.linestrings([[x[:2], m] for x in states]) for m in marks]
    seen = ~shapely.intersects(walls, rays).T
    assert (sensor.in_sight(states, s.world, 0) == seen).mean() > 0.999
    shares = sensor.sight(states)[0]
    assert shares[~seen].max() < 1e-12 and shares[seen].mean() > 0.7


def test_a_landmark_inside_a_wall_is_warned_of(caplog):
    scenario(SCREENED, sensors__0__landmarks=[[2, 0.9]], sensors__0__landmark_ids=["door"])
    assert "inside an obstacle, and are never seen: door" in caplog.text


def test_april_tags_have_their_ids_and_are_seen_from_the_front(tmp_path):
    def tag(number, x, yaw):
        turn = {"W": np.cos(yaw / 2), "X": 0, "Y": 0, "Z": np.sin(yaw / 2)}
        place = {"x": x, "y": 1, "z": 0.3}
        return {"ID": number, "pose": {"translation": place, "rotation": {"quaternion": turn}}}

    (file := tmp_path / "tags.json").write_text(
        json.dumps({"tags": [tag(7, 1, -1.5), tag(3, 3, 1.5)]})
    )
    s = scenario(POINT, sensors=[CAMERA | {"landmarks": file}])
    tlqg.plan(s).save(tmp_path / "plan.json")
    for one in (s, tlqg.load_plan(tmp_path / "plan.json").scenario):
        assert one.system.labels == ("range[7]", "bearing[7]", "range[3]", "bearing[3]")
        assert [seen_from(one, [2, y]) for y in (0, 2)] == [[True, False], [False, True]]
    plain = scenario(POINT, sensors=[CAMERA | {"landmarks": file, "occluded": False}])
    assert seen_from(plain, [2, 0]) == [True, False]


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_hidden_landmark_is_no_lure(formulation):
    weights = {"cost__uncertainty": 2000, "formulation": formulation, "waypoints": [[2, 0]]}
    assert tlqg.plan(scenario(SCREENED, **weights)).states[4, 1] < -0.3
