"""Planners as plug-ins, and the figures by which they are compared."""

import json
import re
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ttest_rel
from support import BERKELEY, POINT, ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation import planners
from tlqg_pyomo.evaluation.simulation import simulate_run
from tlqg_pyomo.report.studies.findings import verdict


class Steady:
    """Open loop, at an even speed."""

    def __init__(self, s):
        self.controls = np.tile([0.5, 0], (s.horizon, 1))

    def policy(self, rng):
        return lambda belief: self.controls[0] * (belief.step < len(self.controls))


@pytest.fixture
def study(monkeypatch):
    """Of a planner called `mine`, which is Steady with these attributes."""
    bundled = planners._planners()

    def run(s=None, runs=2, others=(), jobs=1, **attributes):
        mine = {"mine": type("Mine", (Steady,), attributes)}
        monkeypatch.setattr(
            planners, "_planners", lambda: replace(bundled, built_in=bundled.built_in | mine)
        )
        return tlqg.simulate(s or scenario(POINT), runs, planners=[*others, "mine"], jobs=jobs)

    return run


def test_runs_of_any_length_pay_for_the_same_steps(study):
    def figures(**changes):
        return study(scenario(POINT, **changes))["planners"]["mine"]

    exact = figures(execution__replanning="off")
    assert exact["steps"] == 8 and exact["cost"] == pytest.approx(exact["plan_cost"])
    never_sure = figures(goal__radius=0.01)
    assert never_sure["steps"] == 32 and never_sure["whole_cost"] > 2 * exact["cost"]
    assert never_sure["cost"] == pytest.approx(exact["cost"])
    early = figures(goal__radius=1.25)  # it saves two steps' effort, and no uncertainty
    assert early["steps"] == 6 and early["cost"] == pytest.approx(exact["cost"] - 0.5, abs=0.01)


def test_costs_are_paired_run_by_run(study):
    summary = study(s := scenario(POINT, execution__replanning="off"), 8, ["tlqg"])
    entrants = [planners.enter(name, s) for name in ("mine", "tlqg")]
    costs = [[simulate_run(s, one.loop(None), 0, i).cost for i in range(8)] for one in entrants]
    paired = summary["planners"]["mine"]["paired"]["cost"]
    assert paired["difference"] == pytest.approx(np.mean(np.subtract(*costs)))
    assert paired["interval"] == pytest.approx(ttest_rel(*costs).confidence_interval())
    assert summary["paired_with"] == "tlqg" and summary["planners"]["tlqg"]["paired"] == {}


def test_a_policy_is_told_the_belief_and_held_to_the_limits(study):
    told = []
    s = scenario(POINT, limits={"control_norm": 0.6}, execution__max_steps=3)
    study(s, 1, policy=lambda self, rng: lambda belief: told.append(belief) or [3, 4])
    assert [belief.step for belief in told] == [0, 1, 2] and np.isnan(told[0].readings).all()
    assert told[2].control == pytest.approx([0.36, 0.48])
    assert told[2].mean == pytest.approx([0.72, 0.96], abs=0.15)
    assert told[2].readings == pytest.approx(told[2].mean, abs=0.15)


def test_a_plan_that_breaks_a_requirement_is_simulated_with_a_warning(study):
    wall = scenario(POINT, obstacles=[{"circle": {"center": [2, 0], "radius": 0.3}}])
    found = study(wall)["planners"]["mine"]
    assert found["collided"] == 1 and "not valid" in found["warnings"][0]
    assert "obstacles: broken by 0.3 on steps 4-5" in " ".join(found["warnings"])


def decline(*_):
    raise tlqg.PlanningError("it cannot swim")


def test_a_planner_may_decline_and_a_policy_give_up(study):
    assert study(others=["tlqg"], __init__=decline)["no_plan"] == {"mine": "it cannot swim"}
    found = study(policy=lambda self, rng: decline)["planners"]["mine"]
    assert (found["endings"], found["steps"]) == ({"the policy gave up": 2}, 0)
    assert found["warnings"] == ["In 2 runs, the policy gave up: it cannot swim"]
    summary = study(runs=8, others=["tlqg"], policy=lambda self, rng: decline)
    assert "steps" not in list(verdict(summary, False))[1]


