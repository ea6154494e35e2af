"""A new requirement is one module and one line. This is the one that docs/extending.md shows."""

import json
import re
import sys

import numpy as np
import pytest
import yaml
from matplotlib.image import imread
from support import POINT, ROOT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import registry

# The landmark draws a free plan up to it, and the cable reaches only to y = 0.8 there.
ANCHOR, LENGTH = [2, -2.5], 3.3
LURED = POINT | {
    "sensors": [{"model": "range-bearing", "landmarks": [[2, 2]]}],
    "cost": {"uncertainty": 3000, "control": 1},
}
TETHERED = LURED | {"tether": {"anchor": ANCHOR, "length": LENGTH}}


def cable(states):
    return np.linalg.norm(states - ANCHOR, axis=-1)


@pytest.fixture(autouse=True)
def registered(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "extending.md").read_text()
    (tmp_path / "tether.py").write_text(re.search(r"^# tether.py.*?(?=^```)", page, re.S | re.M)[0])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    registry.FEATURES.append("tether")
    yield
    registry.FEATURES.remove("tether")
    registry.module_of.cache_clear()
    sys.modules.pop("tether", None)


def test_it_plans_as_the_same_constraint_does_when_written_as_a_formula():
    assert cable(tlqg.plan(scenario(LURED)).states).max() > LENGTH + 0.1
    plan = tlqg.plan(scenario(TETHERED))
    written = {"cable": f"(x - 2)**2 + (y + 2.5)**2 <= {LENGTH}**2"}
    assert plan.cost == pytest.approx(tlqg.plan(scenario(LURED, constraints=written)).cost, 1e-4)
    assert cable(plan.states).max() == pytest.approx(LENGTH, 1e-4)
    assert "tether" in {row.name for row in plan.slacks if row.binding}


def test_it_can_be_disabled_and_is_named_when_it_rules_a_plan_out():
    free = tlqg.plan(scenario(TETHERED, disable=["tether"]))
    assert free.cost == pytest.approx(tlqg.plan(scenario(LURED)).cost, 1e-4)
    with pytest.raises(tlqg.PlanningError, match="tether"):
        tlqg.plan(scenario(TETHERED, goal__state=[6, 0], starts=1))


def test_a_plan_that_its_check_refuses_is_never_returned(monkeypatch):
    import tether

    monkeypatch.delattr(tether, "build")
    with pytest.raises(tlqg.PlanningError, match="tether: broken by"):
        tlqg.plan(scenario(TETHERED, starts=1))


def test_saved_plans_replans_and_updates_keep_it(tmp_path):
    s = scenario(TETHERED)
    tlqg.plan(s).save(tmp_path / "plan.json")
    controller = tlqg.Controller(s, tlqg.load_plan(tmp_path / "plan.json"))
    quiet_steps(s, controller, 1)
    assert controller.replan()
    assert cable(controller.plan.states[1:]).max() == pytest.approx(LENGTH, 1e-3)
    assert controller.update({"tether.length": 3.1})
    assert cable(controller.plan.states[1:]).max() == pytest.approx(3.1, 1e-3)
    with pytest.raises(tlqg.ScenarioError, match=r"not valid for this scenario \(tether"):
        tlqg.load_plan(tmp_path / "plan.json", scenario(TETHERED, tether__length=3.1))


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_monte_carlo_counts_how_often_the_true_robot_breaks_it(jobs):
    s = scenario(TETHERED, execution__replanning="off" if jobs == 1 else "remaining")
    summary = tlqg.simulate(s, 200 if jobs == 1 else 8, jobs=jobs)
    held = summary["planners"]["tlqg"]["constraints"]["tether"]["held"]
    assert len(held) >= 8 and min(held) < 1
    if jobs == 1:  # a plan that rides a bound leaves half of all runs beyond it
        assert 0.35 < min(held) < 0.6


def test_pictures_show_it(cli, tmp_path):
    assert "tether" in tlqg.plan(scenario(TETHERED)).plot().get_legend_handles_labels()[1]
    (tmp_path / "cable.yaml").write_text(yaml.safe_dump(TETHERED))
    assert cli("plan", "cable.yaml", "--out", "out").code == 0
    assert json.loads((tmp_path / "out" / "plan.json").read_text())["scenario"]["tether"]
    cyan = np.abs(imread(tmp_path / "out" / "plan.png")[..., :3] - [0, 1, 1]).max(axis=-1) < 0.05
    assert cyan.sum() > 200
