"""A plan's summary, table and picture say what was simulated, and show no spread that is wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.plan import Attempt
from tlqg_pyomo.execution.rates import Rate
from tlqg_pyomo.report import pictures, spread, tables, words


@pytest.fixture(scope="module")
def flat_out():
    """A plan at full speed throughout, so that a robot which falls behind cannot catch up."""
    limits = {"controls": {"vx": [-0.2, 0.2]}}
    changes = {"horizon": 20, "robot__noise": 0.07, "goal__radius": 0, "starts": 1}
    return tlqg.plan(scenario(POINT, limits=limits, execution__replanning="off", **changes))


def test_a_saturated_plan_shows_the_spread_that_other_runs_find(flat_out, tmp_path):
    found = tlqg.simulate(flat_out.scenario, 1000, plan=flat_out)["planners"]["tlqg"]
    observed = found["spread"]["state"]["observed"][-1][0]
    assert observed > 2 * np.sqrt(flat_out.prediction.true_spread[-1, 0, 0])
    assert "the predicted spread does not hold" in "\n".join(words.plan_lines(flat_out))
    panel = pictures.plan_picture(flat_out).axes[0]
    assert panel.get_title().startswith("Simulated 500 times")
    assert panel.lines[0].get_ydata()[-1] == pytest.approx(3 * observed, rel=0.12)
    tables.write_csv(tmp_path / "plan.csv", flat_out.table())
    last = np.genfromtxt(tmp_path / "plan.csv", delimiter=",", names=True)[-1]
    assert last["driven_spread_x"] == pytest.approx(observed, rel=0.12)
    assert last["spread_x"] == pytest.approx(np.sqrt(flat_out.prediction.state[-1, 0, 0]))


def test_a_plan_that_seldom_saturates_is_not_simulated_for_its_picture(monkeypatch):
    monkeypatch.setattr(spread, "Validation", None)
    plan = tlqg.plan(scenario(POINT))
    assert (spread.shown_spread(plan).covariances == plan.prediction.true_spread).all()


def test_the_summary_gives_each_simulated_rate():
    rule = {"require": "x >= 3.9", "steps": [-1, -1], "probability": 0.99999}
    plan = tlqg.plan(scenario(POINT, constraints={"past": rule}, goal__radius=0.5, starts=1))
    *_, line = (line for line in words.plan_lines(plan) if "simulated" in line)
    runs = plan.driven[0].runs
    low = binomtest(runs, runs).proportion_ci(method="wilson").low
    assert line.startswith(f"  past: asked 0.99999, simulated 1.000000 at step 8 ({low:.6f} to 1.0")
    assert f"over {runs:,} runs" in line and "rests on the Gaussian figure, 0.99999" in line
    sampled = replace(plan, driven=(Rate("collision_risk", 0.05, 60, 2000, is_risk=True),))
    line = "  collision_risk: asked at most 0.05, simulated 0.030 (0.023 to 0.038, over 2,000 runs)"
    assert line in words.plan_lines(sampled)


def test_the_summary_says_how_the_starts_ended():
    plan = tlqg.plan(scenario(POINT, starts=1))
    failed = [Attempt(plan.states, None, None, f"goal: too far; by {n}", 0) for n in (1, 2)]
    endings = {"reached the best optimum": 9, "were dropped as dearer": 3}
    text = "\n".join(words.plan_lines(replace(plan, attempts=(*plan.attempts, *failed))))
    assert "no plan from 2 other starts: goal: too far\n" in text and "search:" not in text
    text = "\n".join(words.plan_lines(replace(plan, explored=endings)))
    assert "12 starts explored by single shooting, of which 9 reached the best optimum, 3" in text
