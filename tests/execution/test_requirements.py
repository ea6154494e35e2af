"""Each requirement's one NumPy check, against closed forms, and a new one in the Controller."""

import sys
from dataclasses import replace
from types import ModuleType

import numpy as np
import pytest
from scipy.stats import norm
from support import POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import registry
from tlqg_pyomo.controller.mission import Mission
from tlqg_pyomo.controller.outlook import tracking
from tlqg_pyomo.controller.safety import safe_steps
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.execution.requirement import (
    OPEN_END,
    Paths,
    Requirement,
    breaches,
    earliest_end,
    requirements_of,
)
from tlqg_pyomo.execution.validation import Validation

NEVER = -np.inf
ROCK = [{"circle": {"center": [2, 1], "radius": 0.5}}]


def named(name, **overrides):
    (one,) = (r for r in requirements_of(scenario(POINT, **overrides)) if r.name == name)
    return one


def straight(*ys, **changes):
    """For each y, a path of four unit steps along x."""
    states = np.array([[[x, y] for x in range(5)] for y in ys], float)
    covariances = np.tile(1e-4 * np.eye(2), (1, 5, 1, 1))
    return replace(Paths(states, np.diff(states, axis=1), covariances, 0, 4), **changes)


def spread(std):
    return np.tile(std**2 * np.eye(2), (5, 1, 1))


def test_the_goal_counts_only_where_the_run_ends():
    found = named("goal").violation(straight(0, 0.5))
    assert found[:, -1] == pytest.approx([-0.2, 0.3]) and (found[:, :-1] == NEVER).all()
    assert (named("goal").violation(straight(0.5, end=OPEN_END)) == NEVER).all()


@pytest.mark.parametrize(
    ("name", "limits", "expected"),
    [
        ("control_norm", {"control_norm": 0.75}, [0.25] * 4),
        ("control_limits", {"controls": {"vx": [-2, 0.9]}}, [0.1] * 4),
        ("state_limits", {"states": {"x": [-9, 2.5]}}, [-1.5, -0.5, 0.5, 1.5]),
        ("control_rates", {"control_rates": {"vx": 0.4}}, [0.6, -0.4, -0.4, -0.4]),
    ],
)
def test_a_limit_is_broken_by_the_amount_beyond_it(name, limits, expected):
    one = named(name, limits=limits, goal__state=[2, 0])
    assert one.violation(straight(0))[0] == pytest.approx([NEVER, *expected])


def test_a_constraint_keeps_to_its_steps_of_the_run_and_has_a_gaussian_margin():
    rules = {
        "early": {"require": "x + y <= 2", "steps": [2, 3], "probability": 0.9},
        "last": {"require": "y >= 1", "steps": [-1, -1]},
    }
    early, last = (named(name, constraints=rules) for name in rules)
    assert early.violation(straight(0.5))[0] == pytest.approx([NEVER, NEVER, 0.5, 1.5, NEVER])
    later = straight(0.5, elapsed=2, end=6, spreads=spread(0.1))
    margin = norm.ppf(0.9) * 0.1 * 2**0.5
    assert early.violation(later)[0] == pytest.approx([NEVER, margin - 0.5, NEVER, NEVER, NEVER])
    assert last.violation(later)[0] == pytest.approx([NEVER] * 4 + [0.5])
    assert (last.violation(replace(later, end=OPEN_END)) == NEVER).all()
    assert earliest_end(early.scenario) == 2


def test_obstacles_give_a_depth_or_a_contact_and_a_margin_of_three_sigmas():
    clear = named("obstacles", obstacles=ROCK, robot__body=[{"radius": 0.1}])
    assert clear.violation(straight(0.45))[0, 1:] == pytest.approx([0, 0.05, 0.05, 0], abs=2e-3)
    touched = clear.violation(straight(0, 0.45, np.nan))
    assert (touched[:2] > 0).any(axis=1).tolist() == [False, True] and np.isnan(touched[2]).all()
    near = clear.violation(straight(0, spreads=spread(0.2)))
    assert near[0, 2:4] == pytest.approx(3 * 0.2 - 0.4, abs=2e-3)


