"""A sensor with raw scans, or a surrogate, goes through planning, filtering and simulation."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import FORMULATIONS, POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.estimation.filters import FILTERS, update
from tlqg_pyomo.expressions.symbols import record, unknowns
from tlqg_pyomo.system.adjoint import Riccati
from tlqg_pyomo.system.rollout import along
from tlqg_pyomo.system.sensor import Reduced, Scanner, Sensor, Surrogate

WALL, BEAMS, NOISE, FLOOR = 3.0, 40, 0.1, 0.01
SLANTS = np.cos(np.linspace(-1, 1, BEAMS))


def variance(y, beams=BEAMS):
    return FLOOR**2 + (NOISE * (WALL - y)) ** 2 / beams


class WallScanner(Sensor):
    """A fan of ranges to the wall y = WALL, each off by a tenth. It reduces them to a position."""

    readings, angles = ("px", "py"), (False, False)

    @property
    def scanner(self):
        return Scanner(tuple(f"scan[{i}]" for i in range(BEAMS)), self.reduce, lambda: self)

    def variance(self, y):
        return variance(y)

    def sensing(self, x):
        R = np.asarray(self.variance(x[..., 1][()]))[..., None, None, None] * np.eye(2, dtype=int)
        return np.broadcast_to(np.diag([0.0, 1.0]), R.shape), R

    def linearised(self, x):
        H = np.broadcast_to(np.eye(2), (*x.shape[:-1], 1, 2, 2))
        return x[..., None, :], H, FLOOR * H

    def reduce(self, raw, mean, covariance):
        if not len(gaps := (raw * SLANTS)[np.isfinite(raw)]):
            return Reduced(np.full(2, np.nan))
        weight = len(gaps) ** 0.5 / (NOISE * (WALL - mean[1]))
        # The rows are in no special order: only W' W has a meaning.
        return Reduced(np.array([mean[0], WALL - gaps.mean()]), np.array([[0, weight], [0, 0]]))

    def draw(self, x, rng, conditions):
        shared, *own = conditions.noise_scale * rng.normal(size=BEAMS + 1)
        return (WALL - x[1] + FLOOR * shared) * (1 + NOISE * np.array(own)) / SLANTS


class Tangent(Surrogate):
    size = 2

    def coefficients(self, x, spread):
        slope = -2 * NOISE**2 * (WALL - x[..., 1]) / BEAMS
        return np.stack([variance(x[..., 1]) - slope * x[..., 1], slope], axis=-1)


@dataclass(frozen=True)
class FittedScanner(WallScanner):
    """The same, but the planner has only a tangent to its variance at each step."""

    tangent: np.ndarray | None = None
    surrogate = property(Tangent)

    def when(self, context):
        return replace(self, tangent=context[..., 2:]) if context.shape[-1] > 2 else self

    def variance(self, y):
        if self.tangent is None:
            return variance(y)
        offset, slope = self.tangent.T
        return offset + slope * y


ALONG = {"noises": ["n"], "measure": {"along": "x + 0.05*n"}, "every": 2}
ACROSS = {
    "noises": ["n"],
    "measure": {"across": f"y + sqrt({FLOOR**2} + ({NOISE}*({WALL} - y))**2/{BEAMS})*n"},
}


def in_formulas(**overrides):
    overrides = {"cost__uncertainty": 2000, "starts": 1, **overrides}
    return scenario(POINT, sensors=[ACROSS, ALONG], **overrides)


def scanning(*scanners, **overrides):
    s = in_formulas(**overrides)
    system = replace(s.system, sensors=(*(scanners or [WallScanner()]), s.system.sensors[1]))
    return replace(s, system=system, truth=replace(s.truth, system=system))


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_it_plans_as_formulas_with_the_same_information_do(formulation):
    plan, twin = tlqg.plan(scanning(formulation=formulation)), tlqg.plan(in_formulas())
    assert plan.states[:, 1].max() > 0.1  # the wall draws the path towards it
    assert plan.cost == pytest.approx(twin.cost, rel=1e-5)
    assert plan.states == pytest.approx(twin.states, abs=1e-3)


def stepped(s, kind, raw, gate=None):
    system, u = s.system.when(0.0), np.zeros(2)
    prior = FILTERS[kind](system, s.mean, s.covariance, u, (s.mean, u, s.mean))
    return prior, update(system, prior, raw, gate)


def scan(y, beams=BEAMS, along=np.nan):
    return np.r_[np.where(np.arange(BEAMS) < beams, (WALL - y) / SLANTS, np.nan), along]


@pytest.mark.parametrize("kind", FILTERS)
def test_a_filter_takes_a_scan_in_as_one_reading_with_the_error_of_its_fit(kind):
    s = scanning(start={"mean": [0, 0], "covariance": [[0.02, 0.01], [0.01, 0.03]]})
    prior, estimate = stepped(s, kind, scan(0.1, beams=10, along=-0.2))
    P, R = prior.covariance, np.diag([0.05**2, variance(0, beams=10)])
    gain = P @ np.linalg.inv(P + R)
    assert estimate.mean == pytest.approx(gain @ [-0.2, 0.1])
    assert estimate.covariance == pytest.approx(P - gain @ P)
    assert np.count_nonzero(estimate.used) == 2
    assert stepped(s, kind, scan(0.1, beams=0))[1].covariance == pytest.approx(P)


def test_the_gate_rejects_the_beams_of_a_scan_together():
    prior, estimate = stepped(scanning(), next(iter(FILTERS)), scan(2, beams=10, along=0), 0.99)
    assert np.flatnonzero(estimate.rejected).tolist() == list(range(10))
    assert estimate.covariance[1, 1] == pytest.approx(prior.covariance[1, 1])
    assert estimate.covariance[0, 0] < prior.covariance[0, 0]


def test_simulated_robots_report_raw_ranges_and_their_filter_is_consistent():
    plan = tlqg.plan(s := scanning())
    assert tlqg.Controller(s, plan).readings == [*WallScanner().scanner.names, "along"]
    figures = tlqg.simulate(s, 40, plan=plan)["planners"]["tlqg"]
    assert figures["in_goal"] > 0.9 and not figures["failed_runs"]
    assert figures["nees_per_state"] == pytest.approx(1, abs=0.25)
    assert figures["nis_per_reading"] == pytest.approx(1, abs=0.2)


def test_a_surrogate_reaches_its_own_sensor_as_symbols():
    system = scanning(FittedScanner(), FittedScanner()).system
    x, coefficients = unknowns(2), unknowns(system.coefficients)
    tape = record([x, coefficients], [system.when(0.0, 0.0, *coefficients).information(x)])
    assert tape(np.array([0, 2.0]), np.array([1.0, 2, 3, 4, 0]))[0][1, 1] == pytest.approx(
        1 / (1 + 2 * 2) + 1 / (3 + 4 * 2)
    )
    point = np.array([0.3, 0.7])
    assert tape(point, system.surrogates(point, np.eye(2)))[0] == pytest.approx(
        system.when(0.0).information(point)
    )


def test_the_adjoint_of_a_surrogate_has_the_slope_of_the_exact_information():
    s, rng = scanning(FittedScanner()), np.random.default_rng(0)
    K, riccati = s.horizon, Riccati(s.system)
    states, controls = rng.uniform(size=(K + 1, 2)), rng.normal(size=(K, 2))
    contexts = np.c_[
        s.times[:-1], np.zeros(K), s.system.surrogates(states[1:], np.zeros((K, 2, 2)))
    ]
    forward = riccati.forward(states, controls, contexts, s.covariance)
    by_x, _ = riccati.backward(forward, np.tile(np.eye(2), (1, K, 1, 1)))

    def traces(states):
        return np.einsum("tii->", along(s.system, states, controls, s.covariance).covariances)

    dx = 1e-6 * rng.normal(size=states.shape)
    assert (by_x * dx).sum() == pytest.approx(
        (traces(states + dx) - traces(states - dx)) / 2, 1e-5, 0
    )
    assert riccati.reads()[1].tolist() == [False, True]
