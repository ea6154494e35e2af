"""`simulate` measures each constraint by step, and warns when a probability does not hold."""

import json
import re

import numpy as np
import pytest
from scipy.stats import binomtest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.report.studies.findings import verdict

LANE = {"lane": {"require": "y >= 0.1", "probability": 0.9}}
IN_LANE = {"constraints": LANE, "goal__radius": 0.3, "execution__replanning": "off", "starts": 1}


def figures(s, runs, **options):
    return tlqg.simulate(s, runs, **options)["planners"]["tlqg"]


def shortfalls(found):
    return [text for text in found["warnings"] if "asked" in text or " predicted." in text]


@pytest.fixture(scope="module")
def lane_plan():
    return tlqg.plan(scenario(POINT, **IN_LANE))


@pytest.mark.parametrize("replanning", ["off", "remaining"])
def test_breaches_are_those_of_the_true_states(replanning):
    rules = {
        "high": {"require": "y >= 0.05", "steps": [3, 5]},
        "last": {"require": "x >= 3.95", "steps": [-1, -1]},
        "unused": "y >= 9",
    }
    s = scenario(
        POINT,
        constraints=rules,
        disable=["unused"],
        limits={"states": {"y": [-1, 0.06]}},
        execution__replanning=replanning,
        starts=1,
    )
    plan = tlqg.plan(s)
    runs = [simulate_run(s, tlqg.Controller(s, plan), 0, number).states for number in range(8)]
    found = figures(s, 8, plan=plan)["constraints"]
    assert list(found) == ["state_limits", "high", "last"]
    high = np.array([x[3:6, 1] >= 0.05 for x in runs])
    assert (found["high"]["steps"], found["high"]["asked"]) == ([3, 4, 5], None)
    assert found["high"]["held"] == pytest.approx(high.mean(axis=0))
    assert found["high"]["held_throughout"] == high.all(axis=1).mean() < 1
    wilson = binomtest(int(high[:, 0].sum()), 8).proportion_ci(method="wilson")
    assert found["high"]["intervals"][0] == pytest.approx(wilson, abs=1e-6)
    assert found["last"]["steps"] == [8]
    assert found["last"]["held"] == [np.mean([x[-1, 0] >= 3.95 for x in runs])]
    within = np.mean([(x[1:, 1] <= 0.06).all() for x in runs])
    assert found["state_limits"]["held_throughout"] == within < 1


def test_the_verdict_says_how_often_a_constraint_without_a_probability_is_broken():
    rules = {"wall": {"require": "y >= 0.05", "steps": [4, 4]}, "far": "y <= 5"}
    s = scenario(POINT, constraints=rules, execution__replanning="off", starts=1)
    said = " ".join(verdict(tlqg.simulate(s, 400), False))
    broken = int(re.search(r"the true robot broke wall in (\d+) of 400 runs", said)[1])
    assert 160 < broken < 240 and "far" not in said  # the plan touches it, so half of all runs


def test_a_correct_plan_seldom_raises_an_alarm(lane_plan):
    studies = [figures(lane_plan.scenario, 100, seed=seed, plan=lane_plan) for seed in range(20)]
    lanes = [found["constraints"]["lane"] for found in studies]
    assert np.mean([lane["held"] for lane in lanes], axis=0) == pytest.approx(
        lanes[0]["predicted"], abs=0.025
    )
    assert sum(any("lane" in text for text in shortfalls(found)) for found in studies) <= 1


def test_a_noisier_world_is_warned_of(lane_plan):
    s = scenario(POINT, **IN_LANE, truth__noise_scale=2)
    found = figures(s, 300, plan=lane_plan)
    assert any(t.startswith("lane holds") and "0.9 asked" in t for t in shortfalls(found))


def test_the_goal_is_held_against_what_was_asked():
    s = scenario(POINT, goal__probability=0.9, execution__replanning="off", starts=1)
    plan = tlqg.plan(s)
    found = figures(s, 400, plan=plan)
    assert found["asked"] == {"in_goal": 0.9, "collided": None} and not shortfalls(found)
    noisy = scenario(s.content, truth__noise_scale=2)
    assert "short of the 0.9 asked" in shortfalls(figures(noisy, 400, plan=plan))[0]


def test_a_prediction_is_held_only_against_runs_without_replans():
    pushed = {"truth__push": {"step": 8, "by": {"y": 1}}, "execution__max_steps": 8, "starts": 1}
    tracked = figures(scenario(POINT, **pushed, execution__replanning="off"), 12)
    assert "ending in the goal is 0.000" in shortfalls(tracked)[0]
    replanned = figures(scenario(POINT, **pushed), 12)
    assert replanned["in_goal"] == 0 and replanned["replans"] and not shortfalls(replanned)


@pytest.mark.slow
def test_the_report_shows_each_constraint_as_text(cli, tmp_path):
    name = "<b>$lane_{$"
    content = POINT | {"constraints": {name: LANE["lane"]}, "execution": {"replanning": "off"}}
    (tmp_path / "lane.json").write_text(
        json.dumps(content | {"goal": {"state": [4, 0.2], "radius": 0.3}})
    )
    result = cli("simulate", "lane.json", "--runs", 50, "--out", ".")
    page = (tmp_path / "report.html").read_text()
    assert result.code == 0 and f"{name} holds" in result.out
    assert "Constraints by step" in page and "&lt;b&gt;$lane" in page and name not in page


def test_a_run_without_noise_that_rides_a_bound_keeps_it():
    rules = {"level": "y == 0.1", "slow": {"require": "vx <= 0.3", "steps": [1, 2]}}
    still = {"start__std": 0, "truth__noise_scale": 0, "execution__replanning": "off"}
    found = figures(scenario(POINT, constraints=rules, starts=1, **still), 3)["constraints"]
    assert [one["held_throughout"] for one in found.values()] == [1, 1]
