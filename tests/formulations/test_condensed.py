"""Many states: the condensed form, when it is chosen, and uncertain landmarks."""

import json
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from support import POINT, YOUBOT_COST, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.solvers.embedded import secant

MARKS = [[1, 1], [3, -1]]
MAPPING = {
    **POINT,
    "sensors": [{"model": "range-bearing", "landmarks": MARKS, "landmark_std": 0.3}],
    "cost": {"uncertainty": 100, "control": 1, "landmarks": 20},
}


def ring(count):
    return [[2 + 3 * np.cos(i), 3 * np.sin(i)] for i in range(count)]


@pytest.mark.parametrize("solver", ["ipopt", "pounce"])
@pytest.mark.parametrize("hessian", ["secant", "limited memory"])
def test_each_solver_and_hessian_finds_the_optimum(solver, hessian, monkeypatch):
    pytest.importorskip("pounce")
    monkeypatch.setattr(secant, "pays", lambda *_: hessian == "secant")
    plan = tlqg.plan(scenario(formulation="condensed"), solver)
    assert (plan.solver, plan.cost) == (solver, pytest.approx(YOUBOT_COST, 1e-5))


def test_uncertain_landmarks_are_states_written_out():
    names = ["x", "y", "ax", "ay", "bx", "by"]
    compact = scenario(MAPPING)
    sensor = {k: v for k, v in compact.content["sensors"][0].items() if "landmark" not in k}
    sensors = [
        json.loads(json.dumps(sensor).replace("lx", f"{m}x").replace("ly", f"{m}y")) for m in "ab"
    ]
    robot = dict(compact.content["robot"], states=names)
    robot["next"] = robot["next"] | {name: name for name in names[2:]}
    written_out = scenario(
        POINT,
        robot=robot,
        sensors=sensors,
        start={"mean": [0, 0, 1, 1, 3, -1], "std": [0.02] * 2 + [0.3] * 4},
        goal__state={"x": 4, "y": 0},
        cost__uncertainty=[100] * 2 + [20] * 4,
    )
    ours, theirs = tlqg.plan(compact), tlqg.plan(written_out)
    assert ours.covariances == pytest.approx(theirs.covariances, abs=1e-5)
    assert ours.cost == pytest.approx(theirs.cost, 1e-5)


@pytest.mark.slow
def test_the_default_follows_the_size_and_a_name_is_never_changed(cli):
    assert tlqg.plan(scenario(POINT)).formulation == "simultaneous"
    eight = scenario(MAPPING, sensors__0__landmarks=ring(3), horizon=2).content
    assert tlqg.plan(scenario(eight)).formulation == "condensed"
    named = scenario(eight, formulation="simultaneous", starts=1)
    assert tlqg.plan(named).formulation == "simultaneous"
    assert tlqg.build_model(scenario(eight)).component("L") is not None
    plain = ["quadrotor", "--set", "goal.probability=null"]
    assert "condensed was chosen" in cli("plan", *plain, "--no-plots").out
    assert "condensed was chosen" in cli("inspect", *plain).err
    from_one_start = tlqg.plan(scenario("drone", starts=1)).cost
    assert from_one_start == pytest.approx(93.5796)  # as in the first release
    assert tlqg.plan(scenario("drone")).cost < 0.95 * from_one_start


def test_a_solver_of_nl_files_is_refused_by_name_and_gets_the_other_default(pounce, monkeypatch):
    monkeypatch.setenv("TLQG_IPOPT_IDAES", str(pounce))
    with pytest.raises(tlqg.ScenarioError, match="ipopt-idaes reads only NL.*simultaneous"):
        tlqg.plan(scenario(formulation="condensed"), "ipopt-idaes")
    with pytest.raises(tlqg.ScenarioError, match="at most 30 states.*solver ipopt or pounce"):
        tlqg.plan(scenario(MAPPING, sensors__0__landmarks=ring(20)), "ipopt-idaes")


