"""How to avoid, drive and simulate: the sections `barrier`, `execution` and `truth`."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from scipy.linalg import null_space

from tlqg_pyomo.errors import unknown
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.maps.spec import read_obstacles
from tlqg_pyomo.features.rules.spec import likely, read_weights, with_landmarks
from tlqg_pyomo.scenario.angles import angular
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.types import FILTERS, Barrier, Execution, Goal, Truth
from tlqg_pyomo.system.system import Robot, System


def read_barrier(entry: Entry) -> Barrier:
    section = entry.fields([], ["M1", "M2", "q", "m", "samples"])
    return Barrier(
        section["M1"].number(0) if section.given("M1") else None,
        section["M2"].number(0) if section.given("M2") else None,
        section.otherwise("q", 2).integer(1, 20),
        section.otherwise("m", 4).integer(1, 100),
        section["samples"].integer(1, 100) if section.given("samples") else None,
    )


def tracking_weights(Wx: Array) -> Array:
    """The cost's weights, and the least of them for whatever it leaves out at every step.

    Without a weight, the LQR would let that state drift away from the plan.
    """
    mean = Wx.mean(axis=0)
    weights = mean.diagonal()
    root = np.sqrt(np.where(weights > 0, weights, min(weights[weights > 0], default=1.0)))
    left_out = root[:, None] * null_space(mean / np.outer(root, root), 1e-12)
    return Wx + left_out @ left_out.T


def read_execution(entry: Entry, robot: Robot, Wx: Array, Wu: Array, goal: Goal) -> Execution:
    keys = ["filter", "replanning", "replan_distance", "goal_probability", "max_steps", "tracking"]
    section, horizon = entry.fields([], [*keys, "gate", "replan_seconds"]), len(Wx)
    tracking = section["tracking"].fields([], ["state", "control"])
    if tracking.given("state"):
        Wx = with_landmarks(read_weights(tracking["state"], robot.own_states, horizon), robot)
    else:
        own = len(robot.own_states)
        Wx = with_landmarks(tracking_weights(Wx[:, :own, :own]), robot)
    if tracking.given("control"):
        Wu = read_weights(tracking["control"], robot.controls, horizon)
    replanning = section.otherwise("replanning", "remaining")
    return Execution(
        section.otherwise("filter", "sigma-point").choice("filter", FILTERS),
        "off"
        if replanning.value is False
        else replanning.choice("rule", ["remaining", "paper", "off"]),
        section["replan_distance"].number(0) if section.given("replan_distance") else None,
        section.otherwise("goal_probability", goal.probability or 0.95).probability(),
        section.otherwise("max_steps", 4 * horizon).integer(1, 1e6),
        Wx,
        Wu,
        likely(section["gate"]) if section.given("gate") else None,
        section["replan_seconds"].positive() if section.given("replan_seconds") else None,
    )


def read_truth(
    entry: Entry,
    system: System,
    parameters: Collection[str],
    rebuild: Callable[[Mapping[str, float]], System],
) -> Truth:
    """`rebuild` gives the system with some of its `parameters` changed."""
    keys = ["noise_scale", "parameters", "dropout", "outliers", "push", "obstacles"]
    section = entry.fields([], keys)
    if section["obstacles"].value and not system.robot.position:
        section["obstacles"].fail("the robot has no position; name robot.position, or remove this")
    changed = {}
    for name, item in section["parameters"].mapping().items():
        if name not in parameters:
            item.fail(unknown("parameter", name, parameters))
        changed[name] = item.number(angle=True)
    single = isinstance(section["push"].value, dict)
    pushes: dict[int, Array] = {}
    for item in [section["push"]] if single else section["push"].items():
        push = item.fields(["step", "by"])
        step = push["step"].integer(1, 1e6)
        pushes[step] = pushes.get(step, 0) + _change(push, system.robot)
    return Truth(
        rebuild(changed) if changed else system,
        section.otherwise("noise_scale", 1).number(0),
        section.otherwise("dropout", 0).number(0, 1),
        pushes,
        section.otherwise("outliers", 0).number(0, 1),
        read_obstacles(section["obstacles"]),
    )


def _change(push: Fields, robot: Robot) -> Array:
    change = np.zeros(len(robot.states))
    for i, item in push["by"].some(robot.own_states).items():
        change[i] = item.number(angle=robot.states[i] in angular(robot))
    return change
