"""What the commands show of a design, of the price of time and of sensitivities."""

import csv
import json
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import POINT, ROOT, TEXT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.simulation import simulate_run

HURRY = POINT | {"design": {"dt": [0.1, 3]}, "cost": {"uncertainty": 1, "control": 1, "time": 2}}
STORED = ROOT / "tests" / "stored" / "plans-with-a-design"


@pytest.fixture
def hurry(tmp_path):
    (tmp_path / "hurry.json").write_text(json.dumps(HURRY))
    return "hurry.json"


@pytest.mark.slow
def test_a_run_has_the_designed_dt_and_so_has_that_of_the_saved_plan(cli, hurry):
    ran = cli("run", hurry, "--no-plots", "--out", "a")
    dt = json.loads(Path("a/plan.json").read_text())["design"]["dt"]
    assert ran.code == 0 and f"design: dt = {dt:.5g}, within 0.1 to 3" in ran.out
    assert f"time: {8 * dt:.5g} s, which is {16 * dt:.5g} of the cost" in ran.out
    with open("a/run.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[5]["time"]) == pytest.approx(5 * dt)
    assert float(rows[-1]["true_x"]) == pytest.approx(4, abs=0.3)
    for source in ([], [hurry]):
        assert cli("run", *source, "--plan", "a/plan.json", "--no-plots", "--out", "b").code == 0
        assert Path("b/run.csv").read_text() == Path("a/run.csv").read_text()


def test_a_value_at_an_end_of_its_range_is_pointed_out(cli, hurry):
    out = cli("plan", hurry, "--set", "design.dt=[1, 2]", "--no-plots", "--sensitivities").out
    assert "dt = 1, at the low end of 1 to 2" in out and "beyond its range" in out


def test_a_run_pays_for_the_time_that_it_takes():
    free, priced = (scenario(POINT, cost__time=price, dt=0.5) for price in (0, 3))
    run = simulate_run(free, tlqg.Controller(free, tlqg.plan(free)), 0)
    paid, steps = replace(run, scenario=priced), len(run.controls)
    assert paid.cost - run.cost == pytest.approx(1.5 * min(steps, 8))
    assert paid.whole_cost - run.whole_cost == pytest.approx(1.5 * steps)


def test_the_best_change_saves_what_it_says(cli):
    Path("robot.yaml").write_text(TEXT.replace("0.05*d*n", "(blur*d + floor)*n"))
    sets = ["--set", "parameters={q: 0.002, floor: 0, blur: 0.05, unused: 4}", "--no-plots"]
    out = cli("plan", "robot.yaml", *sets, "--sensitivities", "--out", "a").out
    saving = re.search(r"Lowering blur by 10%, to 0.045, would save the most: about (\S+)", out)
    assert re.search(r"floor .* leaves it at 0", out) and re.search(r"unused .* nothing", out)
    before = tlqg.load_plan("a/plan.json")
    after = tlqg.plan(scenario(before.scenario.content, parameters__blur=0.045), guess=before)
    assert float(saving[1]) == pytest.approx(before.cost - after.cost, 0.05)
    stored = json.loads(Path("a/plan.json").read_text())["sensitivities"]
    assert stored["blur"] == pytest.approx((before.cost - after.cost) / 0.005, 0.05)


def test_a_scenario_without_parameters_is_told_how_to_get_sensitivities(cli, hurry):
    ran = cli("plan", hurry, "--set", "design=null", "--no-plots", "--sensitivities")
    assert ran.code == 0 and "no top-level `parameters`" in ran.out


@pytest.mark.slow
def test_the_latex_has_the_design_and_the_price_of_time(cli, hurry):
    assert cli("inspect", hurry, "--latex", "p.tex").code == 0
    text = Path("p.tex").read_text()
    assert r"0.1 \le dt \le 3" in text and r"2 \, K \, dt" in text


@pytest.mark.slow
@pytest.mark.parametrize("background", [False, True])
def test_a_stored_design_is_held_by_replans_and_updates(background):
    given = tlqg.load_scenario(STORED / "tag-and-time.yaml")
    plan = tlqg.load_plan(STORED / "tag-and-time.plan.json")
    assert plan.design == pytest.approx({"along": 2.17, "dt": 0.629}, 0.01)
    with tlqg.Controller(given, plan, background=background) as controller:
        x = quiet_steps(plan.scenario, controller, 1)[-1]
        for change in (lambda: controller.update({"goal.state": [3, 1]}), controller.replan):
            before, until = controller.plan, time.monotonic() + 120
            assert change()
            while controller.plan is before:
                assert time.monotonic() < until and not controller.done
                time.sleep(0.5)
                x = quiet_steps(plan.scenario, controller, 1, x)[-1]
            assert controller.plan.scenario.parameters == plan.scenario.parameters
        assert np.linalg.norm(controller.plan.states[-1] - [3, 1]) <= 0.301


@pytest.mark.slow
def test_the_dock_needs_its_tag_placed(cli):
    for formulation in ("simultaneous", "condensed"):
        ran = cli("plan", "dock-tag", "--formulation", formulation)
        assert ran.code == 0 and "design: along = 4.2" in ran.out
    ran = cli("plan", "dock-tag", "--set", "design=null")
    assert ran.code == 3 and "goal_probability" in ran.err
