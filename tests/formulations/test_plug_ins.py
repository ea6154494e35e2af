"""Formulations written without today's helpers."""

import pickle
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from support import POINT, YOUBOT_COST, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import formulations
from tlqg_pyomo.formulations.parts import at, belief_variables, equations, matrices, motion
from tlqg_pyomo.formulations.riccati import predicted, updated_factor


def plugged(monkeypatch, **functions):
    monkeypatch.setattr(formulations, "_module", lambda name: SimpleNamespace(**functions))


def by_hand(model, s):
    """The Kalman filter of POINT in scalars, with nothing from this package."""
    model.x = pyo.Var(range(9), ["x", "y"])
    model.P = pyo.Var(range(9), ["x", "y"], ["x", "y"])
    model.motion = pyo.Constraint(
        range(8), ["x", "y"], rule=lambda m, t, i: m.x[t + 1, i] == m.x[t, i] + m.u[t, "v" + i]
    )
    model.riccati = pyo.ConstraintList()
    for t, i, j in model.steps * model.states * model.states:
        prior = model.P[t - 1, i, j] + 0.02**2
        model.riccati.add(model.P[t, i, j] == (1 / (1 / prior + 0.05**-2) if i == j else 0))


def test_plain_rules_plan_pickle_and_replan(monkeypatch):
    expected = tlqg.plan(s := scenario(POINT))
    plugged(monkeypatch, build=by_hand)
    plan = pickle.loads(pickle.dumps(tlqg.solve(model := tlqg.build_model(s))))
    assert pyo.value(model.cost) == pytest.approx(expected.cost)
    controller = tlqg.Controller(s, plan)
    quiet_steps(s, controller, 3, x=[0, 0.1])
    assert controller.replan() and controller.plan.states[-1] == pytest.approx([4, 0], abs=0.01)


def test_a_formulation_without_a_covariance_is_refused(monkeypatch):
    plugged(monkeypatch, build=lambda m, s: m.add_component("x", pyo.Var(range(9), m.states)))
    with pytest.raises(tlqg.ScenarioError, match="must declare model.P"):
        tlqg.plan(scenario(POINT))


def test_the_first_releases_helpers_still_write_a_further_family(monkeypatch):
    def build(model, s):
        x, P = belief_variables(model, s)
        L = matrices(model, "L", "lower", doc="factor", units=(1, 0))
        motion(model, s)
        equations(
            model,
            "riccati",
            "",
            L,
            lambda L, x, u, y, floor: updated_factor(
                s.system, predicted(s.system, L @ L.T, x, u, floor), y
            ),
            lambda t: (at(L, t - 1), at(x, t - 1), at(model.u, t - 1), at(x, t), at(model.floor)),
        )
        equations(model, "covariance", "", P, lambda L: L @ L.T, lambda t: (at(L, t),))

    plugged(
        monkeypatch,
        build=build,
        values=lambda s, path, floor: {"L": np.linalg.cholesky(path.covariances)},
    )
    assert tlqg.plan(scenario()).cost == pytest.approx(YOUBOT_COST)
