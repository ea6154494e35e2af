"""The model is compiled once. After that only its numbers change, unless it has to grow."""

import numpy as np
import pytest
from support import POINT, quiet_steps, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.solvers.embedded.compiled import Compiled
from tlqg_pyomo.solvers.embedded.session import Session

PILLAR = {"circle": {"center": [2, 0.1], "radius": 0.5}}


def calls_to(cls, method, monkeypatch):
    """A list that gains an entry at each call of the method, which still does its work."""
    calls, original = [], getattr(cls, method)

    def counted(self, *arguments, **keywords):
        calls.append(self)
        return original(self, *arguments, **keywords)

    monkeypatch.setattr(cls, method, counted)
    return calls


@pytest.fixture
def compilations(monkeypatch):
    return calls_to(Compiled, "__init__", monkeypatch)


@pytest.fixture
def solves(monkeypatch):
    return calls_to(Session, "run", monkeypatch)


def past_a_pillar(**more):
    return scenario(POINT, obstacles=[PILLAR], robot__body=[{"radius": 0.1}], **more)


def under_way(s):
    """A controller that has driven two steps of its plan."""
    controller = tlqg.Controller(s, tlqg.plan(s))
    quiet_steps(s, controller, 2)
    return controller


def test_further_rounds_compile_nothing(compilations, solves):
    # The waypoint puts the guess further from the optimum than one round may move the path.
    plan = tlqg.plan(past_a_pillar(horizon=30, waypoints=[[2, 5]]))
    assert len(plan.attempts) == 1 and len(solves) > 1
    assert len(compilations) == 1


@pytest.mark.parametrize("avoidance", ["constraints", "barrier"])
def test_further_starts_compile_nothing(avoidance, compilations):
    plan = tlqg.plan(past_a_pillar(starts=3, avoidance=avoidance))
    assert len(plan.attempts) == 3
    assert len(compilations) == 1


@pytest.mark.parametrize("formulation", ["simultaneous", "condensed"])
def test_a_replan_compiles_nothing(formulation, compilations):
    controller = under_way(past_a_pillar(starts=1, formulation=formulation))
    assert controller.replan() and len(controller.plan.controls) == 6
    assert len(compilations) == 1


def test_a_new_goal_compiles_nothing(compilations):
    controller = under_way(past_a_pillar(starts=1))
    assert controller.update({"goal.state": [3.5, -1]})
    assert np.linalg.norm(controller.plan.states[-1] - [3.5, -1]) <= 0.2
    assert len(compilations) == 1


def test_a_moved_obstacle_compiles_nothing(compilations):
    controller = under_way(past_a_pillar(starts=1))
    centre = controller.plan.states[5]
    assert controller.update({"obstacles": [{"circle": {"center": centre, "radius": 0.3}}]})
    assert np.linalg.norm(controller.plan.states - centre, axis=1).min() >= 0.3 + 0.1
    assert len(compilations) == 1


def test_new_limits_and_weights_compile_nothing(compilations):
    controller = under_way(past_a_pillar(starts=1, limits={"control_norm": 1}))
    assert controller.update({"limits.control_norm": 0.8, "cost.control": 2, "horizon": 5})
    assert np.linalg.norm(controller.plan.controls, axis=1).max() <= 0.8 + 1e-6
    assert len(compilations) == 1


def test_a_longer_horizon_is_compiled_once(compilations):
    controller = under_way(past_a_pillar(starts=1))
    assert controller.update({"horizon": 14}) and len(controller.plan.controls) == 14
    assert len(compilations) == 2
    assert controller.replan() and len(compilations) == 2


def test_a_first_obstacle_is_compiled_once(compilations):
    controller = under_way(scenario(POINT, robot__body=[{"radius": 0.1}]))
    assert len(compilations) == 1
    assert controller.update({"obstacles": [PILLAR]}) and len(compilations) == 2
    assert np.linalg.norm(controller.plan.states - [2, 0.1], axis=1).min() >= 0.5 + 0.1
    assert controller.replan() and len(compilations) == 2
