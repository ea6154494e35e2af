"""The search, on a problem that has no position, nowhere to go, and a stationary first guess."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.plan import OPTIMAL
from tlqg_pyomo.planning.search.horizons import Unmet, plans_over

STATES = ("q", "v", "k")


def spring(units=(1, 1, 1), origin=(0, 0, 0), order=STATES, force=1.0, price=1.0, goal=0.0):
    """A mass at rest, whose spring's stiffness k is to be learnt from readings of its place q.

    Each state is stated as origin + unit * the state in SI, and the force in units of 1 / `force`.
    """
    unit, zero = dict(zip(STATES, units)), dict(zip(STATES, origin))
    si = {name: f"(({name} - {zero[name]!r}) / {unit[name]!r})" for name in STATES}
    q, v, k = si.values()
    moved = {"q": f"{q} + dt*{v}", "v": f"{v} + dt*(f/{force!r} - {k}*{q} - {v} + 0.01*w)", "k": k}
    mean, std = {"q": 0, "v": 0, "k": 2}, {"q": 0.01, "v": 0.01, "k": 0.5}
    return {
        "dt": 0.25,
        "horizon": 12,
        "robot": {
            "states": list(order),
            "controls": ["f"],
            "noises": ["w"],
            "next": {s: f"{zero[s]!r} + {unit[s]!r} * ({moved[s]})" for s in order},
        },
        "sensors": [{"noises": ["e"], "measure": {"place": f"{q} + 0.05*e"}}],
        "start": {
            "mean": [zero[s] + unit[s] * mean[s] for s in order],
            "std": [unit[s] * std[s] for s in order],
        },
        "goal": {"state": {"q": zero["q"] + unit["q"] * goal}, "radius": 5 * unit["q"]},
        "cost": {
            "uncertainty": [100 * price / unit[s] ** 2 if s == "k" else 0 for s in order],
            "control": price / force**2,
        },
        "limits": {"controls": {"f": [-force, force]}},
    }


def cost_of(forces):
    """The cost of `spring()`, by a Kalman filter that shares nothing with the product."""
    x, P, total, dt = np.array([0, 0, 2.0]), np.diag([0.01, 0.01, 0.5]) ** 2, 0.0, 0.25
    for f in forces:
        q, v, k = x
        A = np.array([[1, dt, 0], [-dt * k, 1 - dt, -dt * q], [0, 0, 1]])
        x = np.array([q + dt * v, v + dt * (f - k * q - v), k])
        P = A @ P @ A.T + np.diag([0, 0.01 * dt, 0]) ** 2
        P = P - np.outer(P[0], P[0]) / (P[0, 0] + 0.05**2)
        total += 100 * P[2, 2] + f**2
    return total


@pytest.fixture(scope="module")
def usual():
    return tlqg.plan(tlqg.load_scenario(spring()))


def assert_same(plan, usual, price=1.0, force=1.0):
    """Pushing and pulling are equally good, so the sign is left open."""
    assert plan.cost / price == pytest.approx(usual.cost, rel=1e-4)
    assert np.abs(plan.controls / force) == pytest.approx(np.abs(usual.controls), abs=5e-3)


def test_the_plan_is_the_optimum_that_another_optimiser_finds(usual):
    best = minimize(cost_of, np.full(12, 0.5), bounds=[(-1, 1)] * 12)
    assert usual.cost == pytest.approx(best.fun, rel=1e-4)
    assert usual.cost < 0.6 * cost_of(np.zeros(12))
    assert usual.residual <= OPTIMAL
    assert usual.explored["reached the best optimum"] >= 2


def test_one_start_is_not_at_the_point_of_symmetry(usual):
    plan = tlqg.plan(tlqg.load_scenario(spring(), {"starts": 1}))
    assert not plan.explored
    assert_same(plan, usual)


def test_a_stated_model_is_explored_until_the_user_moves_it(usual):
    model = tlqg.build_model(tlqg.load_scenario(spring()))
    first = tlqg.solve(model)
    assert first.explored
    assert_same(first, usual)
    for member in (*model.u.values(), *model.x[:, "q"], *model.x[:, "v"]):
        member.value = -member.value
    for member in (*model.P[:, :, :], *model.L[:, :, :]):
        if member.index().count("k") == 1:
            member.value = -member.value
    mirrored = tlqg.solve(model)
    assert not mirrored.explored
    assert mirrored.controls == pytest.approx(-first.controls, abs=5e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_is_the_same_however_the_problem_is_stated(seed, usual):
    rng = np.random.default_rng(seed)
    *units, force, price = (10 ** rng.uniform(-3, 3, 5)).tolist()
    origin = (rng.normal(size=3) * 100 * units).tolist()
    restated = spring(units, origin, rng.permutation(STATES).tolist(), force, price)
    assert_same(tlqg.plan(tlqg.load_scenario(restated)), usual, price, force)


@pytest.mark.parametrize(("goal", "changes"), [(3.0, {}), (-0.2, {}), (40.0, {"disable": "goal"})])
def test_a_goal_that_does_not_bind_changes_nothing(goal, changes, usual):
    assert_same(tlqg.plan(tlqg.load_scenario(spring(goal=goal), changes)), usual)


def test_an_answer_at_the_solvers_limit_is_verified_and_called_what_it_is(usual):
    changes = {"starts": 1, "formulation": "single-shooting", "solver.options.max_iterations": 1}
    plan = tlqg.plan(tlqg.load_scenario(spring(), changes))
    assert plan.cost == pytest.approx(cost_of(plan.controls[:, 0]))
    assert plan.cost > 1.01 * usual.cost
    assert plan.residual > OPTIMAL


def test_explored_starts_say_why_they_failed():
    # Below q = 0, pulling harder comes ever nearer to meeting this, and never does.
    far_out = {"far_out": {"require": "q**2 + 0.9*abs(q)*q >= 0.2", "steps": [12, 12]}}
    plan = tlqg.plan(tlqg.load_scenario(spring(), {"constraints": far_out}))
    assert 1.9 * plan.states[-1, 0] * abs(plan.states[-1, 0]) >= 0.2 - 1e-6
    assert plan.explored["could not meet far_out"] > 0


@pytest.mark.parametrize(
    ("shortfalls", "tried"), [((8, 7.9, 7.8), [10, 20]), ((8, 2, 1), [10, 20, 40])]
)
def test_horizons_are_tried_only_while_the_shortfall_may_vanish(shortfalls, tried):
    seen, by_steps = [], dict(zip((10, 20, 40), shortfalls))

    def plan(steps):
        seen.append(steps)
        raise Unmet(f"short at {steps}", by_steps.get(steps, math.inf))

    with pytest.raises(tlqg.PlanningError, match=f"short at {tried[-1]}"):
        list(plans_over(by_steps, plan, longest=40))
    assert seen == tried
