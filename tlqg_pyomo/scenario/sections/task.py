"""Where a trip begins and leads: `start`, `waypoints`, and the places that features give."""

from dataclasses import replace

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario import angles
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.sections.weights import with_landmarks
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.types import Place
from tlqg_pyomo.system.system import Robot


def _start(given: Reading) -> Fields:
    return given["start"].fields(["mean"], ["std", "covariance", "control"])


def read_mean(given: Reading) -> Array:
    own = _start(given)["mean"].vector(given.robot.own_states, angles=angles.angular(given.robot))
    return np.r_[own, given.landmark_prior[0]]


def read_covariance(given: Reading) -> Array:
    start, robot = _start(given), given.robot
    if start.given("std") == start.given("covariance"):
        start.section.fail("give exactly one of `std` and `covariance`")
    if start.given("covariance"):
        own = start["covariance"].matrix(robot.own_states)
    elif isinstance(start["std"].value, list | dict):
        own = np.diag(start["std"].vector(robot.own_states, 0, angles.angular(robot)) ** 2)
    else:
        own = start["std"].number(0) ** 2 * np.eye(len(robot.own_states))
    return with_landmarks(own, robot, given.landmark_prior[1])


def read_control(given: Reading) -> Array:
    """`start.control`, from which the first control must be within reach."""
    entry, robot, limits = _start(given)["control"], given.robot, given.declared_limits
    control = np.zeros(len(robot.controls))
    if entry.given:
        for i, item in entry.some(robot.controls).items():
            control[i] = item.number(angle=True)
        if not limits.rated:
            entry.fail("it matters only to a rate limit; add limits.control_rates, or remove this")
    first = limits.saturate(control, control)
    beyond = limits.spare_change((first - control) / (1 + 1e-9)) < 0
    if beyond.any() or (limits.rated and first @ first > limits.control_norm**2 * (1 + 1e-9)):
        i = int(beyond.argmax()) if beyond.any() else limits.rated[0]
        entry.fail(
            f"{robot.controls[i]} starts at {control[i]:g}, and at its limits.control_rates it "
            "cannot be within the limits by the first step; give a start.control within them"
        )
    return control


def read_waypoints(given: Reading) -> Array:
    need_position(given["waypoints"], given.robot)
    return np.reshape([point.vector("xy") for point in given["waypoints"].items()], (-1, 2))


def need_position(entry: Entry, robot: Robot) -> None:
    """Refuse an entry about the plane, if the robot is not in one."""
    if entry.value and not robot.position:
        entry.fail("the robot has no position; name robot.position, or use `constraints`")


def likely(entry: Entry) -> float:
    if str(entry.value).strip().endswith("%") or not 0.5 < entry.number() < 1:
        entry.fail(f"must lie between 0.5 and 1, as a fraction such as 0.95; found {entry.value}")
    return entry.number()


def read_place(entry: Entry, given: Reading) -> Place:
    goal, robot = entry.fields(["state"], ["radius", "within", "probability"]), given.robot
    items = goal["state"].some(robot.own_states)
    if not items:
        goal["state"].fail("names no state; give at least one")
    turns = {i: robot.states[i] in angles.angular(robot) for i in items}
    state = np.array([item.number(angle=turns[i]) for i, item in items.items()])
    within = _read_within(goal["within"], robot, turns)
    in_ball = [i for i in items if i not in within]
    radius = entry.require("radius") if in_ball else goal.otherwise("radius", 0)
    size = radius.number(0, angle=any(turns[i] for i in in_ball or items))
    if size and not in_ball:
        unused = radius.located("has no effect, as every state is in `within`; remove it")
        given.cautions.append(unused)
    probability = goal["probability"].optional(likely)
    if probability and in_ball and not size:
        goal["probability"].fail(f"no noisy robot ends in a goal of radius 0; widen {radius.path}")
    index = np.array(list(items))
    return Place(index, state, np.isin(index, robot.angles), size, probability, within)


def _read_within(entry: Entry, robot: Robot, turns: dict[int, bool]) -> dict[int, float]:
    """State: tolerance. `turns` has the goal's states, and says which may be given in degrees."""
    items = {i: item for i, item in entry.named(robot.own_states).items() if item.given}
    for i in items.keys() - turns.keys():
        items[i].fail(f"`state` gives no value for {robot.states[i]}; add one, or remove this")
    return {i: replace(e, value=e.number(angle=turns[i])).positive() for i, e in items.items()}
