"""The sections `start`, `stops`, `goal` and `limits`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.rules.spec import likely
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.scenario import angles
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.types import Goal, Limits, Stopover
from tlqg_pyomo.system.system import Robot

_MOST_STOP_STEPS = 100_000  # stops times steps


def start_fields(entry: Entry) -> Fields:
    return entry.fields(["mean"], ["std", "covariance", "control"])


def read_control(entry: Entry, robot: Robot, limits: Limits) -> Array:
    """`start.control`, from which the first control must be within reach."""
    given, control = start_fields(entry)["control"], np.zeros(len(robot.controls))
    for i, item in given.some(robot.controls).items() if given.value is not None else ():
        control[i] = item.number(angle=True)
    if given.value is not None and not limits.rated:
        given.fail("it matters only to a rate limit; add limits.control_rates, or remove this")
    first = limits.saturate(control, control)
    beyond = limits.spare_change((first - control) / (1 + 1e-9)) < 0
    if beyond.any() or (limits.rated and first @ first > limits.control_norm**2 * (1 + 1e-9)):
        i = int(beyond.argmax()) if beyond.any() else limits.rated[0]
        given.fail(
            f"{robot.controls[i]} starts at {control[i]:g}, and at its limits.control_rates it "
            "cannot be within the limits by the first step; give a start.control within them"
        )
    return control


def read_start(entry: Entry, robot: Robot) -> tuple[Array, Array]:
    start = start_fields(entry)
    if start.given("std") == start.given("covariance"):
        entry.fail("give exactly one of `std` and `covariance`")
    mean = start["mean"].vector(robot.own_states, angles=angles.angular(robot))
    if start.given("covariance"):
        return mean, start["covariance"].matrix(robot.own_states)
    if isinstance(start["std"].value, list | dict):
        return mean, np.diag(start["std"].vector(robot.own_states, 0, angles.angular(robot)) ** 2)
    return mean, start["std"].number(0) ** 2 * np.eye(len(mean))


def read_goal(entry: Entry, robot: Robot) -> Goal:
    goal = entry.fields(["state"], ["radius", "within", "probability"])
    items = goal["state"].some(robot.own_states)
    turns = {i: robot.states[i] in angles.angular(robot) for i in items}
    values = {i: item.number(angle=turns[i]) for i, item in items.items()}
    if not values:
        goal["state"].fail("names no state; give at least one")
    index = np.array(list(values))
    state = np.array(list(values.values()))
    within = _read_within(goal["within"], robot, turns)
    in_ball = [i for i in values if i not in within]
    if in_ball and "radius" not in goal:
        entry.fail("the key 'radius' is missing; add it")
    radius = 0.0
    if in_ball or goal.given("radius"):
        radius = goal["radius"].number(0, angle=any(turns[i] for i in in_ball or values))
    probability = likely(goal["probability"]) if goal.given("probability") else None
    if probability and in_ball and not radius:
        goal["probability"].fail(
            f"no noisy robot ends in a goal of radius 0; widen {entry.path}.radius"
        )
    return Goal(index, state, np.isin(index, robot.angles), radius, probability, within)


def read_stops(entry: Entry, robot: Robot, horizon: int) -> tuple[Stopover, ...]:
    """The places to pass in order, each written like `goal`."""
    if len(items := entry.items()) * horizon > _MOST_STOP_STEPS:
        entry.fail(
            f"{len(items):,} stops, each with {horizon:,} steps to choose from, make too large a "
            "model; plan a few at a time, and give the Controller the next ones with `update`"
        )
    places = (read_goal(item, robot) for item in items)
    return tuple(
        replace(place, name=f"stop_{number}", key="stops", number=number)
        for number, place in enumerate(places, 1)
    )


def _read_within(entry: Entry, robot: Robot, turns: dict[int, bool]) -> dict[int, float]:
    """State: tolerance. `turns` has the goal's states, and says which may be given in degrees."""
    within = {}
    for i, item in entry.named(robot.own_states).items():
        if i not in turns:
            item.fail(f"`state` gives no value for {robot.states[i]}; add one, or remove this")
        if item.value is None:
            continue
        within[i] = item.number(angle=turns[i])
        if within[i] <= 0:
            item.fail(f"a tolerance must be more than 0, found {within[i]:g}; widen it")
    return within


