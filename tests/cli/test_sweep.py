"""`tlqg sweep`."""

import csv
import json
import os
from pathlib import Path

import pytest
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation.sweep import Sweep
from tlqg_pyomo.planning.series import Series
from tlqg_pyomo.solvers.embedded.compiled import Compiled

TAG = POINT | {
    "parameters": {"along": 1},
    "sensors": [{"model": "range-bearing", "landmarks": [[0, -1], ["along", 1.5]]}],
    "limits": {"control_norm": 2},
}


@pytest.fixture
def sweep(cli):
    def run(over, *more, given=TAG, plots=False):
        Path("s.json").write_text(json.dumps(given))
        return cli("sweep", "s.json", "--over", over, "--out", "o", *more, *["--no-plots"][plots:])

    return run


def rows():
    with open("o/sweep.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("key", "values"),
    [
        pytest.param("cost.uncertainty", [50, 100, 300], marks=pytest.mark.slow),
        ("sensors.0.range_growth", [0.02, 0.1]),
        pytest.param("parameters.along", [1, 2, 3], marks=pytest.mark.slow),
        pytest.param("sensors.0.landmarks.0", [[0, -1], [1, -1.5]], marks=pytest.mark.slow),
        pytest.param("robot.noise", [0.01, 0.03], marks=pytest.mark.slow),
        pytest.param("goal.radius", [0.1, 0.3], marks=pytest.mark.slow),
        pytest.param("dt", [0.5, 1], marks=pytest.mark.slow),
    ],
)
def test_one_compiled_model_gives_the_costs_of_fresh_plans(sweep, key, values, monkeypatch):
    plans = [tlqg.plan(tlqg.load_scenario(TAG, {key: value})) for value in values]
    count, compile_ = [], Compiled.__init__
    monkeypatch.setattr(Compiled, "__init__", lambda *a: count.append(1) or compile_(*a))
    ran = sweep(f"{key}={json.dumps(values)[1:-1]}")
    assert ran.code == 0 and len(count) == 1 and "Warning" not in ran.out
    assert [json.loads(row[key]) for row in rows()] == values
    for row, plan in zip(rows(), plans):
        assert row["ok"] == "true" and float(row["cost"]) == pytest.approx(plan.cost, 1e-4)
        assert float(row["effort"]) == pytest.approx((plan.controls**2).sum(), 1e-3)
        assert float(row["uncertainty"]) + float(row["effort"]) == pytest.approx(float(row["cost"]))
    assert "<img" not in Path("o/report.html").read_text()


@pytest.mark.slow
def test_a_value_with_no_plan_is_a_row_and_with_none_earlier_results_stay(sweep):
    assert sweep("limits.control_norm=2,0.1,1", plots=True).code == 0
    before = rows()
    assert [row["ok"] for row in before] == ["true", "false", "true"]
    assert before[1]["cost"] == "" and before[1]["reason"].startswith("goal: missed by")
    assert Path("o/report.html").read_text().count("<img") == 2
    ran = sweep("limits.control_norm=0.1,0.2")
    assert ran.code == 3 and "limits.control_norm=0.2: no plan: goal" in ran.err
    assert rows() == before


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ("goal.radius", "expected KEY=A,B,C"),
        ("goal.radius=1,,2", "--over goal.radius: not valid YAML"),
        ("goal.radius=0.1,-1", "--over goal.radius=-1: goal.radius: must be at least 0"),
        ("goal.radiu=1,2", "did you mean 'radius'"),
        ("sensors.0.max_range=3,-3", "--over sensors.0.max_range=-3"),
        ("formulation=condensed,quick", "unknown formulation 'quick'"),
    ],
)
def test_a_bad_value_is_refused_before_any_planning(sweep, over, words, monkeypatch):
    monkeypatch.delattr(Sweep, "run")
    ran = sweep(over)
    assert ran.code == 2 and words in ran.err and not os.path.exists("o")


def test_a_designed_parameter_is_held_at_each_value(sweep):
    given = POINT | {"design": {"dt": [0.1, 3]}, "cost": {**POINT["cost"], "time": 2}}
    assert "dt was held at each value" in sweep("dt=0.5,2", given=given).out
    assert [float(row["time"]) for row in rows()] == [2 * 8 * 0.5, 2 * 8 * 2]


def test_ctrl_c_keeps_what_has_been_planned(sweep, monkeypatch):
    def first_only(series, s, guess=None, plan=Series.plan):
        if guess:
            raise KeyboardInterrupt
        return plan(series, s)

    monkeypatch.setattr(Series, "plan", first_only)
    assert sweep("cost.control=1,2", given=POINT).code == 130
    assert [row["ok"] for row in rows()] == ["true", "false"]
    assert "interrupted" in rows()[1]["reason"]


@pytest.mark.slow
def test_users_text_stays_text(sweep):
    names = ["=1+1", "<script>$\\frac{$", "a,b"]
    assert sweep(f"name={json.dumps(names)[1:-1]}", plots=True).code == 0
    assert [row["name"] for row in rows()] == ["'=1+1", *names[1:]]
    assert "<script>" not in Path("o/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("fresh", [[], ["--fresh"]])
def test_a_warm_start_does_not_keep_to_a_route_that_has_become_dear(sweep, fresh):
    given = POINT | {"obstacles": [{"circle": {"center": [2, 0], "radius": 0.6}}]}
    heights = [0.3, 0.1, -0.1, -0.3]
    key = "obstacles.0.circle.center.1"
    ran = sweep(f"{key}={json.dumps(heights)[1:-1]}", *fresh, given=given)
    costs = [tlqg.plan(scenario(given, **{key: height})).cost for height in heights]
    assert [float(row["cost"]) for row in rows()] == pytest.approx(costs, 0.01)
    assert ("several local optima" in ran.out) != bool(fresh)