def test_a_stop_is_judged_at_the_nearest_step_however_close_the_next_is():
    stop = named("stop_1", stops=[{"state": [1.5, 1], "radius": 0.3}])
    paths = straight(0, 1)
    assert stop.violation(paths).max(axis=1) == pytest.approx([1.25**0.5 - 0.3, 0.2])
    assert breaches(stop, paths).any(axis=1).all()


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("control_limits", lambda a: {"controls": {"vx": [-2 * a, a]}}),
        ("state_limits", lambda a: {"states": {"x": [-a, 4 * a]}}),
        ("control_rates", lambda a: {"control_rates": {"vx": a}}),
    ],
)
def test_rounding_is_no_breach_in_any_unit(name, limits, unit):
    one = named(name, limits=limits(unit), goal__state=[unit, 0], start__std=0.01 * unit)
    exact = straight(0)
    for excess, broken in ((1e-8, False), (1e-2, True)):
        states, covariances = exact.states * unit * (1 + excess), exact.covariances * unit**2
        paths = Paths(states, np.diff(states, axis=1), covariances, 0, 4)
        assert one.violation(paths).max() > 0 and breaches(one, paths).any() == broken


def test_rounding_in_a_control_that_is_never_used_is_no_breach():
    one, paths = named("control_limits", limits={"controls": {"vy": [0, 1]}}), straight(0)
    paths.controls[..., 1] = -1e-9
    assert not breaches(one, paths).any() and not breaches(one, paths, np.ones(4)).any()


def test_what_is_disabled_is_left_out():
    s = scenario(POINT, obstacles=ROCK, constraints={"low": "y <= 1"}, disable=["goal", "low"])
    assert {one.name for one in requirements_of(s)} == {"obstacles", "collision_risk"}


def test_a_validation_finds_the_gaussians_rate():
    wall = {"require": "x <= 2", "steps": [5, 5], "probability": 0.9}
    plan = tlqg.plan(scenario(POINT, constraints={"wall": wall}))
    validation = Validation(plan, 4000)
    rate = validation.rate(*validation.requirements)
    expected = norm.cdf(2, plan.states[5, 0], plan.prediction.state[5, 0, 0] ** 0.5)
    assert (rate.step, rate.driven) == (5, pytest.approx(expected, abs=0.015))


class Fence(Requirement):
    def violation(self, paths):
        return paths.states[..., 0] - 3.2


@pytest.fixture
def fenced(monkeypatch):
    """Makes scenarios that have a requirement which the Controller has never heard of."""
    monkeypatch.setitem(sys.modules, "fence", module := ModuleType("fence"))

    def build(probability=None):
        module.requirements = lambda s: [Fence(s, "fence", probability)]
        return replace(s := scenario(POINT), features=(*s.features, "fence"))

    yield build
    registry.module_of.cache_clear()


def test_safe_stopping_honours_a_new_requirement(fenced):
    plan = tlqg.plan(s := scenario(POINT))
    inside = np.count_nonzero(plan.states[1:, 0] <= 3.2)
    assert safe_steps(s, Mission(s, plan)) == 8
    assert 0 < safe_steps(fenced(), Mission(s, plan)) < inside


def test_the_comparison_of_plans_honours_a_new_requirement(fenced):
    plan = tlqg.plan(s := scenario(POINT))
    start = Request(s.mean, s.covariance, s.control, 0, 8, plan, 0)
    assert not tracking(s, start, plan, 0, 256).doomed
    assert tracking(fenced(), start, plan, 0, 256).doomed
    assert tracking(fenced(0.9), start, plan, 0, 256).risks == {("fence", 0): pytest.approx(10)}
