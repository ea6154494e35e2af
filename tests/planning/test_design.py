"""Parameters as variables: designs, changed parameters, sensitivities, guesses and `verify`."""

import json
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar
from support import FORMULATIONS, POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.planning.series import Series
from tlqg_pyomo.solvers.embedded.compiled import Compiled

BEACON = POINT | {
    "parameters": {"along": 0.5, "blur": 0.02, "slip": 0.03},
    "robot": {"model": "point", "noise": "slip"},
    "sensors": [
        {
            "landmarks": [[-1, 0.5], ["along", 1.5]],
            "noises": ["n"],
            "let": {"d": "sqrt((lx - x)**2 + (ly - y)**2 + 0.25)"},
            "measure": {"range": "d + (0.02 + blur*d**2)*n"},
        }
    ],
    "cost": {"uncertainty": 100, "control": 1},
}
HURRY = POINT | {"design": {"dt": [0.1, 3]}, "cost": {"uncertainty": 0, "control": 1, "time": 2}}
POST = [{"circle": {"center": [2, 0.1], "radius": 0.4}}]


@pytest.fixture
def compilations(monkeypatch):
    count, compile_ = [], Compiled.__init__
    monkeypatch.setattr(Compiled, "__init__", lambda *a: count.append(1) or compile_(*a))
    return count


@pytest.fixture(scope="module")
def best_place():
    def cost(along):
        return tlqg.plan(scenario(BEACON, parameters__along=along)).cost

    return minimize_scalar(cost, bounds=(0, 5), options={"xatol": 0.01})


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_beacon_is_placed_where_a_search_over_plans_puts_it(formulation, best_place):
    plan = tlqg.plan(scenario(BEACON, design={"along": [0, 5]}, formulation=formulation))
    assert plan.design == pytest.approx({"along": best_place.x}, abs=0.02)
    assert plan.cost == pytest.approx(best_place.fun, rel=1e-4)
    assert plan.scenario.system.landmarks[1, 0] == plan.design["along"]


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_the_least_time_is_that_of_the_closed_form(formulation):
    """K (3.8 / (K dt))^2 + 2 K dt is least at dt^3 = 3.8^2 / K^2."""
    plan = tlqg.plan(scenario(HURRY, formulation=formulation))
    dt = (3.8 / 8) ** (2 / 3)
    assert plan.scenario.dt == plan.design["dt"] == pytest.approx(dt, rel=1e-3)
    assert plan.cost == pytest.approx(3.8**2 / (8 * dt**2) + 16 * dt, rel=1e-5)


def test_a_designed_dt_keeps_rates_per_second_and_the_clock():
    late = {"require": "x <= 0.25*time", "steps": 4}
    s = scenario(HURRY, limits={"control_rates": {"vx": 0.2}}, constraints={"late": late})
    plan = tlqg.plan(s)
    dt, changes = plan.design["dt"], np.diff(plan.controls[:, 0], prepend=0)
    assert abs(dt - 1) > 0.02 and changes.max() == pytest.approx(0.2 * dt, rel=1e-4)
    assert plan.states[4, 0] == pytest.approx(0.25 * 4 * dt, rel=1e-4)


def test_a_dt_that_is_too_short_for_the_way_is_only_a_guess():
    s = scenario(HURRY, dt=0.1, limits={"control_norm": 0.5}, obstacles=POST)
    assert tlqg.plan(s).design["dt"] > 0.95


@pytest.mark.slow
def test_a_designed_dt_meets_moving_obstacles_at_its_own_times():
    crossing = POST[0] | {"track": [[0, 0, -2], [5, 0, 2]]}
    plan = tlqg.plan(scenario(HURRY, obstacles=[crossing]))
    times = plan.design["dt"] * np.arange(9)
    assert not plan.scenario.world.overlaps(plan.scenario.robot, plan.states, times).any()
    assert plan.cost < 0.95 * tlqg.plan(scenario(HURRY, obstacles=[crossing], design=None)).cost


def test_a_design_may_have_a_price_and_a_constraint_of_its_own():
    s = scenario(
        BEACON,
        design={"blur": [0.001, 0.1], "along": [0, 5]},
        cost__terms={"price": {"formula": "0.01/blur", "steps": 1}},
        constraints={"cable": {"require": "along <= 1", "steps": 1}},
    )
    plan = tlqg.plan(s)
    assert plan.design["along"] == pytest.approx(1, abs=1e-5)
    assert plan.objective == pytest.approx(plan.cost + 0.01 / plan.design["blur"])
    assert 0.002 < plan.design["blur"] < 0.09


