"""Runs without replans are driven side by side, and come out as they do through the Controller."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from support import POINT, scenario, untimed

import tlqg_pyomo as tlqg
from tlqg_pyomo.evaluation import batches, montecarlo, planners
from tlqg_pyomo.evaluation.parallel import workers

ROOT_OF_Y = {
    "states": ["x", "y"],
    "controls": ["vx", "vy"],
    "noises": ["a", "b"],
    "next": {"x": "x + vx + 0.02*a + 0.001*sqrt(y + 0.06)", "y": "y + vy + 0.03*b"},
}
CASES = {
    "some arrive early": {"goal__radius": 0.5, "goal__state": [0.7, 0], "start__std": 0.2},
    "an unsure robot may stop": {"execution__goal_probability": 0.3},
    "an exact goal": {"goal__radius": 0},
    "cut short": {"execution__max_steps": 5},
    "an exact goal, cut short": {"goal__radius": 0, "execution__max_steps": 5},
    "already there": {"goal__state": [0, 0]},
    "a goal probability": {"goal": {"state": [0.3, 0], "radius": 0.25, "probability": 0.9}},
    "constraints": {
        "constraints": {"late": {"require": "y >= 0.1", "steps": [-2, -1]}, "slow": "vx <= 0.5"},
        "limits": {"states": {"y": [-0.02, 1]}, "control_rates": {"vy": 0.1}},
    },
    "a harsh world": {
        "obstacles": [{"circle": {"center": [2, 0.4], "radius": 0.3}}],
        "truth": {"noise_scale": 3, "dropout": 0.3, "outliers": 0.05},
        "execution__filter": "linearised",
        "execution__gate": None,
    },
}
PARTLY_ALONE = {
    "some leave the formulas' domain": {"robot": ROOT_OF_Y},
    "a gate rejects some": {"execution__gate": 0.99, "truth__outliers": 0.04},
}
CASES |= PARTLY_ALONE


def tracked(**changes):
    return scenario(POINT, execution__replanning="off", starts=1, **changes)


def flat(value, path=""):
    """Each number by its path. A text or a null goes into the path, and so must match exactly."""
    if value is None or isinstance(value, str):
        return {f"{path}={value}": 0}
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, item in items for k, v in flat(item, f"{path}/{key}").items()}


@pytest.fixture
def alone(monkeypatch):
    """The numbers of the runs that have been driven one by one."""
    numbers, simulate_run = [], workers.simulate_run
    monkeypatch.setattr(
        workers, "simulate_run", lambda *all: numbers.append(all[-1]) or simulate_run(*all)
    )
    return numbers


@pytest.mark.parametrize("case", CASES)
def test_a_batch_gives_the_figures_of_the_controller(case, alone, monkeypatch):
    plan = tlqg.plan(s := tracked(**CASES[case]))
    together = untimed(tlqg.simulate(s, 30, seed=2, plan=plan))
    assert 0 < len(alone) < 30 if case in PARTLY_ALONE else not alone
    alone.clear()
    monkeypatch.setattr(workers, "batch_size", lambda *_: 1)
    one_by_one = untimed(tlqg.simulate(s, 30, seed=2, plan=plan))
    assert len(alone) == 30
    assert flat(together) == pytest.approx(flat(one_by_one), rel=1e-7, abs=1e-12)


def test_chunks_give_the_same_figures_on_any_workers(monkeypatch):
    monkeypatch.setattr(batches, "_MOST_RUNS", 7)
    s, both = tracked(**CASES["constraints"]), ["tlqg", "blind"]
    here = untimed(tlqg.simulate(s, 30, planners=both))
    with ThreadPoolExecutor(3) as threads:
        assert untimed(tlqg.simulate(s, 30, planners=both, executor=threads)) == here
    assert here["blind"]["runs"] == 30 and here["blind"]["paired"]


@pytest.mark.slow
def test_batches_reach_worker_processes():
    s = tracked()
    assert untimed(tlqg.simulate(s, 1200, jobs=2)) == untimed(tlqg.simulate(s, 1200))


def test_a_planners_own_policy_is_driven_one_by_one(alone, monkeypatch):
    class Still(planners.load("tlqg")):
        def policy(self, rng):
            return lambda belief: 0 * belief.control

    monkeypatch.setitem(planners._OWN, "still", Still)
    assert tlqg.simulate(tracked(), 2, planners=["still"])["planners"]["still"]["final_error"] > 3
    assert alone == [0, 1]


def test_ctrl_c_between_batches_keeps_the_finished_runs():
    def progress(done, total):
        if done == 500:
            raise KeyboardInterrupt

    found = montecarlo.study(s := tracked(), 10**9, 0, ["tlqg"], 1, None, None, progress).summary
    assert found["partial"] and untimed(found) == untimed(tlqg.simulate(s, 500))
