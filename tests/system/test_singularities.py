"""Formulas that are smooth as a whole are planned; those that are not are named."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import FORMULATIONS, POINT, scenario

import tlqg_pyomo as tlqg

BEACONS = [{"model": "range", "landmarks": [[1, 2], [4, 0.5]]}]


def with_drag(drag):
    moves = {"x": "x + dt*vx", "y": "y + dt*vy"}
    for v, a, n, trig in (("vx", "ax", "a", "cos"), ("vy", "ay", "b", "sin")):
        moves[v] = f"{v} + dt*({a} - 0.2*{drag.format(v=v, trig=trig)}) + 0.02*{n}"
    robot = {"states": ["x", "y", "vx", "vy"], "controls": ["ax", "ay"], "noises": ["a", "b"]}
    return POINT | {
        "dt": 0.5,
        "horizon": 12,
        "robot": robot | {"let": {"speed": "sqrt(vx**2 + vy**2)"}, "next": moves},
        "sensors": BEACONS,
        "start": {"mean": [0, 0, 0, 0], "std": [0.1, 0.1, 0.01, 0.01]},
        "goal": {"state": {"x": 4, "y": 0}, "radius": 0.2},
    }


@pytest.mark.parametrize(
    ("drag", "formulation"),
    [
        *(("speed*{v}", formulation) for formulation in FORMULATIONS),
        ("(vx**2 + vy**2)**0.5*{v}", "simultaneous"),
        ("speed**2*{v}/speed", "simultaneous"),
        ("speed**2*{trig}(atan2(vy, vx))", "simultaneous"),
    ],
)
def test_drag_from_rest_plans_as_it_does_with_a_floor(drag, formulation):
    floored = tlqg.plan(scenario(with_drag("sqrt(vx**2 + vy**2 + 1e-12)*{v}")))
    plan = tlqg.plan(scenario(with_drag(drag), formulation=formulation))
    assert plan.cost == pytest.approx(floored.cost, rel=1e-5)


ARCS = {
    "sinc": (
        "v*dt*sin(w*dt/2)/(w*dt/2)*cos(th + w*dt/2)",
        "v*dt*sin(w*dt/2)/(w*dt/2)*sin(th + w*dt/2)",
    ),
    "radius": ("v/w*(sin(th + w*dt) - sin(th))", "v/w*(cos(th) - cos(th + w*dt))"),
}


def on_arcs(form, speed="a", turn="b"):
    dx, dy = ARCS[form]
    robot = {
        "states": ["x", "y", "th"],
        "controls": ["a", "b"],
        "noises": ["n", "m"],
        "angles": ["th"],
        "let": {"v": f"{speed} + 0.02*n", "w": f"{turn} + 0.03*m"},
        "next": {"x": f"x + {dx}", "y": f"y + {dy}", "th": "th + w*dt"},
    }
    goal = {"state": {"x": 4, "y": 0}, "radius": 0.2}
    return POINT | {"robot": robot, "start": {"mean": [0, 0, 0], "std": 0.02}, "goal": goal}


@pytest.mark.parametrize("form", ARCS)
@pytest.mark.parametrize("w", [0, 1e-13, -1e-7, 1e-3, -0.02, 0.7])
def test_an_arc_and_its_jacobian_keep_their_digits_on_a_straight_line(form, w):
    def exact(w):
        return np.sinc(w / 2 / np.pi) * np.array([np.cos(0.3 + w / 2), np.sin(0.3 + w / 2)])

    moved, _, B, _ = scenario(on_arcs(form)).robot.linear(np.array([0, 0, 0.3]), np.array([1.0, w]))
    assert moved[:2] == pytest.approx(exact(w), abs=1e-8)
    assert B[:2, 1] == pytest.approx((exact(w + 1e-5) - exact(w - 1e-5)) / 2e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("speed", "turn"), [("a", "b"), ("(a + b)/2", "(a - b)/0.4"), ("a", "a*tan(b)/0.5")]
)
@pytest.mark.parametrize("form", ARCS)
def test_a_robot_on_exact_arcs_is_planned_straight_ahead_and_driven(form, speed, turn):
    s = scenario(on_arcs(form, speed, turn), starts=1)
    plan = tlqg.plan(s)
    assert np.abs(plan.states[:, 1]).max() < 0.05
    assert tlqg.simulate(s, 2, plan=plan)["planners"]["tlqg"]["in_goal"] == 1


def test_a_norm_in_a_constraint_may_start_at_zero():
    limited = scenario(with_drag("{v}"), constraints={"slow": "sqrt(vx**2 + vy**2) <= 0.8"})
    assert np.hypot(*tlqg.plan(limited).states[:, 2:].T).max() == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "fault"),
    [
        ("x + vx + 0.01/x", "is undefined"),
        ("x + vx - 0.1*sqrt(x)", "has no derivative"),
        ("x + vx + 0.1*x/sqrt(x**2 + y**2)", "has no derivative"),
    ],
)
def test_a_formula_that_is_truly_undefined_is_named(formula, fault):
    moves = {"x": formula, "y": "y + vy + 0.02*n"}
    robot = {"states": ["x", "y"], "controls": ["vx", "vy"], "noises": ["n"], "next": moves}
    with pytest.raises(
        tlqg.PlanningError, match=f"robot.next.x {fault} on step 1, at x = 0, y = 0"
    ):
        tlqg.plan(scenario(POINT, robot=robot))


def test_a_constraint_that_is_undefined_is_named():
    with pytest.raises(tlqg.PlanningError, match=r"far is undefined on step 3, at x\[3,x\] = "):
        tlqg.plan(scenario(POINT, constraints={"far": {"require": "log(x - 50) <= 1", "steps": 3}}))
    model = tlqg.build_model(scenario(POINT))
    model.mine = pyo.Constraint(expr=pyo.sqrt(model.x[3, "y"] - 50) <= 1)
    with pytest.raises(tlqg.PlanningError, match=r"mine is undefined, at x\[3,y\] = ") as error:
        tlqg.solve(model)
    assert float(str(error.value).split(" = ")[1].split(",")[0]) == pytest.approx(0, abs=1e-4)
