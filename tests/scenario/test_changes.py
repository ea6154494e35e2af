"""A changed scenario is the one that loading would give, and keeps all that the change spares."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import registry
from tlqg_pyomo.features.obstacles.spec import risk_budget
from tlqg_pyomo.features.rules.spec import constraints_of
from tlqg_pyomo.planning.loading import load_changed, load_update, read_overrides
from tlqg_pyomo.scenario.changes import changed, sharing_parts, with_parameters
from tlqg_pyomo.scenario.parametric import is_read, with_symbols

ROCK = {"circle": {"center": [2, 2], "radius": 0.5}}
BEACON = {"model": "range", "landmarks": [[5, 1]], "range_noise": "blur"}
BASE = {
    **POINT,
    "parameters": {"half": 0.05, "blur": "2*half", "edge": 3, "spare": 1},
    "sensors": [BEACON],
    "obstacles": [ROCK],
    "constraints": {"lane": "y <= edge"},
}
PARTS = ("world", "system", "goal", "constraints", "declared_limits", "control_weights")


def rebuilt(new, old):
    return {name for name in PARTS if new.part(name) is not old.part(name)}


def updated(s, overrides):
    return load_update(s, overrides, s.mean + 0.1, s.covariance, s.control).scenario


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"parameters.spare": 2}, set()),
        ({"parameters.half": 0.1}, {"system"}),
        ({"parameters.edge": 4}, {"constraints"}),
        ({"sensors.0.landmarks": [[1, 1]]}, {"system"}),
        ({"sensors": [BEACON], "obstacles": [ROCK]}, set()),
        ({"obstacles": []}, {"world"}),
        ({"goal.radius": 0.7}, {"goal"}),
        ({"horizon": 7}, {"control_weights"}),
        ({"limits.control_norm": 9}, {"declared_limits"}),
    ],
)
def test_only_what_depends_on_a_change_is_rebuilt(changes, expected):
    old, fresh = scenario(BASE), tlqg.load_scenario(BASE, changes)
    like = load_changed(BASE, read_overrides(changes), old)
    for new in (changed(old, changes), like):
        assert rebuilt(new, old) == expected and new.content == fresh.content
        assert np.array_equal(new.system.information(new.mean), fresh.system.information(new.mean))
    shared = sharing_parts(pickle.loads(pickle.dumps(fresh)), old)
    slow = {"world", "system", "constraints"}
    assert rebuilt(shared, old) & slow == expected & slow


def test_what_was_replaced_since_the_reading_survives():
    old = scenario(BASE, disable=["lane"], constraints__late={"require": "x >= 0", "steps": 6})
    rest = old.resumed(5, 3, old.mean + 1, 2 * old.covariance, old.control)
    rest = replace(rest, search=replace(old.search, sensitivities=not old.search.sensitivities))
    new = with_parameters(rest, {"half": 0.2, "edge": 5})
    assert (new.horizon, new.search, new.disabled) == (3, rest.search, {"lane"})
    assert np.array_equal(new.mean, rest.mean) and new.covariance is rest.covariance
    lane, P = constraints_of(new)[0], new.covariance
    assert new.parameters["blur"] == 0.4 and lane.excess(0, np.zeros(2), np.zeros(2), P) == -5


def test_null_is_not_the_same_as_a_key_that_is_left_out():
    s = scenario(BASE)
    assert risk_budget(s) == 0.05 and risk_budget(changed(s, {"collision_risk": None})) is None


def test_a_shorter_horizon_must_still_have_a_constraints_steps():
    s = scenario(BASE, constraints__late={"require": "x >= 0", "steps": 6})
    with pytest.raises(tlqg.ScenarioError, match="late.steps: must be at most 5"):
        changed(s, {"horizon": 5})


def test_a_landmark_file_is_read_anew_only_if_it_is_given_anew(tmp_path):
    (file := tmp_path / "marks.csv").write_text("x,y\n1,2\n")
    s = scenario(BASE, sensors__0__landmarks=str(file))
    file.write_text("x,y\n3,4\n")
    assert with_parameters(s, {"half": 0.2}).content["sensors"][0]["landmarks"] == [[1, 2]]
    again = changed(s, {"sensors.0.landmarks": str(file)})
    assert again.system.sensors[0].landmarks[0, :2].tolist() == [3, 4]


def test_shadows_follow_a_new_goal_but_not_the_belief():
    s = scenario(BASE, sensors__0__occluded=True)
    wider = updated(s, {"goal.radius": 0.7})
    assert wider.system is s.system
    assert sharing_parts(pickle.loads(pickle.dumps(wider)), s).system is s.system
    further = updated(s, {"goal.state": [40, 0]})
    assert s.system not in (further.system, sharing_parts(further, s).system)


def test_a_blind_zone_is_scaled_to_each_trip_of_a_sweep_but_not_of_a_run():
    content = {**BASE, "sensors": [BEACON | {"blind_in": [ROCK]}]}
    s, far = scenario(content), {"goal.state": [40, 0]}
    assert updated(s, far).system is s.system
    assert load_changed(content, read_overrides(far), s).system is not s.system


def test_an_update_needs_no_control_of_zero_within_reach():
    limits = {"controls": {"vx": [1, 2]}, "control_rates": {"vx": 0.1}}
    s = scenario(POINT, limits=limits, start__control=[1.5, 0])
    assert updated(s, {"goal.radius": 0.7}).content["start"]["control"] == [1.5, 0]


def test_a_feature_adds_a_key_that_its_scenarios_keep(tmp_path, monkeypatch):
    (tmp_path / "curfew.py").write_text(
        'KEYS = ("curfew",)\ndef read(given):\n    return [given["curfew"].number() / given.dt]\n'
    )
    monkeypatch.syspath_prepend(tmp_path)
    registry.FEATURES.append("curfew")
    try:
        s = scenario(POINT, dt=0.5, curfew=3, disable=["curfew"])
    finally:
        registry.FEATURES.remove("curfew")
    assert s.specs["curfew"] == [6] and s.is_off("curfew")
    assert changed(s, {"goal.radius": 0.7}).specs["curfew"] is s.specs["curfew"]
    assert changed(s, {"dt": 1}).specs["curfew"] == [3]
    assert updated(s, {"curfew": 4}).specs["curfew"] == [8]
    with pytest.raises(tlqg.ScenarioError, match="unknown key 'curfew'"):
        scenario(POINT, curfew=3)


def test_a_parameter_that_stops_following_another_is_a_symbol_of_its_own():
    s = scenario(BASE)
    assert is_read(with_symbols(s), "half")
    plain = changed(s, {"parameters.blur": 0.1})
    assert plain.system is s.system and not is_read(with_symbols(plain), "half")
