"""Changing a scenario. Only the parts that depend on a change are read again."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.load import (
    MOST_STEPS,
    assembled,
    fewest_steps,
    reader_for,
    sections_of,
    vet,
)
from tlqg_pyomo.scenario.parametric import key_of
from tlqg_pyomo.scenario.reading import Reading, same_data
from tlqg_pyomo.scenario.sections import substeps
from tlqg_pyomo.scenario.sections.weights import latest_step
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario

_BELIEF = "the belief"  # the place of the `start` that an update writes for itself
_FIXED = {
    "start": "the new plan starts from the belief now; make a new Controller to start elsewhere",
    "waypoints": "they only shape a first plan's guess; give them as `stops`",
    "truth": "it describes a simulated world, which a Controller never reads; remove it",
}
_OTHER_STATES = (
    "overrides: the states, the controls and the uncertain landmarks cannot change during a "
    "run, since the belief is about them; plan again, and make a new Controller"
)
# Keys that can change without making a valid plan invalid.
_HARMLESS = {"name", "cost", "execution", "truth", "solver", "formulation", "starts", "waypoints"}


def changed(
    scenario: Scenario, changes: Mapping[str, Json], written_out: bool = False, **known: Any
) -> Scenario:
    """`scenario` with other values or entries at these dotted keys. Raises ScenarioError.

    Every part that does not depend on them is the very same object, even if it was replaced since
    the scenario was read. So are the fields that no key fills here, such as `search` and
    `disabled`. The `known` parts are taken as they are given. With `written_out`, the other keys
    are read from `content`, so that no file is opened.
    """
    root, anew = scenario.entries_with(changes.items()), {_section(key) for key in changes}
    reader = reader_for(scenario, root, anew=anew, written_out=written_out, parts=known)
    return assembled(reader, partial(replace, scenario))


def _section(key: str) -> str:
    return re.split(r"[.\[]", key.strip())[0].lower()


def long_enough_for(scenario: Scenario, steps: int) -> Scenario:
    """`scenario`, with a plan's number of `steps` for a horizon that was given as `auto`.

    That may also be fewer, since the version that made the plan may have chosen otherwise.
    """
    is_open = scenario.chose_horizon and steps != scenario.horizon
    if not (is_open and fewest_steps(scenario.source, scenario.features) <= steps <= MOST_STEPS):
        return scenario
    return changed(scenario, {"horizon": steps})


def with_substeps(scenario: Scenario, count: int) -> Scenario:
    """`scenario` with so many substeps, unless its number was given."""
    if not scenario.chose_substeps or count == scenario.robot.substeps:
        return scenario
    return changed(scenario, {"robot.substeps": count}, written_out=True)


def with_parameters(scenario: Scenario, values: Mapping[str, float]) -> Scenario:
    """`scenario` with other values for some of its top-level parameters, or for `dt`.

    Raises ScenarioError if its formulas are of no use at these values.
    """
    changes = {key_of(n): float(v) for n, v in values.items() if v != scenario.parameters[n]}
    if not changes:
        return scenario
    new = changed(scenario, changes, written_out=True, control=scenario.control)
    own = len(scenario.robot.own_states)  # parameters may place the landmarks that follow these
    return replace(new, mean=np.r_[scenario.mean[:own], new.mean[own:]])


def sharing_parts(new: Scenario, old: Scenario) -> Scenario:
    """`new`, with `old`'s own map, world, system and specs wherever the two say the same."""
    if new.features != old.features:
        return new

    def as_in_new(name: str, given: Reading) -> Any:
        given.inputs = new.inputs[name]
        return new.part(name)

    old = old.restated({"start": new.source["start"]})  # a belief that has moved on changes nothing
    reader = reader_for(old, new.source.section, anew={*new.source, *old.source})
    # The world is read again if it differs, since it may have the shapes of a map that is shared.
    ready = {name: partial(as_in_new, name) for name in ("map", "system", "truth", *new.specs)}
    reader.readers, reader.written = {**reader.readers, **ready}, dict(new.written)
    shared = {name: reader.part(name) for name in ("map", "world", "system", "truth")}
    return replace(new, **shared, specs={name: reader.part(name) for name in new.specs})


