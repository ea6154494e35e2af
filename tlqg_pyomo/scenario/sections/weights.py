"""The section `cost`, and the weights and ranges of steps that other sections have too."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.reading import Reading
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.system.system import Robot

MOST_ENTRIES = 30_000_000  # of all covariances together; planning holds about twenty such arrays


def _cost(given: Reading) -> Fields:
    keys = (key for keys in given.hooks("KEYS") for key in keys)
    added = [key.removeprefix("cost.") for key in keys if key.startswith("cost.")]
    optional = ["final_uncertainty", *added, "landmarks", "time"]
    return given["cost"].fields(["uncertainty", "control"], optional)


def read_uncertainty_weights(given: Reading) -> Array:
    cost, robot, horizon = _cost(given), given.robot, given.horizon
    if horizon > (most := MOST_ENTRIES // len(robot.states) ** 2):
        cause = f"{horizon:,} covariances of {len(robot.states)} states would not fit in memory"
        given["horizon"].fail(f"{cause}; use at most {most:,} steps, or fewer states")
    Wx = read_weights(cost["uncertainty"], robot.own_states, horizon)
    if cost.given("final_uncertainty"):
        Wx[-1] = cost["final_uncertainty"].matrix(robot.own_states)
    if cost.given("landmarks") and not robot.mapped:
        cost["landmarks"].fail("no landmark is uncertain; give a `landmark_std`, or remove this")
    return with_landmarks(Wx, robot, cost.otherwise("landmarks", 0).number(0))


def read_control_weights(given: Reading) -> Array:
    return read_weights(_cost(given)["control"], given.robot.controls, given.horizon)


def read_time_price(given: Reading) -> float:
    return _cost(given).otherwise("time", 0).number(0)


def read_steps(entry: Entry, horizon: int | None) -> tuple[int, int]:
    """The first and last step, where a negative one counts from the end. None: any horizon."""
    if entry.value is None:
        return 1, -1
    ends = entry.items(2, "first, last") if isinstance(entry.value, list) else [entry, entry]
    most = horizon or math.inf
    first, last = (end.integer(-most, most) for end in ends)
    if horizon is None:
        return first, last
    if 0 in (first, last):
        entry.fail(f"step 0 is the start, which cannot change; use steps 1 to {horizon}")
    if first % (horizon + 1) > last % (horizon + 1):
        entry.fail("the first step comes after the last; swap them")
    return first, last


def latest_step(*entries: Entry) -> int:
    """The fewest steps in which every `steps` within these entries has a meaning."""
    least = 1
    for entry in entries:
        if isinstance(entry.value, list):
            least = max(least, latest_step(*entry.items()))
        elif isinstance(entry.value, dict):
            least = max(least, latest_step(*entry.mapping().values()))
            with suppress(ScenarioError):  # which the key's own reader will raise in its turn
                first, last = read_steps(entry.get("steps"), None)
                least = max(least, abs(first), abs(last), first - last - 1 if last < 0 else 0)
    return least


def read_weights(entry: Entry, names: Sequence[str], horizon: int) -> Array:
    """(K, n, n), from one weight or from a list of `{steps, weight}` in which later ones win."""
    if not (isinstance(entry.value, list) and any(isinstance(e.value, dict) for e in entry.value)):
        return np.repeat(entry.matrix(names)[None], horizon, axis=0)
    weights = np.full((horizon + 1, len(names), len(names)), np.nan)
    for item in entry.items():
        section = item.fields(["weight"], ["steps"])
        first, last = (step % (horizon + 1) for step in read_steps(section["steps"], horizon))
        weights[first : last + 1] = section["weight"].matrix(names)
    if len(bare := np.flatnonzero(np.isnan(weights[1:, 0, 0]))):
        entry.fail(f"step {bare[0] + 1} has no weight; put an entry without `steps` first")
    return weights[1:]


def with_landmarks(matrices: Array, robot: Robot, diagonal: float | Array = 0.0) -> Array:
    """Matrices over the robot's own states, with this diagonal for its uncertain landmarks."""
    if not robot.mapped:
        return matrices
    whole = np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, robot.mapped)] * 2)
    marks = np.arange(len(robot.own_states), len(robot.states))
    whole[..., marks, marks] = diagonal
    return whole
