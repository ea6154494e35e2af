"""The first-order residual, least-squares multipliers, answers at a limit, and restarts."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from support import FORMULATIONS, POINT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.plan import OPTIMAL
from tlqg_pyomo.report import words
from tlqg_pyomo.solvers import executables
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.solvers.table import SOLVERS


class Idle:
    """A solver object that calls any point optimal."""

    def solve(self, model):
        return SimpleNamespace(termination_condition="optimal")


def parabola(x, bounds=(None, None), unit=1.0, origin=0.0, factor=1.0):
    """The least of 3 + (x - 2)^2, with x in another unit and origin, and a copy y of it."""
    m = pyo.ConcreteModel()
    stated = [None if end is None else origin + end / unit for end in bounds]
    m.x = pyo.Var(initialize=origin + x / unit, bounds=stated)
    m.y = pyo.Var(initialize=x)
    m.same = pyo.Constraint(expr=m.y == unit * (m.x - origin))
    m.cost = pyo.Objective(expr=3 + (m.y - 2) ** 2)
    m.dual, m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix()
    m.scaling_factor.update([(m.x, factor), (m.same, factor**0.5), (m.cost, 1 / factor)])
    return m


@pytest.mark.parametrize(
    "changes", [{}, {"unit": 1e-3, "origin": 5e6}, {"factor": 5.6e17}, {"factor": 1e-12}]
)
@pytest.mark.parametrize(
    ("x", "bounds", "saved"),
    [
        (2, (None, None), 0),
        (1, (None, None), 1),  # not stationary
        (1, (None, 1), 0),
        (1, (1, None), 1),  # the multiplier has the wrong sign
        (1, (None, 1.5), 0.75),  # the bound would have a multiplier, and has slack
    ],
)
def test_the_residual_is_the_root_of_the_share_that_can_be_saved(x, bounds, saved, changes):
    outcome = Runner(Idle(), {})(parabola(x, bounds, **changes))
    assert outcome.residual == pytest.approx((saved / (3 + (x - 2) ** 2)) ** 0.5, abs=1e-3)


def test_an_optimum_that_costs_nothing_passes():
    m = parabola(0, (None, 3))
    m.cost.set_value((m.y - 2) ** 2)
    assert Runner("ipopt", {})(m, check=True).residual < OPTIMAL


def test_a_solver_without_multipliers_gets_those_of_the_closed_form():
    m = parabola(0.5, (None, 0.5))
    outcome = Runner(Idle(), {})(m)
    assert [m.dual[m.same], outcome.on_bounds[id(m.x)]] == pytest.approx([-3, -3])


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_an_optimum_passes_and_that_of_other_weights_does_not(formulation):
    model = tlqg.build_model(scenario(formulation=formulation, horizon=6, dt=2))
    assert Runner("ipopt", {})(model, check=True).residual < 1e-2 * OPTIMAL
    model.effort_weight = 0.1
    assert Runner("ipopt", {"max_iterations": 0})(model, check=True).residual > OPTIMAL


def test_a_wrong_scale_of_the_controls_does_not_hide_a_slope():
    model = tlqg.build_model(scenario(horizon=6, dt=2))
    Runner("ipopt", {})(model)
    model.effort_weight = 0.1
    usual = Runner(Idle(), {})(model).residual
    model.scaling_factor.update((u, 5.6e17) for u in model.u.values())
    assert Runner(Idle(), {})(model).residual == pytest.approx(usual, rel=1e-3) and usual > OPTIMAL


def test_sensitivities_count_a_bound_with_any_solver(pounce):
    def solved(along, solver=None):
        sensors = [{"model": "range-bearing", "landmarks": [[2, 2]]}]
        start = {"mean": [0, 0], "std": [0.1, 0.1]}
        robot = {"states": ["x", "y"], "controls": ["vx", "vy"], "noises": ["w"]}
        robot["next"] = {"x": "x + dt*vx + 0.1*w", "y": "y + dt*(vy - drift)"}
        # One start keeps to one side of the landmark, where two optima cost nearly the same.
        keys = {"parameters": {"drift": along}, "starts": 1}
        s = scenario(POINT, robot=robot, sensors=sensors, start=start, **keys)
        model = tlqg.build_model(s)
        model.x[4, "y"].setlb(2)
        return tlqg.solve(model, solver)

    slope = (solved(0.21).cost - solved(0.19).cost) / 0.02
    for solver in ("pounce", pyo.SolverFactory("ipopt", executable=str(pounce))):
        assert solved(0.2, solver).sensitivities["drift"] == pytest.approx(slope, rel=1e-2)


@pytest.mark.parametrize("code", [400, 401, 406])
def test_a_point_at_one_of_knitros_limits_is_loaded_and_checked(code, monkeypatch):
    def knitro(command, folder, seconds, tee):
        sol = f"Knitro 14.2.0: limit\n\nOptions\n3\n1\n1\n0\n1\n0\n2\n2\n1\n1\nobjno 0 {code}\n"
        (folder / "model.sol").write_text(sol)
        return 0, ""

    monkeypatch.setenv("TLQG_KNITRO", "/bin/sh")
    monkeypatch.setattr(executables, "execute", knitro)
    outcome = Runner("knitro", {})(m := parabola(0))
    assert outcome.has_answer and (m.x.value, m.y.value) == (1, 1)
    assert outcome.residual == pytest.approx(0.5)


def test_couenne_gets_its_own_time_limit():
    assert SOLVERS["couenne"].translate({"time_limit": 7})["couenne.time_limit"] == 7


def test_a_plan_that_is_not_optimal_says_so_and_keeps_its_residual(youbot_plan, tmp_path):
    replace(youbot_plan, residual=0.2).save(path := tmp_path / "plan.json")
    assert json.loads(path.read_text())["residual"] == 0.2
    assert "feasible but not optimal" in "".join(words._result_lines(tlqg.load_plan(path)))


@pytest.mark.slow
def test_simultaneous_gets_past_thin_turning_ellipses():
    """A chaser in orbit finds its range to a target from sharp bearings alone."""
    rates = {"x": "vx", "y": "vy", "vy": "-0.0022*vx + ay + 1e-5*wy"}
    rates["vx"] = "3.63e-6*x + 0.0022*vy + ax + 1e-5*wx"
    states = ["x", "y", "vx", "vy"]
    chase = {
        "dt": 120,
        "horizon": 26,
        "robot": {
            "states": states,
            "controls": ["ax", "ay"],
            "noises": ["wx", "wy"],
            "rates": rates,
        },
        "sensors": [{"noises": ["e"], "measure": {"los": "atan2(x, -y) + 0.0007*e"}}],
        "start": {"mean": [0, -4000, 0, 0], "std": [40, 400, 0.05, 0.05]},
        "goal": {"state": dict(zip(states, [0, -200, 0, 0])), "radius": 0},
        "cost": {"uncertainty": [0.001, 0.001, 0, 0], "control": 1e7},
        "limits": {"controls": {"ax": [-0.005, 0.005], "ay": [-0.005, 0.005]}},
    }
    costs = []
    for formulation in ("simultaneous", "condensed"):
        model = tlqg.build_model(tlqg.load_scenario(chase | {"formulation": formulation}))
        assert Runner("ipopt", {"max_iterations": 280})(model).status == "solved"
        costs.append(pyo.value(model.cost))
    assert np.isclose(*costs, rtol=1e-4)