@pytest.mark.slow
@pytest.mark.parametrize("given", [BEACON | {"design": {"along": [0, 5]}}, HURRY])
def test_a_design_is_stored_driven_and_held_by_replans(given, tmp_path):
    (plan := tlqg.plan(s := scenario(given))).save(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["design"] == plan.design
    for found in (
        plan,
        tlqg.load_plan(tmp_path / "plan.json"),
        tlqg.load_plan(tmp_path / "plan.json", s),
    ):
        controller = tlqg.Controller(s, found)
        quiet_steps(plan.scenario, controller, 2)
        assert not controller.replans and controller.mean == pytest.approx(plan.states[2], abs=0.02)
        assert controller.replan() and found.design == plan.design
        assert controller.plan.scenario.parameters == plan.scenario.parameters
    summary = tlqg.simulate(s, 4, planners=["tlqg", "blind"])["planners"]
    assert summary["tlqg"]["plan_cost"] == pytest.approx(plan.cost)
    assert not summary["blind"]["failed_runs"] and not summary["tlqg"]["failed_runs"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"design": {"alng": [0, 1]}}, "design.alng: .*did you mean 'along'"),
        ({"design": {"along": [2, 2]}}, "design.along: the range from 2 to 2 is empty"),
        ({"design": {"dt": [0, 2]}}, "design.dt: .*above 0"),
        ({"design": {"along": 2}}, "design.along: .*low, high"),
        (
            {"design": {"size": [0, 1]}, "parameters__size": 1},
            "size cannot be designed: no formula",
        ),
        ({"design": {"along": [0, 5]}, "sensors__0__landmark_std": 0.1}, "uncertain landmark"),
        ({"design": {"along": [0, 5]}, "sensors__0__occluded": True, "obstacles": POST}, "shadows"),
        ({"sensors__0__landmarks": [["alng", 1]]}, r"landmarks\[0\]\[0\]: unknown name 'alng'"),
    ],
)
def test_a_bad_design_is_refused_with_its_place(changes, words):
    with pytest.raises(tlqg.ScenarioError, match=words):
        scenario(BEACON, **changes)


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_a_parameter_is_changed_in_the_model_without_compiling(formulation, compilations):
    s = scenario(BEACON, formulation=formulation, parameters__blur=0)  # which folding would drop
    model = tlqg.build_model(s)
    tlqg.solve(model)
    before, values = len(compilations), {"along": 3, "blur": 0.05, "slip": 0.01}
    for name, value in values.items():
        model.parameter[name].fix(value)
    model.parameter["dt"].fix(0.8)
    plan = tlqg.solve(model)
    assert len(compilations) == before and plan.design == {}
    assert plan.cost == pytest.approx(
        tlqg.plan(scenario(BEACON, parameters=values, dt=0.8)).cost, 1e-4
    )
    controller = tlqg.Controller(s, pickle.loads(pickle.dumps(plan)))  # the edit wins over `s`
    assert controller.replan() and controller.plan.scenario.parameters["along"] == 3


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_a_parameter_that_is_set_free_in_the_model_is_designed(formulation, best_place, tmp_path):
    model = tlqg.build_model(scenario(BEACON, formulation=formulation))
    tlqg.solve(model)
    model.parameter["along"].unfix()
    model.cable = pyo.Constraint(expr=model.parameter["along"] <= 4.5)
    tlqg.solve(model).save(tmp_path / "plan.json")
    plan = tlqg.load_plan(tmp_path / "plan.json")
    assert plan.design == pytest.approx({"along": best_place.x}, abs=0.02)
    assert model.parameter["along"].value == plan.design["along"]
    assert tlqg.Controller(scenario(BEACON), plan).replan()