def same_requirements(a: Scenario, b: Scenario) -> bool:
    """Whether a plan that is valid for one is sure to be valid for the other."""
    if a is b:
        return True
    switches = a.switches  # which hold a requirement's default too
    ours, theirs = dict(a.content), dict(b.content)
    for in_effect in a.hooks("check", "in_effect"):  # what keys come to, given or not
        ours, theirs = ours | in_effect(a), theirs | in_effect(b)
    keys = {*ours, *theirs} - _HARMLESS - {"disable", *switches}
    same_switches = (a.disabled, switches) == (b.disabled, b.switches)
    return same_switches and all(same_data(ours.get(k), theirs.get(k)) for k in keys)


@dataclass(frozen=True, eq=False)
class Update:
    """The scenario of a run that is under way, after some overrides."""

    scenario: Scenario  # it starts at the belief, and still counts steps and time from step 0
    sections: frozenset[str]  # the top-level keys that were overridden
    horizon: int | None  # the number of steps to plan, if the overrides give one
    new_stops: bool  # whether they give the whole list of places to pass, and not a change to one


def read_update(
    old: Scenario, changes: Sequence[tuple[str, Entry]], mean: Array, covariance: Array, last: Array
) -> Update:
    """Put `changes` at their dotted keys, and start from a belief and a last control (nu,).

    Raises ScenarioError for a bad value, and for a change that a running filter cannot follow.
    """
    top = sections_of(old.entries_with(changes), old.features)
    touched = frozenset(_section(key) for key, _ in changes)
    for fixed in (_FIXED, *old.hooks("spec", "FIXED")):
        for key in sorted(touched & fixed.keys()):
            raise ScenarioError(f"overrides: {key}: cannot change during a run, as {fixed[key]}")
    if top["dt"].positive() != old.dt:
        top["dt"].fail("cannot change during a run; plan again, and make a new Controller")
    horizon = None
    if "horizon" in touched and not top["horizon"].says("auto"):
        horizon = top["horizon"].integer(1, MOST_STEPS)
    # A weight's steps are the horizon's. A constraint's are the run's, and need no longer model.
    weights = top["cost"].get("uncertainty"), top["cost"].get("control"), top["execution"]
    steps = max(horizon or old.horizon, min(latest_step(*weights), MOST_STEPS))

    names = old.robot.own_states
    start = {"mean": dict(zip(names, mean)), "covariance": covariance[: len(names), : len(names)]}
    belief = {"mean": mean.copy(), "covariance": covariance.copy()}
    now = old.restated({"start": document.from_python(start, _BELIEF)}, under_way=True, **belief)
    entries = {key: top[key] for key in touched} | {"horizon": steps}
    try:
        new = changed(now, entries, control=last.copy(), waypoints=np.empty((0, 2)))
    except ScenarioError as error:
        if str(error).startswith(_BELIEF):  # it no longer suits the robot
            raise ScenarioError(_OTHER_STATES) from None
        raise
    if _believed(new) != _believed(old):
        raise ScenarioError(_OTHER_STATES)
    vet(new, now)
    is_open = new.robot.rates and (new.chose_substeps or substeps.are_left_open(new))
    if is_open and new.robot is not old.robot:
        enough = max(substeps.first_choice(new), new.robot.substeps)
        new = with_substeps(replace(new, chose_substeps=True), enough)
    if new.declared_limits.rated:
        new = new.restated({"start.control": last})
    whole = {key.strip().lower() for key, _ in changes}
    new_stops = bool(whole & new.inputs["declared_via"].keys)
    return Update(replace(new, chose_horizon=False), touched, horizon, new_stops)


def _believed(scenario: Scenario) -> tuple[object, ...]:
    """What a belief in this scenario is about."""
    prior = np.ravel(scenario.specs["landmark_prior"]).tolist()
    return scenario.robot.states, scenario.robot.controls, prior
