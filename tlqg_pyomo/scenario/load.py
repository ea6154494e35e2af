"""Reading a whole scenario: from a file, an example or a mapping to a checked `Scenario`."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.features.maps import spec as maps
from tlqg_pyomo.features.rules import spec as rules
from tlqg_pyomo.features.sensors import spec as models
from tlqg_pyomo.features.sensors.formula.spec import surroundings_of
from tlqg_pyomo.features.sensors.lidar import spec as lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import angles, bundled
from tlqg_pyomo.scenario.parametric import check_design, read_design
from tlqg_pyomo.scenario.sections import settings, task
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.scenario.types import Map, Scenario
from tlqg_pyomo.system.system import System

Source = str | os.PathLike[str] | Mapping[str, Json]
MOST_STEPS = 5000
MOST_ENTRIES = 30_000_000  # of all covariances together; planning holds about twenty such arrays
_REQUIRED = ("dt", "horizon", "robot", "sensors", "start", "goal", "cost")
TASK = ("horizon", "goal", "cost")  # the required keys that only a planner needs
_OPTIONAL = (
    *("name", "parameters", "limits", "constraints", "disable", "obstacles", "map", "avoidance"),
    *("barrier", "collision_risk", "starts", "waypoints", "formulation", "solver", "execution"),
    *("truth", "design", "stops"),
)
# The `content` of each scenario that has given warnings. Loading that content again, as `compare`
# does for each horizon, does not repeat them.
_WARNED: WeakKeyDictionary[System, Mapping[str, Json]] = WeakKeyDictionary()


class AlreadyRead(NamedTuple):
    """The slow parts of a scenario, where an earlier reading can supply them. None: read it."""

    map: Map | None = None
    system: tuple[System, dict[str, Json]] | None = None  # with `robot` and `sensors` as plain data


class Written(NamedTuple):
    """A scenario's entries, before they are checked."""

    root: Entry
    folder: Path  # which its paths are relative to
    name: str
    source: Source  # as it was given
    file: Path | None = None  # from which it was read

    @property
    def lacks(self) -> tuple[str, ...]:
        """The keys of `TASK` that it leaves out."""
        given = self.root.fields([], [*_REQUIRED, *_OPTIONAL])
        return tuple(key for key in TASK if key not in given)


def open_entries(source: Source, changes: Iterable[tuple[str, Entry]]) -> Written:
    """Parse a file, an example or a mapping, and put each of `changes` at its dotted key."""
    if isinstance(source, Mapping):
        root, folder, name = document.from_python(source, "scenario"), Path(), "scenario"
        file = None
    elif isinstance(source, str | os.PathLike):
        path = _find(Path(source))
        root, folder, name, file = document.read(path), path.parent, path.stem, path.absolute()
    else:
        raise ScenarioError("a scenario is a path, the name of an example or a mapping")
    if not isinstance(root.value, dict):
        root.fail("this is not a scenario, which has keys such as `robot`; `tlqg new` writes one")
    if {"format", "controls"} <= root.value.keys():
        root.fail("this is a plan, not a scenario; drive it with `tlqg run --plan FILE`")
    for key, entry in changes:
        root = document.override(root, key, entry)
    return Written(root, folder, name, source, file)


def open_scenario(
    written: Written,
    horizon_of: Callable[[Scenario], int],
    known: AlreadyRead | None = None,
    needs_task: bool = True,
) -> Scenario:
    """Check a scenario's entries, and give its warnings.

    With `horizon: auto`, the scenario is first read with the shortest horizon that covers every
    step that it names. `horizon_of` gets that scenario, and returns the horizon to use.
    """
    root, folder, name, source, file = written
    if lacks := () if needs_task else written.lacks:
        root = _with_placeholders(root, lacks)
    top = sections_of(root)

    def read(horizon: int) -> Scenario:
        chosen = replace(top["horizon"], value=horizon)
        return read_scenario(document.override(root, "horizon", chosen), folder, name, known)

    if str(top["horizon"].value).strip().lower() == "auto":
        least = rules.latest_step(top["constraints"], top["cost"], top["execution"])
        scenario = replace(read(horizon_of(read(min(least, MOST_STEPS)))), chose_horizon=True)
    else:
        scenario = read_scenario(root, folder, name, known)
    check_design(scenario)
    content = {key: value for key, value in scenario.content.items() if key not in lacks}
    scenario = replace(scenario, content=content, lacks=lacks, file=file)
    warned_before = any(source is content for content in list(_WARNED.values()))
    for caution in scenario.cautions:
        _WARNED[scenario.system] = scenario.content
        if not (warned_before and caution.startswith(f"{root.place}:")):
            warn(caution)
    return scenario