def test_a_parameter_follows_the_one_that_it_is_a_formula_of():
    s = scenario(BEACON, parameters={"half": 0.25, "along": "2*half", "blur": 0.02, "slip": 0.03})
    model = tlqg.build_model(s)
    model.parameter["half"].fix(1)
    assert tlqg.solve(model).scenario.system.landmarks[1, 0] == model.parameter["along"].value == 2
    model.parameter["along"].fix(3)
    with pytest.raises(tlqg.ScenarioError, match=r"parameter\[along\]: .*a formula of half"):
        tlqg.solve(model)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"formulation": "condensed"},
        {"formulation": "single-shooting"},
        {
            "constraints": {
                "low": "y <= 0.1*along",
                "sure": {"require": "std(x) <= 0.1", "steps": 3},
            }
        },
        {"obstacles": POST, "collision_risk": None, "starts": 1},
        {"constraints": {"low": {"require": "y <= 0.35", "probability": 0.99999}}},
    ],
)
def test_sensitivities_are_the_slopes_of_new_solves(changes):
    plan = tlqg.plan(scenario(BEACON, **changes))
    assert plan.sensitivities.keys() == BEACON["parameters"].keys()
    for name, value in BEACON["parameters"].items():
        low, high = (
            tlqg.plan(scenario(BEACON, **changes, **{f"parameters__{name}": f * value}), guess=plan)
            for f in (0.98, 1.02)
        )
        slope = (high.objective - low.objective) / (0.04 * value)
        assert plan.sensitivities[name] == pytest.approx(slope, rel=0.02)


def test_sensitivities_count_a_users_rows_and_outlast_further_edits():
    def solved(along):
        model = tlqg.build_model(scenario(BEACON, parameters__along=along))
        model.low = pyo.Constraint(expr=model.x[3, "y"] <= -model.parameter["along"])
        model.x[6, "y"].setlb(0.9)
        return model, tlqg.solve(model)

    (model, plan), (_, low), (_, high) = solved(0.5), solved(0.49), solved(0.51)
    model.low.deactivate()
    tlqg.solve(model)
    assert plan.sensitivities["along"] == pytest.approx((high.cost - low.cost) / 0.02, rel=0.01)
    with pytest.raises(tlqg.PlanningError, match="sensitivities: only a plan that comes straight"):
        _ = pickle.loads(pickle.dumps(low)).sensitivities


def test_a_guess_decides_between_two_routes():
    s = scenario(POINT, obstacles=POST)
    above = tlqg.plan(scenario(POINT, obstacles=POST, waypoints=[[2, 1]], horizon=12))
    assert tlqg.plan(s).states[4, 1] < 0 < tlqg.plan(s, guess=above).states[4, 1]
    with pytest.raises(tlqg.ScenarioError, match="guess: this plan is for other states"):
        tlqg.plan(scenario(), guess=above)


def test_a_series_compiles_once_and_plans_as_well_as_fresh_solves(compilations):
    changes = [{"parameters__along": 2}, {"dt": 0.7}, {"cost__control": 2}, {"start__mean": [0, 1]}]
    series, plan = Series(), None
    costs = [(plan := series.plan(scenario(BEACON, **change), plan)).cost for change in changes]
    assert len(compilations) == 1
    assert costs == pytest.approx([tlqg.plan(scenario(BEACON, **c)).cost for c in changes], 1e-4)


def test_a_plain_solve_is_verified_without_another():
    model = tlqg.build_model(scenario(BEACON, design={"along": [0, 5]}))
    for u in model.u.values():
        u.value = 0
    with pytest.raises(tlqg.PlanningError, match="controls fail: goal: broken by 3.8"):
        tlqg.verify(model)
    pyo.SolverFactory("tlqg.ipopt").solve(model)
    controls = [u.value for u in model.u.values()]
    plan = tlqg.verify(model)
    assert plan.controls.ravel().tolist() == controls
    assert plan.cost == pytest.approx(pyo.value(model.cost), rel=1e-6)
    assert plan.design == {"along": model.parameter["along"].value}
    assert tlqg.Controller(plan.scenario, plan).replan()


def test_verify_judges_obstacles_on_their_true_shapes():
    model = tlqg.build_model(scenario(POINT, obstacles=POST))
    for (_, name), u in model.u.items():
        u.value = 0.5 * (name == "vx")
    with pytest.raises(
        tlqg.PlanningError, match="obstacles: broken by 0.3 on steps 4-5.* only one round"
    ):
        tlqg.verify(model)
    assert tlqg.solve(model).cost == pytest.approx(tlqg.verify(model).cost)