@pytest.mark.parametrize(
    ("formulation", "count", "horizon", "cause"),
    [
        ("simultaneous", 15, 8, "at most 30 states"),
        ("simultaneous", 14, 40, "over the time limit"),
        ("single-shooting", 14, 1000, "GB"),
        ("textbook", 12, 40, "over the time limit"),
    ],
)
def test_a_form_that_is_too_large_names_the_one_that_fits(formulation, count, horizon, cause):
    s = scenario(
        MAPPING, sensors__0__landmarks=ring(count), horizon=horizon, formulation=formulation
    )
    with pytest.raises(tlqg.ScenarioError, match=f"{formulation} .*{cause}.*condensed"):
        tlqg.plan(s)


def test_too_many_landmarks_are_refused():
    with pytest.raises(tlqg.ScenarioError, match="landmark_std: .* 202, over the limit of 200"):
        scenario(MAPPING, sensors__0__landmarks=ring(100))


def test_the_time_limit_covers_building():
    hurried, earlier = scenario(solver={"options": {"time_limit": 1e-9}}), tlqg.plan(scenario())
    with pytest.raises(tlqg.PlanningError, match="time limit ran out while looking for routes"):
        tlqg.plan(hurried)
    with pytest.raises(tlqg.PlanningError, match="time limit ran out while building"):
        tlqg.plan(hurried, guess=earlier)


def test_entries_of_the_covariance_follow_each_solve():
    model = tlqg.build_model(scenario(formulation="condensed"))
    watched = model.P[12, "y", "y"]
    free = tlqg.solve(model)
    assert watched.value == pytest.approx(free.covariances[12, 1, 1])
    model.sure = pyo.Constraint(expr=model.P[20, "x", "x"] <= 0.9 * free.covariances[20, 0, 0])
    for copy in (model.clone(), pickle.loads(pickle.dumps(model)), model):
        held = tlqg.solve(copy)
        assert held.covariances[20, 0, 0] == pytest.approx(0.9 * free.covariances[20, 0, 0], 1e-4)
    assert watched.value == pytest.approx(held.covariances[12, 1, 1])
    model.riccati.deactivate()
    with pytest.raises(tlqg.PlanningError, match="riccati: with it switched off"):
        tlqg.solve(model)


@pytest.mark.slow
def test_a_plan_of_many_states_is_stored_drawn_and_replanned(cli, tmp_path):
    s = scenario(MAPPING, sensors__0__landmarks=ring(20))
    (tmp_path / "map.json").write_text(json.dumps(s.content))
    assert cli("plan", "map.json", "--out", ".").code == 0 and (tmp_path / "plan.png").exists()
    plan = tlqg.load_plan(tmp_path / "plan.json")
    controller = tlqg.Controller(plan.scenario, plan)
    quiet_steps(s, controller, 2)
    assert controller.replan() and controller.plan.states.shape == (7, 42)


@pytest.mark.slow
def test_inspect_and_compare_know_the_block(cli, tmp_path):
    words = ["drone", "--formulation", "condensed", "--set", "constraints.sure=std(x) <= 2"]
    listed = json.loads(
        cli("inspect", *words, "--json", "--sparsity", "s.png", "--latex", "p.tex").out
    )
    assert {c["name"]: c["count"] for c in listed["constraints"]}["riccati"] == 2 * 24
    assert listed["degrees_of_freedom"] == 3 * 24
    assert "prior = A P" in cli("inspect", *words, "--show", "riccati").out
    assert cli("inspect", *words, "--nl", "p.nl").code == 2
    sizes = ["--formulations", "condensed", "--horizons", "20,30", "--out", "."]
    assert cli("compare", "light-dark", "drone", *sizes).code == 0
    fits = json.loads((tmp_path / "compare.json").read_text())["growth"]
    assert [[size for size, _ in fit["points"]] for fit in fits] == [[20, 30]] * 2 + [[2, 6]] * 2
    assert [fit["exponent"] for fit in fits] == [None] * 4
