"""Reading a whole scenario: from a file, an example or a mapping to a checked `Scenario`.

The core reads the keys that every problem has. The rest come from the features, whose `spec`
modules may define:

KEYS          its top-level keys, or a key within `cost`, as in "cost.terms"
read          (Reading) -> its own typed spec, kept in `Scenario.specs` under the feature's name
PARTS         {name: reader}, in place of `read`, for several parts or for fields of `Scenario`
switches      (Scenario) -> {name that `disable` takes: its data}; with `read`, KEYS by default
check         (Scenario) -> None, which refuses what is wrong only together with other parts
check_opened  likewise, for a check too slow to repeat after each change
typed_angles  its entries that hold angles; see `angles`
PLACEHOLDERS  {key that a planner needs: (top-level entries) -> a value for a filter}
FIXED         {key that cannot change during a run: why}
WITH_STEPS    those of its keys that have `steps` inside, which the horizon must cover
FORMULAS      its parts that a parametric model reads again, with symbols for the parameters
"""

import dataclasses
import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from tlqg_pyomo import registry
from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario import angles, bundled
from tlqg_pyomo.scenario.reading import Reader, Reading
from tlqg_pyomo.scenario.sections import settings, substeps, task, weights
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.syntax.names import read_parameters
from tlqg_pyomo.scenario.types import Scenario

Source = str | os.PathLike[str] | Mapping[str, Json]
Placeholder = Callable[[Fields], Json]
MOST_STEPS = 5000
_REQUIRED = ("dt", "robot", "sensors", "start")
_OPTIONAL = ("name", "parameters", "disable", "starts", "waypoints", "formulation", "solver")


class Written(NamedTuple):
    """A scenario's entries, before they are checked."""

    root: Entry
    folder: Path  # which its paths are relative to
    name: str
    source: Source | Scenario  # as it was given
    file: Path | None = None  # from which it was read

    @property
    def lacks(self) -> tuple[str, ...]:
        """Those that it leaves out, of the keys that only a planner needs."""
        root = self.root
        return tuple(key for key in _placeholders() if root.spelling(key) not in root.value)

    @property
    def has_task(self) -> bool:
        return len(self.lacks) < len(_placeholders())


def open_entries(source: Source | Scenario, changes: Iterable[tuple[str, Entry]]) -> Written:
    """Parse a file, an example or a mapping, and put each of `changes` at its dotted key."""
    if isinstance(source, Scenario):
        root, folder, name, file = source.source.section, source.folder, source.name, source.file
    elif isinstance(source, Mapping):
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
        root.fail("this is a plan, not a scenario; run it with `tlqg run --plan FILE`")
    for key, entry in changes:
        root = document.override(root, key, entry)
    return Written(root, folder, name, source, file)


def open_scenario(
    written: Written, horizon_of: Callable[[Scenario], int], like: Scenario | None = None
) -> Scenario:
    """Check a scenario's entries, and give its warnings.

    With `horizon: auto`, the scenario is first read with the shortest horizon that covers every
    step that it names. `horizon_of` gets that scenario, and returns the horizon to use. Whatever is
    the same in `like`, an earlier scenario from the same source, is not read again.
    """
    root, folder, name, source, file = written
    top, like = sections_of(root), source if isinstance(source, Scenario) else like

    def read(root: Entry, like: Scenario | None) -> Scenario:
        first = read_scenario(root, folder, name, like)
        if not substeps.are_left_open(first):
            return first
        count = replace(top["robot"], value=substeps.first_choice(first))
        root = document.override(root, "robot.substeps", count)
        return replace(read_scenario(root, folder, name, like or first), chose_substeps=True)

    def lasting(steps: int, like: Scenario | None) -> Scenario:
        return read(document.override(root, "horizon", replace(top["horizon"], value=steps)), like)

    if is_auto := top["horizon"].says("auto"):
        least = lasting(fewest_steps(top), like)
        scenario = lasting(horizon_of(least), least)
    else:
        scenario = read(root, like)
    scenario = replace(scenario, chose_horizon=is_auto, file=file)
    for check in scenario.hooks("spec", "check_opened"):
        check(scenario)
    vet(scenario, like)
    return scenario


def vet(scenario: Scenario, earlier: Scenario | None) -> None:
    """Refuse angles that need a unit, and give warnings; but not for what `earlier` has as well."""
    for slip in angles.slips(scenario):
        if not earlier or slip not in angles.slips(earlier):
            raise ScenarioError(slip)
    for caution in scenario.cautions:
        if not earlier or caution not in earlier.cautions:
            warn(caution)


def open_for_filtering(written: Written) -> Scenario:
    """As `open_scenario`, for a scenario that is only replayed or fitted, and needs no task.

    Placeholders stand for the keys that it lacks. They are not in its `content`, and `checked`
    keeps it from the planner.
    """
    root, top = written.root, sections_of(written.root, needs_task=False)
    for key in written.lacks:
        placeholder = document.from_python(_placeholders()[key](top), root.place)
        root = document.override(root, key, placeholder)
    scenario = open_scenario(written._replace(root=root), lambda least: least.horizon)
    return replace(scenario, lacks=written.lacks)


def for_filtering(scenario: Scenario | Source) -> Scenario:
    """An argument that is a scenario already, or else one to open for filtering."""
    if isinstance(scenario, Scenario):
        return scenario
    return open_for_filtering(open_entries(scenario, ()))


