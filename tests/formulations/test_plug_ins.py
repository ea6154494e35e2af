"""Formulations written in plain Pyomo."""

import pickle
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo import formulations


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
