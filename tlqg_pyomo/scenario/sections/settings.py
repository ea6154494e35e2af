"""How to execute and simulate a plan: the sections `execution` and `truth`."""

import numpy as np
from scipy.linalg import null_space

from tlqg_pyomo.errors import unknown
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.angles import angular
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.task import likely, need_position
from tlqg_pyomo.scenario.sections.weights import read_weights, with_landmarks
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import FILTERS, Execution, Truth
from tlqg_pyomo.system.system import Robot

# About seven standard deviations. Under a right model, a nonlinear filter's tails are still heavy.
_GATE = 1 - 1e-12


def tracking_weights(Wx: Array) -> Array:
    """The cost's weights, and the least of them for whatever it leaves out at every step.

    Without a weight, the LQR would let that state drift away from the plan.
    """
    mean = Wx.mean(axis=0)
    weights = mean.diagonal()
    root = np.sqrt(np.where(weights > 0, weights, min(weights[weights > 0], default=1.0)))
    left_out = root[:, None] * null_space(mean / np.outer(root, root), 1e-12)
    return Wx + left_out @ left_out.T


def read_execution(given: Reading) -> Execution:
    keys = ["filter", "replanning", "replan_distance", "goal_probability", "max_steps", "tracking"]
    section = given["execution"].fields([], [*keys, "gate", "replan_seconds"])
    tracking = section["tracking"].fields([], ["state", "control"])
    robot, horizon, own = given.robot, given.horizon, len(given.robot.own_states)
    if tracking.given("state"):
        Q = read_weights(tracking["state"], robot.own_states, horizon)
    else:
        Q = tracking_weights(given.uncertainty_weights[:, :own, :own])
    if tracking.given("control"):
        R = read_weights(tracking["control"], robot.controls, horizon)
    else:
        R = given.control_weights
    rule = section.otherwise("replanning", "remaining")
    return Execution(
        section.otherwise("filter", "sigma-point").choice("filter", FILTERS),
        "off" if rule.value is False else rule.choice("rule", ["remaining", "paper", "off"]),
        section["replan_distance"].optional(Entry.number, 0),
        section.otherwise("goal_probability", given.goal.probability or 0.95).probability(),
        section.otherwise("max_steps", 4 * horizon).integer(1, 1e6),
        with_landmarks(Q, robot),
        R,
        section["gate"].optional(likely) if "gate" in section else _GATE,
        section["replan_seconds"].optional(Entry.positive),
    )


def read_truth(given: Reading) -> Truth:
    keys = ["noise_scale", "parameters", "dropout", "outliers", "push", "obstacles"]
    section, system = given["truth"].fields([], keys), given.system
    need_position(section["obstacles"], system.robot)
    changed = {}
    for name, item in section["parameters"].mapping().items():
        if name not in (known := _parameter_names(given)):
            item.fail(unknown("parameter", name, known))
        changed[name] = item.number(angle=True)
    [read_obstacles] = given.hooks("read_obstacles")
    return Truth(
        given.system_with(changed) if changed else system,
        section.otherwise("noise_scale", 1).number(0),
        section.otherwise("dropout", 0).number(0, 1),
        _pushes(section["push"], system.robot),
        section.otherwise("outliers", 0).number(0, 1),
        read_obstacles(section["obstacles"]),
    )


def _parameter_names(given: Reading) -> list[str]:
    """Those that the true system may have other values for."""
    names, sensors = [name for name in given.parameters if name != "dt"], given.content("sensors")
    for model in (given.content("robot"), *sensors):
        names += model.get("parameters") or ()
    return names + [name for hook in given.hooks("parameter_names") for name in hook(sensors)]


def _pushes(entry: Entry, robot: Robot) -> dict[int, Array]:
    pushes: dict[int, Array] = {}
    for item in [entry] if isinstance(entry.value, dict) else entry.items():
        push = item.fields(["step", "by"])
        change = pushes.setdefault(push["step"].integer(1, 1e6), np.zeros(len(robot.states)))
        for i, by in push["by"].some(robot.own_states).items():
            change[i] += by.number(angle=robot.states[i] in angular(robot))
    return pushes
