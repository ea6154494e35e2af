"""NumPy's numbers and arrays, wherever a scenario or an override has Python's."""

import json

import numpy as np
import pytest
import yaml
from support import POINT, ROOT, quiet_steps, scenario

import tlqg_pyomo as tlqg

# Every number here is exact in float16.
EVERYTHING = POINT | {
    "parameters": {"ceiling": 3},
    "sensors": [
        {"model": "position", "noise": 0.125, "every": 2},
        {
            "model": "range",
            "landmarks": [[2, 2], [4, 1]],
            "landmark_ids": [7, 9],
            "facing": [-1.5, 3],
            "landmark_std": 0.25,
            "occluded": True,
            "max_range": 8,
        },
    ],
    "start": {"mean": [0, 0], "covariance": [[0.0625, 0], [0, 0.0625]], "control": [0.5, 0]},
    "goal": {"state": [4, 0], "radius": 0.5, "probability": 0.75},
    "cost": {"uncertainty": [{"weight": 1}, {"weight": [8, 2], "steps": [3, -1]}], "control": 1},
    "limits": {
        "control_norm": 2,
        "controls": {"vx": [-np.inf, 1.5]},
        "control_rates": {"vx": [-2, 1], "vy": 1},
    },
    "constraints": {"low": {"require": "y <= ceiling", "steps": [2, 6], "soft": 4}},
    "obstacles": [
        {"polygon": [[1, -3], [2, -3], [2, -2]], "unseen": True},
        {"circle": {"center": [6, 6], "radius": 0.5}, "track": [[0, 0, 0], [4, 1, 0]]},
    ],
    "collision_risk": 0.125,
    "waypoints": [[2, 0.5]],
    "starts": 1,
    "solver": {"name": "ipopt", "options": {"max_iter": 300, "acceptable_iter": 5}},
    "execution": {"max_steps": 20, "replan_distance": 16},
    "truth": {"push": {"step": 2, "by": [0, 0.25]}},
}


def in_numpy(value, kind):
    """Each list of numbers as an array of this kind, and each other number, flag or word too."""
    if isinstance(value, dict):
        return {np.str_(key): in_numpy(item, kind) for key, item in value.items()}
    if isinstance(value, bool | str | None):
        return value if value is None else np.array(value)[()]
    if all(isinstance(leaf, int | float) for leaf in np.array(value, object).flat):
        return np.array(value, kind)[()]
    return [in_numpy(item, kind) for item in value]


@pytest.mark.parametrize("kind", [None, np.float16, np.float32, np.float64, np.longdouble])
def test_every_number_may_be_numpys(kind):
    given, plain = in_numpy(EVERYTHING, kind), tlqg.load_scenario(EVERYTHING)
    for s in (tlqg.load_scenario(given), tlqg.load_scenario(POINT, given)):
        assert json.loads(json.dumps(s.content)) == plain.content
        assert s.system.labels == plain.system.labels


@pytest.mark.slow
def test_the_plan_is_the_same_and_is_stored(tmp_path):
    tlqg.plan(tlqg.load_scenario(in_numpy(EVERYTHING, float))).save(tmp_path / "plan.json")
    assert tlqg.load_plan(tmp_path / "plan.json").cost == pytest.approx(
        tlqg.plan(tlqg.load_scenario(EVERYTHING)).cost
    )


@pytest.mark.parametrize("name", ["car-in-lane", "ferry", "arm"])
def test_an_example_written_in_numpy_is_the_same(name):
    written = yaml.safe_load((ROOT / "data" / "scenarios" / f"{name}.yaml").read_text())
    written["horizon"] = 40
    assert scenario(in_numpy(written, float)).content == scenario(written).content


def test_an_automatic_horizon_covers_steps_that_are_floats():
    late = {"late": {"require": "y <= 1", "steps": np.linspace(30, 40, 2)}}
    assert (
        scenario(POINT, horizon="auto", limits={"control_norm": 1}, constraints=late).horizon >= 40
    )


def test_nan_stands_for_null_in_an_array_of_facings(tmp_path):
    sensor = {"model": "range", "landmarks": np.eye(2), "facing": np.array([np.nan, 0])}
    tlqg.plan(scenario(POINT, sensors=[sensor])).save(tmp_path / "plan.json")
    assert tlqg.load_plan(tmp_path / "plan.json").scenario.content["sensors"][0]["facing"] == [
        None,
        0,
    ]


def test_an_update_takes_numpy_too():
    s = scenario(POINT)
    controller = tlqg.Controller(s, tlqg.plan(s))
    quiet_steps(s, controller, 2)
    assert controller.update({"goal.state": np.array([3, 1]), "horizon": np.int32(5)})
    assert len(controller.plan.controls) == 5
    assert np.linalg.norm(controller.plan.states[-1] - [3, 1]) <= 0.2 + 1e-6


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.array([1j, 0]), "holds a complex"),
        (np.array([np.nan, 0]), r"start.mean\[0\]: nan is not a usable number"),
        (np.zeros((2, 1)), r"start.mean\[0\]: expected a number"),
        (np.broadcast_to(0.0, (10**5, 10**5)), "shrink it"),
    ],
)
def test_an_array_that_cannot_be_used_is_refused(value, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        tlqg.load_scenario(POINT, {"start.mean": value})
