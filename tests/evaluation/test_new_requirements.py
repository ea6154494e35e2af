"""A requirement that a new feature brings is reported by studies, and refused by the rivals."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import registry
from tlqg_pyomo.evaluation import planners
from tlqg_pyomo.evaluation.simulation import simulate_run

FEATURE = """
from tlqg_pyomo.execution.requirement import Requirement

class StaysLow(Requirement):
    def violation(self, paths):
        found = paths.unbroken()
        found[:, 1:] = paths.states[:, 1:, 1] - 0.02
        return found

def requirements(scenario):
    yield StaysLow(scenario, "low", 0.99)
"""
TRACKED = {"execution__replanning": "off", "starts": 1}


@pytest.fixture
def register(tmp_path, monkeypatch):
    (tmp_path / "stays_low.py").write_text(FEATURE)
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda: monkeypatch.setattr(registry, "FEATURES", [*registry.FEATURES, "stays_low"])
    sys.modules.pop("stays_low", None)


def test_a_study_reports_it_and_warns_of_it(register):
    plan = tlqg.plan(s := scenario(POINT, **TRACKED))
    runs = [simulate_run(s, tlqg.Controller(s, plan), 0, number) for number in range(20)]
    low = np.array([run.states[1:, 1] <= 0.02 for run in runs])
    register()
    s = scenario(POINT, **TRACKED)
    figures = tlqg.simulate(s, 20, plan=replace(plan, scenario=s))["planners"]["tlqg"]
    found = figures["constraints"]["low"]
    assert (found["asked"], found["steps"]) == (0.99, [*range(1, 9)])
    assert found["held"] == pytest.approx(low.mean(axis=0))
    assert found["held_throughout"] == pytest.approx(throughout := low.all(axis=1).mean())
    assert f"low holds with probability {throughout:.3f} (" in " ".join(figures["warnings"])


@pytest.mark.parametrize("name", sorted({*planners.names()} - {"tlqg", "blind"}))
def test_a_rival_refuses_it_by_name(register, name):
    register()
    with pytest.raises(tlqg.PlanningError, match="does not apply with low:"):
        planners.enter(name, scenario(POINT))


@pytest.mark.parametrize(
    "changes",
    [
        {"obstacles": [{"circle": {"center": [2, 0], "radius": 0.6}}], "disable": ["obstacles"]},
        {"truth": {"obstacles": [{"circle": {"center": [2, 0], "radius": 0.6}}]}},
    ],
)
def test_collisions_count_with_what_the_plan_did_not_avoid(changes):
    figures = tlqg.simulate(scenario(POINT, **TRACKED, **changes), 5)["planners"]["tlqg"]
    assert figures["collided"] == 1 and figures["constraints"] == {}
