"""Changing the scenario of a run that is under way, without reading its slow parts again.

Geometry is cached on a scenario's `world` and its shapes, and compiled models are tied to its
`system` and its rules. So a changed scenario keeps those very objects wherever it can.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.maps.spec import world_of
from tlqg_pyomo.features.rules import spec as rules
from tlqg_pyomo.features.sensors import spec as models
from tlqg_pyomo.files import Json
from tlqg_pyomo.geometry.world import World
from tlqg_pyomo.scenario.load import MOST_STEPS, AlreadyRead, read_scenario, sections_of, warn
from tlqg_pyomo.scenario.parametric import key_of, written_out
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.types import Scenario

Content = Mapping[str, Json]
_BELIEF = "the belief"  # the place of the `start` that an update writes for itself
_REFUSED = {
    "start": "the new plan starts from the belief now; make a new Controller to start elsewhere",
    "waypoints": "they only shape a first plan's guess; give them as `stops`",
    "design": "the robot has been built with the plan's values, and replans hold those",
    "truth": "it describes a simulated world, which a Controller never reads; remove it",
}
# Sections that can change without making a valid plan invalid.
_HARMLESS = {"name", "cost", "execution", "truth", "solver", "formulation", "starts", "waypoints"}
_HARMLESS |= {"design"}
# Sections that the robot and the sensors are read with. Of the start and goal, only places count.
_SHAPE_THE_SYSTEM = {"dt", "parameters", "robot", "sensors", "obstacles", "map", "start", "goal"}
_SHAPE_THE_SYSTEM |= {"stops"}
_SIZES_AT_THE_ENDS = (
    "goal.radius",
    "goal.within",
    "goal.probability",
    "start.std",
    "start.covariance",
)


@dataclass(frozen=True, eq=False)
class Update:
    """A scenario after some overrides."""

    scenario: Scenario  # it starts at the belief, and still counts steps and time from step 0
    sections: frozenset[str]  # the top-level keys that were overridden
    horizon: int | None  # the number of steps to plan, if the overrides give one
    new_stops: bool  # whether they give the whole list of stops, and not just a change to one


def read_update(
    old: Scenario, changes: Sequence[tuple[str, Entry]], mean: Array, covariance: Array, last: Array
) -> Update:
    """Put `changes` at their dotted keys, and start from a belief and a last control (nu,).

    Raises ScenarioError for a bad value, and for a change that a running filter cannot follow.
    """
    root = _as_it_stands(old)
    for key, entry in changes:
        root = document.override(root, key, entry)
    touched = frozenset(re.split(r"[.\[]", key.strip())[0].lower() for key, _ in changes)
    top = sections_of(root)
    for key in sorted(touched & _REFUSED.keys()):
        raise ScenarioError(f"overrides: {key}: cannot change during a run, as {_REFUSED[key]}")
    if top["dt"].positive() != old.dt:
        top["dt"].fail("cannot change during a run; plan again, and make a new Controller")

    horizon = None
    if "horizon" in touched and str(top["horizon"].value).strip().lower() != "auto":
        horizon = top["horizon"].integer(1, MOST_STEPS)
    named = rules.latest_step(top["constraints"], top["cost"], top["execution"])
    steps = min(max(horizon or old.horizon, named), MOST_STEPS)
    own = len(old.robot.own_states)
    start = {"mean": dict(zip(old.robot.own_states, mean[:own].tolist())), "std": 0}
    root = document.override(root, "horizon", replace(top["horizon"], value=steps))
    root = document.override(root, "start", document.from_python(start, _BELIEF))
    try:
        new = read_scenario(root, old.folder, old.name, _already_read(old, top, touched))
    except ScenarioError as error:
        if str(error).startswith(_BELIEF):  # it no longer fits the robot
            raise _other_states() from None
        raise
    _check_same_states(new, old)
    for caution in new.cautions:
        if caution not in old.cautions and not caution.startswith(_BELIEF):
            warn(caution)

    start = {"mean": mean[:own].tolist(), "covariance": covariance[:own, :own].tolist()}
    start |= {"control": last.tolist()} if new.declared_limits.rated else {}
    new = replace(
        new,
        content={**new.content, "start": start},
        mean=mean.copy(),
        covariance=covariance.copy(),
        control=last.copy(),
        waypoints=np.empty((0, 2)),
        search=new.search if "search" in touched else old.search,
    )
    new_stops = any(key.strip().lower() == "stops" for key, _ in changes)
    return Update(sharing_parts(new, old), touched, horizon, new_stops)


def changed(scenario: Scenario, changes: Mapping[str, Json]) -> Scenario:
    root = scenario.source.section
    for key, value in changes.items():
        root = document.override(root, key, document.from_python(value, root.place))
    new = read_scenario(root, scenario.folder, scenario.name, AlreadyRead(scenario.map))
    return replace(new, lacks=scenario.lacks, search=scenario.search, disabled=scenario.disabled)


def long_enough_for(scenario: Scenario, steps: int) -> Scenario:
    """`scenario`, with a horizon that was given as `auto` raised to at least `steps`.

    Its entries are read again, since weights may count their steps from either end.
    """
    if not scenario.chose_horizon or not scenario.horizon < steps <= MOST_STEPS:
        return scenario
    horizon = replace(scenario.source["horizon"], value=steps)
    root = document.override(scenario.source.section, "horizon", horizon)
    known = _already_read(scenario, sections_of(root), frozenset())
    new = read_scenario(root, scenario.folder, scenario.name, known)
    names = ("horizon", "source", "uncertainty_weights", "control_weights", "execution")
    content = {**scenario.content, "horizon": steps}
    return replace(scenario, content=content, **{name: getattr(new, name) for name in names})


def with_parameters(scenario: Scenario, values: Mapping[str, float]) -> Scenario:
    """`scenario` with other values for some of its top-level parameters, or for `dt`.

    Its formulas are read again. All else stays as it is, even where that was changed since the
    scenario was read. Raises ScenarioError if the formulas are of no use at these values.
    """
    if not (values := {n: float(v) for n, v in values.items() if v != scenario.parameters[n]}):
        return scenario

    def put(root: Entry) -> Entry:
        for name, value in values.items():
            root = document.override(root, key_of(name), document.from_python(value, root.place))
        return root

    known = AlreadyRead(scenario.map)
    new = read_scenario(put(written_out(scenario)), scenario.folder, scenario.name, known)
    own, kept = len(scenario.robot.own_states), {"dt", "parameters"} & new.content.keys()
    names = "dt", "parameters", "system", "truth", "constraints", "cost_terms", "declared_limits"
    return replace(
        scenario,
        source=sections_of(put(scenario.source.section)),
        content={**scenario.content, **{key: new.content[key] for key in kept}},
        mean=np.r_[scenario.mean[:own], new.mean[own:]],
        **{name: getattr(new, name) for name in names},
    )


def _as_it_stands(scenario: Scenario) -> Entry:
    """The entries as they were written, but with a goal that was since edited in a model."""
    root, written = scenario.source.section, scenario.source["goal"]
    if (goal := scenario.content["goal"]) == written.plain():
        return root
    given = written.fields(["state"], ["radius", "within", "probability"])
    listed = isinstance(given["state"].value, list)
    if listed and isinstance(goal["state"], dict):  # so that `goal.state.0` still works
        goal = {**goal, "state": list(goal["state"].values())}
    return document.override(root, "goal", document.from_python(goal, written.place))


def _other_states() -> ScenarioError:
    return ScenarioError(
        "overrides: the states, the controls and the uncertain landmarks cannot change during a "
        "run, since the belief is about them; plan again, and make a new Controller"
    )


def _check_same_states(new: Scenario, old: Scenario) -> None:
    same_names = (new.robot.states, new.robot.controls) == (old.robot.states, old.robot.controls)
    ours, theirs = (models.landmark_belief(s.system, s.content["sensors"]) for s in (new, old))
    if not (same_names and np.array_equal(ours, theirs)):
        raise _other_states()


def _already_read(old: Scenario, top: Fields, touched: frozenset[str]) -> AlreadyRead:
    """The map and the system of `old`, unless the `touched` sections of `top` change them.

    A map or a sensor that is given anew is read anew, since its file may have been rewritten.
    """
    content = {**old.content, **{key: top[key].plain() for key in touched}}
    written = {key: old.content[key] for key in ("robot", "sensors")}
    return AlreadyRead(
        None if "map" in touched else old.map,
        (old.system, written) if _same_system(content, old.content) else None,
    )


def unaffected_by(scenario: Scenario, key: str) -> AlreadyRead:
    """The slow parts of `scenario` that stay the same, whatever is put at this dotted key."""
    key = key.strip().lower()
    section = re.split(r"[.\[]", key)[0]
    same_system = section not in _SHAPE_THE_SYSTEM or key.startswith(_SIZES_AT_THE_ENDS)
    written = {name: scenario.content[name] for name in ("robot", "sensors")}
    return AlreadyRead(
        None if section == "map" else scenario.map,
        (scenario.system, written) if same_system else None,
    )


def _obstacle_count(scenario: Scenario) -> int:
    """How many of the world's shapes come from `obstacles`. The map's follow them."""
    return len(scenario.content.get("obstacles") or ())


def _same(a: Content, b: Content, *keys: str) -> bool:
    """Whether these sections are equal, where an empty one equals one that is left out."""
    empty: tuple[Json, ...] = (None, [], {})
    pairs = ((a.get(key), b.get(key)) for key in keys)
    return all(x == y or (x in empty and y in empty) for x, y in pairs)


def _same_formulas(a: Content, b: Content, *keys: str) -> bool:
    """Whether these sections are equal, and so is every parameter that they depend on."""
    if not _same(a, b, "dt", *keys):
        return False
    ours, theirs = a.get("parameters") or {}, b.get("parameters") or {}
    if ours == theirs or not (isinstance(ours, dict) and isinstance(theirs, dict)):
        return bool(ours == theirs)
    used = set(re.findall(r"\w+", str([a.get(key) for key in keys])))
    for name in reversed(ours):  # a parameter's formula may use those before it
        if name in used:
            used.update(re.findall(r"\w+", str(ours[name])))
    return all(ours.get(name) == theirs.get(name) for name in used)


def _same_system(a: Content, b: Content) -> bool:
    """Whether the robot and the sensors of scenario `b` serve scenario `a` too."""
    if not _same_formulas(a, b, "robot", "sensors"):
        return False
    has_lidar = any(sensor.get("model") == "lidar" for sensor in b["sensors"])
    if has_lidar and not _same(a, b, "obstacles", "map"):
        return False
    if not any(sensor.get("occluded") for sensor in b["sensors"]):
        return True
    # Shadows are cast by the obstacles, and reach over the map, or else a little beyond the trip.
    bounded = bool(world_of(b.get("map")))
    return _same(a, b, "obstacles", "map") and (bounded or _same(a, b, "goal", "stops"))


def sharing_parts(new: Scenario, old: Scenario) -> Scenario:
    """`new`, with `old`'s own world, walls, system and rules wherever the two say the same."""
    a, b = new.content, old.content
    if _same(a, b, "map", "obstacles"):
        new = replace(new, world=old.world, map=old.map)
    elif _same(a, b, "map") and new.world:
        shapes = (*new.world.shapes[: _obstacle_count(new)], *old.map.shapes)
        new = replace(new, world=World(shapes, new.world.area), map=old.map)
    if not _same_system(a, b):
        return new
    truth = replace(new.truth, system=old.system) if new.truth.system is new.system else new.truth
    new = replace(new, system=old.system, truth=truth)
    if _same_formulas(a, b, "constraints"):
        new = replace(new, constraints=old.constraints)
    return replace(new, cost_terms=old.cost_terms) if _same_formulas(a, b, "cost") else new


