"""Scenarios and an independent filter that several test files use."""

import copy
from pathlib import Path

import numpy as np

import tlqg_pyomo as tlqg

ROOT = Path(__file__).parent.parent
FORMULATIONS = ["simultaneous", "textbook", "single-shooting", "condensed"]
YOUBOT = "youbot-range-bearing-3"
YOUBOT_COST = 84.27642  # by scripts/baseline.py, which is written by hand in CasADi

# The first light-dark benchmark of github.com/gkahn13/bsp.
BERKELEY = {
    "dt": 1,
    "horizon": 14,
    "robot": {"model": "point", "noise": 0.01},
    "sensors": [{"model": "light-dark-quadratic", "light": 0, "darkness": 0.25, "floor": 1e-6}],
    "start": {"mean": [-3.5, 2], "std": 1},
    "goal": {"state": [-3.5, -2], "radius": 0},
    "cost": {"uncertainty": 10, "control": 1},
    "limits": {"controls": {"vx": [-1, 1], "vy": [-1, 1]}, "states": {"x": [-5, 5], "y": [-3, 3]}},
}
POINT = {
    "dt": 1,
    "horizon": 8,
    "robot": {"model": "point"},
    "sensors": [{"model": "position", "noise": 0.05}],
    "start": {"mean": [0, 0], "std": 0.02},
    "goal": {"state": [4, 0], "radius": 0.2},
    "cost": {"uncertainty": 100, "control": 1},
}
SHELF = {
    "under_the_shelf": {"require": "y <= 1.2", "steps": [1, 12]},
    "sure_half_way": {"require": "std(y) <= 0.0225", "steps": [12, 12]},
}
TEXT = """\
dt: 1
horizon: 6
parameters: {q: 2e-2}
robot:
  states: [x, y]
  controls: [vx, vy]
  noises: [nx, ny]
  next:
    x: x + dt*vx + q*nx
    y: y + dt*vy + q*ny
sensors:
- landmarks: [[1, 2]]
  noises: [n]
  let:
    d: sqrt((lx - x)**2 + (ly - y)**2 + 0.04)
  measure:
    range: d + 0.05*d*n
start: {mean: [0, 0], std: [0.1, 0.1]}
goal: {state: [2, 0], radius: 0.3}
cost: {uncertainty: 100, control: 1}
"""


def scenario(base=YOUBOT, **overrides):
    """A double underscore in a keyword stands for a dot."""
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return tlqg.load_scenario(copy.deepcopy(base), changes)


def untimed(summary):
    """Each planner's figures, without the one that differs from call to call."""
    return {
        name: {key: value for key, value in figures.items() if key != "plan_seconds"}
        for name, figures in summary["planners"].items()
    }


def random_system(seed):
    """Nonlinear, with state-dependent and correlated noise, and a singular start."""
    rng = np.random.default_rng(seed)
    names = ["x", "y", "z", "w"][: 2 + seed % 3]

    def mix(terms, size):
        return " + ".join(f"{size * rng.normal():.3f}*{term}" for term in terms)

    root = rng.normal(size=(len(names), len(names) - 1)) * 0.2
    moves = {
        s: f"{s} + {mix([f'sin({n})' for n in names], 0.1)} + u{s}*(1 + 0.1*a) + "
        f"{mix(['a', 'b*cos(x)'], 0.05)}"
        for s in names
    }
    readings = {
        f"r{i}": f"{mix([*names, 'x*y'], 1)} + (0.1 + 0.05*y**2)*v{i} + 0.05*v2" for i in range(2)
    }
    return {
        "dt": 1,
        "horizon": 5,
        "robot": {
            "states": names,
            "controls": [f"u{s}" for s in names],
            "noises": ["a", "b"],
            "next": moves,
        },
        "sensors": [{"noises": ["v0", "v1", "v2"], "measure": readings}],
        "start": {"mean": rng.normal(size=len(names)), "covariance": root @ root.T},
        "goal": {"state": rng.normal(size=len(names)), "radius": 0.1},
        "cost": {"uncertainty": 10, "control": 1},
    }


def jacobian(function, point, step=1e-6):
    columns = [
        (function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))
    ]
    return np.array(columns).T


def kalman(s, controls):
    """States and covariances by finite differences and the textbook Kalman recursion."""
    robot, x, P = s.robot, s.mean, s.covariance
    states, covariances, w = [x], [P], np.zeros(robot.noises)
    for u in controls:
        A = jacobian(lambda x, u=u: robot.move(x, u, w)[0], x)
        G = jacobian(lambda w, x=x, u=u: robot.move(x, u, w)[0], w)
        x, P = robot.move(x, u, w)[0], A @ P @ A.T + G @ G.T
        for sensor in s.system.sensors:
            for mark in sensor.landmarks:
                v = np.zeros(sensor.linearised(x)[2].shape[-1])
                H = jacobian(lambda x, r=sensor.read, m=mark, v=v: r(x, m, v)[0], x)
                M = jacobian(lambda v, r=sensor.read, m=mark, x=x: r(x, m, v)[0], v)
                P = P - P @ H.T @ np.linalg.solve(H @ P @ H.T + M @ M.T, H @ P)
        states.append(x)
        covariances.append(P)
    return np.array(states), np.array(covariances)


def quiet_steps(s, controller, count, x=None):
    """Drive a robot without noise, and return where it has been."""
    path = [s.mean if x is None else np.array(x, float)]
    while len(path) <= count and not controller.done:
        now = s.system.when(controller.steps * s.dt)
        path.append(now.robot.move(path[-1], controller.act(), np.zeros(s.robot.noises))[0])
        controller.observe(now.linear_readings(path[-1])[0])
    return np.array(path)