def goal_doubts(entry: Entry, goal: Goal, robot: Robot) -> Iterator[str]:
    """A warning for a `radius` with no state left, and for tolerances that look like degrees."""
    given = entry.fields([], ["state", "radius", "within", "probability"])
    if not goal.in_ball.any() and given.given("radius") and given["radius"].number(angle=True):
        yield given["radius"].located("has no effect, as every state is in `within`; remove it")
    for i, item in given["within"].named(robot.own_states).items():
        if i in robot.angles and i in goal.within:
            yield from angles.doubt(item, goal.within[i], angles.FULL_TURN / 2)


def read_limits(entry: Entry, robot: Robot, dt: float) -> tuple[dict[str, Json], Limits]:
    """The limits as plain data with null for an open end, and as arrays."""
    section = entry.fields([], ["control_norm", "controls", "states", "control_rates"])
    norm = section["control_norm"]
    bounded = norm.value not in (None, math.inf)
    written: dict[str, Json] = {"control_norm": norm.positive()} if bounded else {}
    controls = _box(section, "controls", robot.controls, robot, written)
    states = _box(section, "states", robot.states, robot, written)
    changes = np.repeat([[-math.inf], [math.inf]], len(robot.controls), axis=1)
    for i, item in section["control_rates"].named(robot.controls).items():
        fall, rise = _rates(item)
        changes[:, i] = dt * fall, dt * rise
        if np.isfinite([fall, rise]).any():
            rates = rise if rise == -fall else plain([fall, rise])
            written.setdefault("control_rates", {})[robot.controls[i]] = rates
    limits = Limits(written.get("control_norm", math.inf), controls, states, changes)
    if np.linalg.norm(np.clip(0, *controls)) > limits.control_norm:
        norm.fail("no control within `limits.controls` is this small; loosen one of the two")
    return written, limits


def _rates(entry: Entry) -> tuple[float, float]:
    """The most that a control may fall (below 0) and rise in a second. Null stands for no limit."""

    def rate(end: Entry, unlimited: float) -> float:
        return unlimited if end.value in (None, unlimited) else end.number(angle=True)

    if not isinstance(entry.value, list):
        if (most := rate(entry, math.inf)) <= 0:
            entry.fail(
                f"must be more than 0, found {most:g}; one number holds in both directions, so "
                "write [fall, rise] for a limit on each"
            )
        return -most, most
    down, up = entry.items(2, "fall, rise")
    fall, rise = rate(down, -math.inf), rate(up, math.inf)
    if not fall < 0 < rise:
        entry.fail(
            f"expected [fall, rise] with fall below 0 and rise above 0, found [{fall:g}, {rise:g}];"
            " write it as in [-2.5, 0.5]"
        )
    return fall, rise


def _box(
    section: Fields, key: str, names: Sequence[str], robot: Robot, written: dict[str, Json]
) -> Array:
    box = np.repeat([[-math.inf], [math.inf]], len(names), axis=1)
    for i, entry in section[key].named(names).items():
        for side, end in enumerate(given := entry.items(2, "low, high")):
            if end.value not in (None, float(box[side, i])):
                box[side, i] = end.number(angle=names[i] in angles.angular(robot))
        if box[0, i] > box[1, i]:
            entry.fail("low is above high; swap them")
        ends = [None if math.isinf(end) else end for end in box[:, i].tolist()]
        written.setdefault(key, {})[names[i]] = [
            e.value if e.has_unit else end for e, end in zip(given, ends)
        ]
    return box