def _placeholders(features: Sequence[str] = registry.FEATURES) -> dict[str, Placeholder]:
    """The keys that only a planner needs, each with what stands in for it in a filter."""
    found: dict[str, Placeholder] = {"horizon": lambda top: "auto"}
    for placeholders in registry.hooks("spec", "PLACEHOLDERS", features):
        found |= placeholders
    return found | {"cost": lambda top: {"uncertainty": 1, "control": 1}}


def sections_of(
    root: Entry, features: Sequence[str] = registry.FEATURES, needs_task: bool = True
) -> Fields:
    """A scenario's top-level entries by key. Raises ScenarioError for an unknown or missing key."""
    added = [k for keys in registry.hooks("spec", "KEYS", features) for k in keys if "." not in k]
    for_planning = list(_placeholders(features))
    required = [*_REQUIRED, *for_planning] if needs_task else _REQUIRED
    return root.fields(required, [*for_planning, *_OPTIONAL, "execution", "truth", *added])


def fewest_steps(top: Fields, features: Sequence[str] = registry.FEATURES) -> int:
    """The shortest horizon that covers every step that the scenario names."""
    added = (top[key] for keys in registry.hooks("spec", "WITH_STEPS", features) for key in keys)
    return min(weights.latest_step(top["cost"], top["execution"], *added), MOST_STEPS)


def warn(caution: str) -> None:
    """Tell the user of something that was accepted, but may not be what was meant."""
    logging.getLogger("tlqg_pyomo").warning("%s", caution)


def checked(scenario: object) -> Scenario:
    """Return an argument that should be a scenario with a task, or else raise ScenarioError."""
    if not isinstance(scenario, Scenario):
        found = type(scenario).__name__
        raise ScenarioError(f"expected a scenario, found {found}; call load_scenario first")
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


def read_scenario(root: Entry, folder: Path, name: str, like: Scenario | None = None) -> Scenario:
    """Check a scenario's entries, and turn them into arrays, recorded formulas and shapes.

    Paths in it are relative to `folder`, and `name` is used if it gives none of its own. The result
    has the parts of `like` wherever reading would give the same.
    """
    if like is None:
        features = tuple(registry.FEATURES)
        reader = Reader(_readers(features, name), features, sections_of(root), folder.absolute())
        return assembled(reader, Scenario)
    tops = sections_of(root, like.features), like.source
    ours, theirs = ({(key, repr(e.plain())) for key, e in top.items()} for top in tops)
    anew = {key for key, _ in ours ^ theirs}  # compared as text, since Python takes `true` for 1
    return assembled(reader_for(like, root, anew=anew, rescales=True), Scenario)


def reader_for(earlier: Scenario, root: Entry | None = None, **options: Any) -> Reader:
    """A reader of `root` that keeps what it can of `earlier`. The options are its other fields."""
    features, folder, written = earlier.features, earlier.folder, dict(earlier.written)
    top = sections_of(root, features) if root else earlier.source
    readers = _readers(features, earlier.name)
    return Reader(readers, features, top, folder, earlier=earlier, written=written, **options)


def assembled(reader: Reader, make: Callable[..., Scenario]) -> Scenario:
    """The checked scenario of all the reader's parts. `make` takes its fields by name."""
    parts = {name: reader.part(name) for name in reader.readers}
    own = {f.name: parts.pop(f.name) for f in dataclasses.fields(Scenario) if f.name in parts}
    scenario = make(
        source=reader.source,
        written=reader.written,
        folder=reader.folder,
        features=reader.features,
        inputs=reader.inputs,
        specs=parts,
        **own,
    )
    for check in scenario.hooks("spec", "check"):
        check(scenario)
    return scenario


def _readers(features: Sequence[str], name: str) -> dict[str, Callable[[Reading], Any]]:
    """The function that reads each part, in the order in which faults are looked for."""
    added: dict[str, Callable[[Reading], Any]] = {}
    for feature in features:
        spec: Any = registry.module_of(feature, "spec")
        added |= getattr(spec, "PARTS", {})
        if hasattr(spec, "read"):
            added[feature.rpartition(".")[2]] = spec.read
    return {
        "name": lambda given: _read_name(given, name),
        "dt": lambda given: given["dt"].positive(),
        "horizon": lambda given: given["horizon"].integer(1, MOST_STEPS),
        "parameters": _read_parameters,
        "mean": task.read_mean,
        **added,
        "covariance": task.read_covariance,
        "control": task.read_control,
        "waypoints": task.read_waypoints,
        "uncertainty_weights": weights.read_uncertainty_weights,
        "control_weights": weights.read_control_weights,
        "time_price": weights.read_time_price,
        "starts": lambda given: given["starts"].optional(Entry.integer, 1, 1000),
        "execution": settings.read_execution,
        "truth": settings.read_truth,
    }


def _read_name(given: Reading, otherwise: str) -> str:
    entry = given["name"].otherwise(otherwise)
    text = entry.text() if isinstance(entry.value, dict | list) else str(entry.value)
    given.write("name", name := "".join(c if c.isprintable() else " " for c in text))
    return name


def _read_parameters(given: Reading) -> dict[str, Term]:
    found = read_parameters(given["parameters"], {"dt": given.dt, "pi": math.pi}, given.changed)
    return {name: value for name, value in found.items() if name != "pi"}
