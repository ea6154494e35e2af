"""Landmarks that are read from their front only."""

import json

import numpy as np
import pytest
from support import POINT, kalman, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import readings_at

TOWARDS_A_TAG = {
    "dt": 0.5,
    "horizon": 12,
    "robot": {"model": "unicycle"},
    "sensors": [{"model": "range-bearing", "landmarks": [[5, 0.5, 0.5]]}],
    "start": {"mean": [0, 0, 0], "std": 0.05},
    "goal": {"state": {"x": 2.5, "y": 0}, "radius": 0.2},
    "cost": {"uncertainty": 100, "control": 1},
}
POSE = {
    "translation": {"x": 5, "y": 0.5, "z": 0.5},
    "rotation": {"quaternion": {"W": 1, "X": 0, "Y": 0, "Z": 0}},
}
FILES = {
    "tags.csv": "ID,X,Y,Z,Z-Rotation,X-Rotation\n1,5,0.5,0.5,0,0\n",
    "tags.json": json.dumps({"tags": [{"ID": 1, "pose": POSE}]}),
}


@pytest.mark.parametrize("occluded", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_a_plan_does_not_count_on_a_tags_back(tmp_path, caplog, name, occluded):
    (file := tmp_path / name).write_text(FILES[name])
    s = scenario(TOWARDS_A_TAG, sensors__0__landmarks=file, sensors__0__occluded=occluded)
    tlqg.plan(s).save(tmp_path / "plan.json")
    file.unlink()
    plan = tlqg.load_plan(tmp_path / "plan.json")
    _, unaided = kalman(scenario(TOWARDS_A_TAG, sensors=[]), plan.controls)
    assert plan.covariances == pytest.approx(unaided, abs=1e-8)
    assert plan.covariances[-1, 1, 1] ** 0.5 == pytest.approx(0.149, abs=5e-4)
    [said] = caplog.messages
    assert "sensors[0]" in said and "faces away" in said


@pytest.mark.parametrize("facing", [["180 deg"], [None], False])
def test_a_tags_front_is_read_in_full(caplog, facing):
    plan = tlqg.plan(scenario(TOWARDS_A_TAG, sensors__0__facing=facing))
    assert plan.covariances[-1, 1, 1] ** 0.5 == pytest.approx(0.062, abs=5e-4)
    assert not caplog.messages


@pytest.mark.parametrize(("occluded", "through_the_wall"), [(False, True), (True, False)])
def test_facing_alone_lets_no_wall_hide_anything(occluded, through_the_wall):
    sensor = {"model": "range", "landmarks": [[2, 2]], "facing": ["-90 deg"], "occluded": occluded}
    wall = {"polygon": [[1, 0.8], [3, 0.8], [3, 1], [1, 1]]}
    s, rng = scenario(POINT, sensors=[sensor], obstacles=[wall]), np.random.default_rng(0)
    places, expected = np.array([[2, 0], [2, 1.5], [2, 3]]), [through_the_wall, True, False]
    assert [np.isfinite(readings_at(s, 1, x, rng)[0]) for x in places] == expected
    assert s.system.sensors[0].sight(places)[0][:, 0] == pytest.approx(np.array(expected, float))


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"model": "position", "facing": [0]}, "has no `landmarks`"),
        ({"model": "range", "landmarks": [[1, 2], [3, 4]], "facing": [0]}, "expected 2 values"),
        ({"model": "range", "landmarks": [[1, 2]], "facing": True}, "expected a list"),
    ],
)
def test_a_facing_that_cannot_be_used_is_refused(sensor, message):
    with pytest.raises(tlqg.ScenarioError, match=rf"sensors\[0\].facing: .*{message}"):
        scenario(POINT, sensors=[sensor])
