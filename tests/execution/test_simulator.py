"""The one closed loop, the one filter loop, and the one test for arrival."""

import numpy as np
import pytest
from scipy.stats import chi2
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.controller.mission import Mission, endings
from tlqg_pyomo.execution.estimation.filters import FILTERS, Step, filtered
from tlqg_pyomo.execution.simulator import noise_free, noisy, unrolled


def halving(t, x, last):
    return -0.5 * x


def test_a_proportional_law_decays_geometrically_alone_and_in_a_batch():
    s, starts = scenario(POINT), np.array([[8.0, 0], [0, -4]])
    for start in (starts, starts[0]):
        states, controls = unrolled(halving, noise_free(s.system), start, s.control, 3)
        assert states == pytest.approx(np.multiply.outer(0.5 ** np.arange(4), start))
        assert controls == pytest.approx(-0.5 * states[:-1])


def test_noisy_runs_reach_the_stationary_variance():
    s, rng = scenario(POINT, robot__noise=0.1), np.random.default_rng(0)
    states, _ = unrolled(halving, noisy(s, rng), np.zeros((20_000, 2)), s.control, 12)
    assert states[-1].var(axis=0) == pytest.approx(0.1**2 / (1 - 0.25), rel=0.04)


@pytest.mark.parametrize("kind", FILTERS.values())
def test_the_filters_loop_is_the_scalar_recursion_and_skips_a_gap(kind):
    s, zs = scenario(POINT, robot__noise=0.1), [0.3, np.nan, -0.2]
    steps = (Step(s.system, np.zeros(2), np.array([z, z]), kind) for z in zs)
    mean, variance = 0.0, 0.02**2
    for z, estimate in zip(zs, filtered(steps, s.mean, s.covariance), strict=True):
        variance += 0.1**2
        if not np.isnan(z):
            gain = variance / (variance + 0.05**2)
            mean, variance = mean + gain * (z - mean), (1 - gain) * variance
        assert estimate.mean == pytest.approx([mean, mean])
        assert estimate.covariance == pytest.approx(variance * np.eye(2))


def test_a_soft_gate_puts_an_outlier_on_its_edge():
    s = scenario(POINT)
    step = Step(s.system, np.zeros(2), np.array([30.0, 0]), FILTERS["ekf"], 0.99, soft=True)
    assert step.take(s.mean, s.covariance).nis == pytest.approx(chi2.ppf(0.99, 2))
    assert step._replace(soft=False).take(s.mean, s.covariance).rejected.all()


def test_a_batch_ends_where_each_of_its_missions_does():
    stops = [{"state": [2, 1], "radius": 0.3}]
    plan = tlqg.plan(s := scenario(POINT, stops=stops, execution__replanning="off"))
    wanted = np.linspace([0, 0], [2, 1], 5).tolist() + np.linspace([3, 0.5], [4, 0], 2).tolist()
    means = np.array([*wanted, [4, 0], [4, 0]]) + 0.15 * np.random.default_rng(0).normal(
        size=(40, 9, 2)
    )
    means[:, 0], P = s.mean, np.tile(s.covariance, (40, 9, 1, 1))
    each = []
    for run in means:
        mission = Mission(s, plan)
        while not mission.reason:
            mission.observe(s.control, None, belief=(run[mission.steps + 1], s.covariance))
        each.append((mission.steps, mission.reached))
    assert list(zip(*endings(s, plan, means, P))) == each and len(set(each)) > 3