def test_a_planner_that_fails_every_run_is_no_tie(study):
    summary = study(others=["tlqg"], policy=lambda self, rng: lambda b: self.controls[b.step + 9])
    for order in (1, -1):
        summary["planners"] = dict(list(summary["planners"].items())[::order])
        ours, mine = verdict(summary, False)
        assert ours.startswith("tlqg ended in the goal") and "mine failed in every run" in mine
        assert re.search(
            r"on step 0, the policy fails at .*test_planners.py:\d+ \(IndexError", mine
        )


def test_a_planner_cannot_change_the_scenario_for_the_others(study):
    def slip(self, s):
        Steady.__init__(self, s)
        s.mean[:] += 1

    study(s := scenario(POINT), __init__=slip)
    assert s.mean.tolist() == [0, 0]


def test_a_controller_is_driven_once(study):
    controller = tlqg.Controller(s := scenario(POINT), tlqg.plan(s))
    found = study(policy=lambda self, rng: controller)["planners"]["mine"]
    (failed,) = found["failed_runs"]
    assert found["steps"] >= 8 and failed["run"] == 1 and "make a new one" in failed["error"]


def test_a_policys_replans_are_counted(study):
    def policy(self, rng):
        def steer(belief):
            steer.replans.append("" if belief.step else "too early")
            return self.controls[0]

        steer.replans = []
        return steer

    found = study(scenario(POINT, execution__max_steps=3), policy=policy)["planners"]["mine"]
    assert (found["replans"], found["failed_replans"]) == (2, 1)
    assert found["first_replan_failure"] == "too early"


@pytest.mark.parametrize("control", [None, 1.0, [1, 2, 3], [np.nan, 0], "ab"])
def test_a_policy_that_gives_no_control_fails_its_runs(study, control):
    found = study(policy=lambda self, rng: lambda belief: control)["planners"]["mine"]
    assert "one finite number for each of vx, vy" in found["failed_runs"][0]["error"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"__init__": lambda self, s: 1 / 0}, r"mine fails at .*test_planners.py:\d+ \(ZeroDiv"),
        ({"__init__": lambda self, s: None}, "mine fails .*has no attribute 'controls'"),
        ({"__init__": lambda self, s: setattr(self, "controls", [1, 2])}, r"give \(8, 2\)"),
        ({"jobs": 2, "lock": threading.Lock()}, "mine cannot be sent to a worker"),
        ({"others": ["ilqr"]}, "did you mean 'ilqg'"),
    ],
)
def test_a_broken_planner_is_named(study, changes, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        study(**changes)


@pytest.mark.slow
def test_the_report_has_every_planner_or_the_reason_why_not(cli, tmp_path):
    names = ["tlqg", "blind", "mlo", "ilqg", "observation-covariance", "particle-rhc"]
    (tmp_path / "s.json").write_text(json.dumps(POINT))
    sensor = "sensors=[{model: range, landmarks: [[2, 1], [3, -1]]}]"
    words = ["--set", sensor, "--set", "starts=1", "--set", "execution.max_steps=8", "--out", "."]
    ran = cli("simulate", "s.json", "--runs", 2, "--planners", ",".join(names), *words)
    page, summary = (tmp_path / "report.html").read_text(), (tmp_path / "summary.json").read_text()
    assert ran.code == 0 and "particle-rhc has no plan: it applies to linear systems" in page
    for name in names[:-1]:
        figures = json.loads(summary)["planners"][name]
        assert min(figures[key] for key in ("plan_cost", "cost", "plan_seconds")) > 0
        assert f"<td>{name}</td><td>{figures['cost']:.4g}</td>" in page


@pytest.mark.slow
def test_the_core_loads_no_rival_and_a_bare_clone_finds_them():
    program = """
import sys
from importlib import metadata
metadata.entry_points = lambda group: metadata.EntryPoints()
import tlqg_pyomo.evaluation.montecarlo
from tlqg_pyomo.cli import studies
from tlqg_pyomo.evaluation.planners import load
assert not [name for name in sys.modules if "rivals" in name]
assert load("lqg-mp").__module__ == "tlqg_pyomo.rivals.lqg_mp"
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_a_robot_that_finds_itself_nearer_the_light_is_not_slowed():
    def second_control(**changes):
        s = scenario(BERKELEY, goal__radius=0.3, **changes)
        controller = tlqg.Controller(s, tlqg.plan(s))
        controller.act()
        controller.observe([-0.5, 2])  # the plan expects -2.5
        return controller.act()[0]

    assert second_control() == pytest.approx(1, abs=1e-3)
    assert second_control(execution__replan_distance=20) < 0.7