def open_for_filtering(written: Written) -> Scenario:
    """As `open_scenario`, for a scenario that is only replayed or fitted, and needs no task.

    Placeholders stand for the keys that it lacks. They are not in its `content`, and `checked`
    keeps it from the planner.
    """
    return open_scenario(written, lambda least: least.horizon, needs_task=False)


def for_filtering(scenario: Scenario | Source) -> Scenario:
    """An argument that is a scenario already, or else one to open for filtering."""
    if isinstance(scenario, Scenario):
        return scenario
    return open_for_filtering(open_entries(scenario, ()))


def read_again(scenario: Scenario, root: Entry) -> Scenario:
    """For filtering: other entries for the same place and map as `scenario`, with no warnings."""
    root = _with_placeholders(root, scenario.lacks)
    root = document.override(root, "horizon", Entry(scenario.horizon, root.place))
    return read_scenario(root, scenario.folder, scenario.name, AlreadyRead(scenario.map))


def _with_placeholders(root: Entry, lacks: Iterable[str]) -> Entry:
    top = root.fields([key for key in _REQUIRED if key not in TASK], [*TASK, *_OPTIONAL])
    placeholders = {
        "horizon": "auto",
        "goal": {"state": task.start_fields(top["start"])["mean"].plain(), "radius": 1},
        "cost": {"uncertainty": 1, "control": 1},
    }
    for key in lacks:
        root = document.override(root, key, document.from_python(placeholders[key], root.place))
    return root


def sections_of(root: Entry) -> Fields:
    """A scenario's top-level entries by key. Raises ScenarioError for an unknown or missing key."""
    return root.fields(_REQUIRED, _OPTIONAL)


def warn(caution: str) -> None:
    """Tell the user of something that was accepted, but may not be what was meant."""
    logging.getLogger("tlqg_pyomo").warning("%s", caution)


def checked(scenario: object) -> Scenario:
    """Return an argument that should be a scenario with a task, or else raise ScenarioError."""
    if not isinstance(scenario, Scenario):
        raise ScenarioError(
            f"expected a scenario, found {type(scenario).__name__}; call load_scenario first"
        )
    if scenario.lacks:
        scenario.source.section.fail(
            f"the key {scenario.lacks[0]!r} is missing; add it. A scenario without "
            f"{', '.join(scenario.lacks)} can be replayed and fitted, but not planned"
        )
    return scenario


def _find(path: Path) -> Path:
    """The file that `path` names: itself, or else the bundled example of that name."""
    examples = bundled.files("scenarios")
    if not os.path.isfile(path) and str(path) in examples:
        return examples[str(path)]
    if not os.path.exists(path) and not path.suffix and len(path.parts) == 1:
        raise ScenarioError(f"{path}: no such file, and {unknown('example', path, examples)}")
    return path


