"""A new kind of sensor works wherever ours do. Its twin in formulas gives the expected values."""

import importlib
import sys
import time

import numpy as np
import pytest
from support import FORMULATIONS, POINT, ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.simulator import readings_at
from tlqg_pyomo.features.sensors.spec import KINDS

CELLS = {"model": "Photocells", "lamps": [[1.5, 1.5], [3.5, -1]], "noise": "grain"}
TWIN = {
    "noises": ["a", "b", "flicker"],
    "let": {"p": "1/(1 + (x - 1.5)**2 + (y - 1.5)**2)", "q": "1/(1 + (x - 3.5)**2 + (y + 1)**2)"},
    "measure": {"first": "p + grain*(a + p*flicker)", "second": "q + grain*(b + q*flicker)"},
}


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "tests" / "sensors")
        importlib.import_module("photocells")
        yield
    del KINDS["photocells"], sys.modules["photocells"]


def with_sensor(sensor, **overrides):
    overrides = {"parameters": {"grain": 0.01}, "cost__uncertainty": 300, "starts": 1} | overrides
    return scenario(POINT, sensors=[sensor], goal__radius=0.4, **overrides)


@pytest.fixture(scope="module")
def plans(registered):
    return [tlqg.plan(with_sensor(sensor)) for sensor in (CELLS, TWIN)]


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_it_plans_as_its_twin_does(formulation, plans):
    plan = tlqg.plan(with_sensor(CELLS, formulation=formulation))
    assert np.abs(plan.states[:, 1]).max() > 0.05  # the lamps draw the path aside
    assert plan.cost == pytest.approx(plans[1].cost, rel=1e-5)


def test_a_chance_is_validated_by_monte_carlo_as_with_its_twin():
    ours, twin = (tlqg.plan(with_sensor(s, goal__probability=0.9)) for s in (CELLS, TWIN))
    assert ours.driven and [r.name for r in ours.driven] == [r.name for r in twin.driven]
    assert ours.cost == pytest.approx(twin.cost, rel=0.05)  # the twin also averages its noise


def test_simulated_runs_are_its_twins_with_faults_and_another_true_noise():
    truth = {"dropout": 0.2, "outliers": 0.1, "parameters": {"grain": 0.03}}
    x, drawn = np.random.default_rng(0).normal(size=(50, 2)), []
    for sensor in (CELLS, TWIN):
        drawn.append(readings_at(with_sensor(sensor, truth=truth), 1, x, np.random.default_rng(1)))
    assert np.isnan(drawn[0]).any() and drawn[0] == pytest.approx(drawn[1], nan_ok=True)
    true = with_sensor(CELLS, truth={"parameters": {"noise": 0.5}}).truth.system
    assert true.sensors[0].noise == 0.5


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_study_with_replans_ends_as_its_twins_does(jobs):
    pushed = {"truth": {"push": {"step": 2, "by": {"y": 0.3}}}, "execution__replan_distance": 0.5}
    ours, twin = (
        tlqg.simulate(with_sensor(s, **pushed), 4, jobs=n)["planners"]["tlqg"]
        for s, n in ((CELLS, jobs), (TWIN, 1))
    )
    assert ours["replans"] and not ours["failed_runs"]
    assert ours["nees_per_state"] == pytest.approx(twin["nees_per_state"], rel=0.01)


@pytest.mark.parametrize("background", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_is_read_again_for_a_new_task(background, plans):
    with tlqg.Controller(plans[0].scenario, plans[0], background=background) as controller:
        assert controller.readings == ["first", "second"]
        controller.update({"goal.state": [3, 1], "sensors.0.noise": 0.02})
        x, rng = controller.mean, np.random.default_rng(0)
        while not controller.done:
            time.sleep(0.5 if controller.replanning else 0)
            x = x + controller.act()
            controller.observe(readings_at(plans[0].scenario, controller.steps + 1, x, rng))
    assert controller.plan.scenario.system.sensors[0].noise == 0.02
    assert controller.reached and np.linalg.norm(x - [3, 1]) < 0.5


def test_a_saved_plan_opens_with_it(plans, tmp_path):
    plans[0].save(tmp_path / "plan.json")
    opened = tlqg.load_plan(tmp_path / "plan.json")
    assert opened.covariances == pytest.approx(plans[1].covariances, rel=1e-3, abs=1e-7)


def test_its_picture_is_shaded_as_its_twins_is(plans):
    ours, twin = (plan.plot().images[0].get_array() for plan in plans)
    assert np.ptp(ours) > 1 and np.asarray(ours) == pytest.approx(np.asarray(twin), abs=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors__0__model": "photocell"}, "did you mean 'photocells'"),
        ({"sensors__0__lamp": 1}, r"sensors\[0\].lamp: unknown key"),
        ({"design": {"grain": [0.01, 0.1]}}, r"be designed: it sets a figure, sensors\[0\].noise"),
    ],
)
def test_slips_in_its_keys_are_named(changes, message):
    with pytest.raises(tlqg.ScenarioError, match=message):
        with_sensor(dict(CELLS), **changes)
