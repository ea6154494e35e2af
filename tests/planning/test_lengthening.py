"""`horizon: auto` takes more steps when its estimate gives no plan, but not without end."""

import json

import numpy as np
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg

AUTO = POINT | {"horizon": "auto", "limits": {"control_norm": 1}}  # which comes to 7 steps
CRAWLING = AUTO | {"constraints": {"slow": "vx <= 0.2"}}  # which needs 19
SLOW_TO_TURN = AUTO | {
    "dt": 0.5,
    "robot": {
        "states": ["x", "y", "theta"],
        "controls": ["v", "w"],
        "noises": ["nv", "nw"],
        "angles": ["theta"],
        "next": {
            "x": "x + dt*(v + 0.01*nv)*cos(theta)",
            "y": "y + dt*(v + 0.01*nv)*sin(theta)",
            "theta": "theta + dt*(w + 0.005*nw)",
        },
        "body": [{"radius": 0.4}],
    },
    "start": {"mean": [0, 0, 0], "std": [0.02, 0.02, 0.01]},
    "goal": {"state": {"x": 6, "y": 0}, "radius": 0.3},
    "limits": {
        "controls": {"v": [-0.2, 1], "w": [-0.2, 0.2]},
        "control_rates": {"v": 0.2, "w": 0.05},
    },
    "obstacles": [{"circle": {"center": [1.5, 0], "radius": 0.5}}],
    "starts": 1,
}


@pytest.mark.slow
def test_the_horizon_doubles_until_there_is_a_plan_and_weights_keep_their_steps(tmp_path, caplog):
    weights = [{"weight": 1}, {"steps": 2, "weight": 50}]
    s = scenario(CRAWLING, cost__control=weights, cost__final_uncertainty=900)
    plan = tlqg.plan(s)
    given = scenario(s.content, horizon=28)
    assert (s.horizon, plan.scenario.horizon) == (7, 28)
    assert plan.cost == pytest.approx(tlqg.plan(given).cost)
    assert plan.scenario.execution.max_steps == given.execution.max_steps

    plan.save(tmp_path / "plan.json")
    for loaded in (tlqg.load_plan(tmp_path / "plan.json", one) for one in (None, s)):
        controller = tlqg.Controller(s, loaded)
        assert controller.act() == pytest.approx(plan.controls[0]) and not controller.replans
    assert not caplog.text


@pytest.mark.slow
def test_a_robot_that_is_slow_to_turn_gets_round_an_obstacle():
    plan = tlqg.plan(s := scenario(SLOW_TO_TURN))
    assert s.horizon < len(plan.controls) and s.goal.distance(plan.states[-1]) <= 0.3 + 1e-6
    assert np.hypot(*(plan.states[:, :2] - [1.5, 0]).T).min() > 0.9


@pytest.mark.slow
def test_the_commands_drive_and_report_the_longer_horizon(cli, tmp_path):
    (tmp_path / "slow.json").write_text(json.dumps(CRAWLING))
    for words in (["run"], ["simulate", "--runs", 2, "--jobs", 1, "--planners", "blind,tlqg"]):
        ran = cli(*words, "slow.json", "--no-plots", "--out", ".")
        assert ran.code == 0 and "auto came to 28 steps" in ran.out
    planners = json.loads((tmp_path / "summary.json").read_text())["planners"]
    assert list(planners) == ["blind", "tlqg"]
    assert planners["blind"]["plan_cost"] == pytest.approx(planners["tlqg"]["plan_cost"], 1e-4)


@pytest.mark.parametrize("wall", ["x <= 3", "vx <= 0.02"])
def test_it_stops_at_once_where_more_steps_help_too_little(wall):
    with pytest.raises(tlqg.PlanningError, match=r"(?s)missed by.*7 steps, and up to 14 gave no"):
        tlqg.plan(scenario(AUTO, constraints={"wall": wall}))


def test_a_horizon_that_is_given_is_kept():
    with pytest.raises(tlqg.PlanningError, match="missed by"):
        tlqg.plan(scenario(CRAWLING, horizon=7))