def read_scenario(
    root: Entry, folder: Path, name: str, known: AlreadyRead | None = None
) -> Scenario:
    """Check a scenario's entries, and turn them into arrays, recorded formulas and shapes.

    Paths in it are relative to `folder`, and `name` is used if it gives none of its own.
    """
    known = known or AlreadyRead()
    top = sections_of(root)
    dt, horizon = top["dt"].positive(), top["horizon"].integer(1, MOST_STEPS)
    cautions: list[str] = []
    found = known.map or maps.read_map(top["map"], folder, cautions)
    world = maps.read_world(top["obstacles"], found)

    def constants(changed: Mapping[str, float]) -> dict[str, float]:
        return read_parameters(top["parameters"], {"dt": dt, "pi": math.pi}, changed)

    def read_system(changed: Mapping[str, float]) -> tuple[System, dict[str, Json]]:
        around = surroundings_of(top, world, found)
        return models.read_system(top, constants(changed), folder, changed, around, cautions)

    system, written = known.system or read_system({})
    robot, content = system.robot, {key: entry.plain() for key, entry in top.items()} | written
    if horizon * len(robot.states) ** 2 > MOST_ENTRIES:
        top["horizon"].fail(
            f"{horizon:,} covariances of {len(robot.states)} states would not fit in memory, in "
            f"any formulation; use at most {MOST_ENTRIES // len(robot.states) ** 2:,} steps, or "
            "fewer states"
        )
    mean, covariance = task.read_start(top["start"], robot)
    places, variances = models.landmark_belief(system, written["sensors"])
    mean, covariance = np.r_[mean, places], rules.with_landmarks(covariance, robot, variances)
    goal = task.read_goal(top["goal"], robot)
    stops = task.read_stops(top["stops"], robot, horizon)
    for stop, item in zip(stops, top["stops"].items()):
        cautions += task.goal_doubts(item, stop, robot)
    models.check_defined(system, top, mean, goal.nearest(mean))

    cost = top["cost"].fields(
        ["uncertainty", "control"], ["final_uncertainty", "terms", "landmarks", "time"]
    )
    Wx = rules.read_weights(cost["uncertainty"], robot.own_states, horizon)
    Wu = rules.read_weights(cost["control"], robot.controls, horizon)
    if cost.given("final_uncertainty"):
        Wx[-1] = cost["final_uncertainty"].matrix(robot.own_states)
    if cost.given("landmarks") and not robot.mapped:
        cost["landmarks"].fail(
            "no landmark is uncertain; give a sensor `landmark_std`, or remove this"
        )
    Wx = rules.with_landmarks(Wx, robot, cost.otherwise("landmarks", 0).number(0))

    own = constants({})
    numbers = {key: value for key, value in own.items() if key != "pi"}
    design = read_design(top["design"], numbers)
    constraints = rules.read_rules(top["constraints"], "require", robot, own, horizon, design)
    content["limits"], limits = task.read_limits(top["limits"], robot, dt)
    control = task.read_control(top["start"], robot, limits)
    ends, rest = np.array([mean, goal.nearest(mean)]), limits.saturate(control)
    models.check_stable(system, top["robot"], ends, rest, np.array([0, horizon * dt]))
    for key in ("obstacles", "map", "waypoints"):
        if top[key].value and not robot.position:
            top[key].fail("the robot has no position; name robot.position, or use `constraints`")

    if top["obstacles"].value or top.given("map"):
        content["map"] = found.written
    risk = top.get("collision_risk", replace(root, value=0.05))
    sections = [content, written["robot"], *written["sensors"]]
    parameters = [key for section in sections for key in section.get("parameters") or ()]
    parameters += lidar.FIGURES * any(s.get("model") == "lidar" for s in written["sensors"])
    name = str(top["name"].value) if _is_scalar(top["name"]) else name
    content["name"] = name = "".join(c if c.isprintable() else " " for c in name)
    scenario = Scenario(
        name=name,
        content=content,
        source=top,
        dt=dt,
        horizon=horizon,
        system=system,
        mean=mean,
        covariance=covariance,
        control=control,
        goal=goal,
        declared_stops=stops,
        uncertainty_weights=Wx,
        control_weights=Wu,
        cost_terms=rules.read_rules(cost["terms"], "formula", robot, own, horizon, design),
        declared_limits=limits,
        constraints=constraints,
        world=world,
        avoidance=top.otherwise("avoidance", "constraints").choice(
            "method", ["constraints", "barrier"]
        ),
        barrier=settings.read_barrier(top["barrier"]),
        collision_risk=None if risk.value is None else risk.probability(),
        starts=top["starts"].integer(1, 1000) if top.given("starts") else None,
        waypoints=np.reshape([point.vector("xy") for point in top["waypoints"].items()], (-1, 2)),
        execution=settings.read_execution(top["execution"], robot, Wx, Wu, goal),
        truth=settings.read_truth(top["truth"], system, parameters, lambda c: read_system(c)[0]),
        parameters=numbers,
        design=design,
        time_price=cost.otherwise("time", 0).number(0),
        map=found,
        folder=folder.absolute(),
    )
    for name in sorted(top["constraints"].mapping().keys() & scenario.stop_names):
        top["constraints"].mapping()[name].fail(f"the name {name!r} is a stop's; choose another")
    return replace(
        scenario,
        cautions=tuple(
            dict.fromkeys(
                [*cautions, *angles.doubts(scenario), *task.goal_doubts(top["goal"], goal, robot)]
            )
        ),
    )


def _is_scalar(entry: Entry) -> bool:
    """Whether a value is given. Raises ScenarioError if it is a list or a mapping."""
    if isinstance(entry.value, dict | list):
        entry.text()
    return entry.value is not None
