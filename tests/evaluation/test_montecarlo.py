import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from scipy.stats import binomtest
from support import BERKELEY, POINT, YOUBOT, scenario, untimed

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.parallel import workers

ALL = ["tlqg", "blind", "lqg-mp"]


@pytest.mark.slow
def test_tlqg_beats_blind_in_the_dark_in_the_same_steps():
    s = scenario(BERKELEY, goal__radius=0.3, execution__max_steps=14)
    found = tlqg.simulate(s, 60, planners=ALL)["planners"]
    assert (
        found["tlqg"]["intervals"]["in_goal"][0]
        > 0.8
        > 0.4
        > found["blind"]["intervals"]["in_goal"][1]
    )
    assert (
        found["tlqg"]["predicted"]["cost"]
        < found["lqg-mp"]["predicted"]["cost"]
        < found["blind"]["predicted"]["cost"]
    )
    wilson = binomtest(round(60 * found["blind"]["in_goal"]), 60).proportion_ci(method="wilson")
    assert found["blind"]["intervals"]["in_goal"] == pytest.approx(wilson, abs=1e-6)


def test_planners_meet_the_same_noise():
    alike = ["tlqg", "blind"]  # their plans coincide here
    found = tlqg.simulate(scenario(POINT), 5, planners=alike)["planners"]
    assert found["blind"]["final_error"] == pytest.approx(found["tlqg"]["final_error"], abs=1e-4)


@pytest.mark.parametrize(
    ("truth", "warns"),
    [
        ({}, False),
        ({"dropout": 0.5}, False),
        ({"noise_scale": 3}, True),
        ({"parameters": {"wheel_radius": 0.07}}, True),
    ],
)
@pytest.mark.slow
def test_the_warning_comes_when_the_world_differs(truth, warns):
    found = tlqg.simulate(scenario(truth=truth, execution__max_steps=26), 12)["planners"]["tlqg"]
    assert any("overconfident" in warning for warning in found["warnings"]) == warns
    assert warns or 0.8 < found["nees_per_state"] < 1.25


def test_readings_out_of_sight_are_really_missing():
    s = scenario(
        POINT,
        sensors=[{"model": "range", "landmarks": [[0, 50]], "max_range": 3}],
        execution__replanning="off",
    )
    assert tlqg.simulate(s, 2)["planners"]["tlqg"]["nis_per_reading"] is None


def varied():
    return scenario(
        POINT,
        obstacles=[{"circle": {"center": [2, 0.1], "radius": 0.3}}],
        constraints={"low": "y <= 1"},
        truth__noise_scale=2,
        starts=1,
    )


@pytest.mark.slow
def test_figures_do_not_depend_on_the_workers():
    alone = untimed(tlqg.simulate(varied(), 6, seed=3))
    assert untimed(tlqg.simulate(varied(), 6, seed=3, jobs=2)) == alone
    with ThreadPoolExecutor(3) as threads:
        assert untimed(tlqg.simulate(varied(), 6, seed=3, executor=threads)) == alone
    assert untimed(tlqg.simulate(varied(), 6, seed=4)) != alone


@pytest.mark.slow
def test_an_edited_model_reaches_the_workers():
    model = tlqg.build_model(s := scenario(POINT, execution__max_steps=10))
    model.aside = pyo.Constraint(expr=model.x[8, "y"] >= 0.12)
    plan = tlqg.solve(model)
    with ThreadPoolExecutor(1) as thread:
        edited = tlqg.simulate(s, 10, plan=plan, executor=thread)["planners"]["tlqg"]
    assert edited["final_error"] > 0.1 > tlqg.simulate(s, 10)["planners"]["tlqg"]["final_error"]


def test_a_run_that_fails_is_counted_and_named(monkeypatch):
    simulate_run = workers.simulate_run
    monkeypatch.setattr(
        workers,
        "simulate_run",
        lambda s, robot, seed, number: (
            simulate_run(s, robot, seed, number) if number != 2 else 1 / 0
        ),
    )
    found = tlqg.simulate(scenario(POINT), 4)["planners"]["tlqg"]
    assert (found["runs"], found["in_goal"]) == (4, 0.75)
    assert found["failed_runs"] == [{"run": 2, "error": "ZeroDivisionError: division by zero"}]


@pytest.mark.parametrize("jobs", ["1", "2"])
@pytest.mark.slow
def test_ctrl_c_keeps_a_partial_summary(tmp_path, jobs):
    import os

    words = [
        "simulate",
        YOUBOT,
        "--runs",
        "100000",
        "--jobs",
        jobs,
        "--no-plots",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "tlqg_pyomo", *words],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(
            line
            for line in process.stderr
            if line.startswith("run: ") and not line.startswith("run: 0 ")
        )
        os.killpg(process.pid, signal.SIGINT)
        _, err = process.communicate(timeout=60)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (process.returncode, summary["partial"], "Traceback" in err) == (130, True, False)
    assert 0 < summary["planners"]["tlqg"]["runs"] < 100000
    assert summary["planners"]["tlqg"]["failed_runs"] == []
    assert "Partial" in (tmp_path / "report.html").read_text()