def same_requirements(a: Scenario, b: Scenario) -> bool:
    """Whether a plan that is valid for one is sure to be valid for the other."""
    sections = (a.content.keys() | b.content.keys()) - _HARMLESS - {"disable", "collision_risk"}
    same_switches = (a.disabled, a.collision_risk) == (b.disabled, b.collision_risk)
    return a is b or (same_switches and _same(a.content, b.content, *sections))


def restated_requirements(old: Scenario, new: Scenario) -> frozenset[str]:
    """The names, as in `disable`, of the requirements whose values differ between two scenarios."""

    def stated(scenario: Scenario) -> Content:
        content, limits = scenario.content, scenario.content["limits"]
        return {
            **dict.fromkeys(("goal", "goal_probability", "control_reserve"), content["goal"]),
            "stops": (stops := content.get("stops") or []),
            **{name: stops[i // 2] for i, name in enumerate(scenario.stop_names)},
            "control_norm": limits.get("control_norm"),
            "control_limits": limits.get("controls"),
            "control_rates": limits.get("control_rates"),
            "state_limits": limits.get("states"),
            "obstacles": (content.get("obstacles") or None, content.get("map")),
            "collision_risk": scenario.collision_risk,
            **(content.get("constraints") or {}),
        }

    before, after = stated(old), stated(new)
    return frozenset(name for name in {*before, *after} if before.get(name) != after.get(name))
