"""Reading a scenario part by part, so that a change rebuilds only the parts that depend on it.

A part is one value of a scenario, such as its `system` or its `goal`, and has one function that
reads it. That function is given a `Reading`, which records the keys and the other parts that it
looks at. A later scenario keeps the part's very object while those stay the same. This matters
beyond speed: geometry is cached on `world`, and compiled models are tied to `system`.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping, Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tlqg_pyomo import registry
from tlqg_pyomo.expressions.tape import Array, Term
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry, Fields
from tlqg_pyomo.scenario.types import Inputs, Scenario
from tlqg_pyomo.system.system import Robot, System


class Reading:
    """What the function that reads one part may look at.

    `given[key]` is the entry of a top-level key, and `given.name` is the part of that name. Of
    `given.robot`, only the names and roles of its states and controls count as looked at. For its
    formulas, use `given.system`.
    """

    def __init__(self, reader: "Reader") -> None:
        self._reader, self.inputs = reader, Inputs(set(), set(), [])
        self.cautions = self.inputs.cautions  # add what is accepted, but may not be what was meant
        self.folder, self.changed = reader.folder, reader.changed

    def __getitem__(self, key: str) -> Entry:
        self.inputs.keys.add(key)
        entry = self._reader.source[key]
        if self._reader.written_out and key in self._reader.written:
            data = self._reader.written[key]
            return replace(document.from_python(data, entry.place, 10**9), path=key)
        return entry

    def __getattr__(self, name: str) -> Any:
        self.inputs.parts.add(name)
        return self._reader.part(name)

    def has(self, key: str) -> bool:
        """Whether the scenario has this key, even if it is null."""
        self.inputs.parts.add("keys")
        return key in self._reader.source

    def write(self, key: str, data: Json) -> None:
        """Give a key's form in `Scenario.content`, if its entry names files or is not JSON."""
        self._reader.written[key] = data

    def content(self, key: str) -> Json:
        """A key as in `Scenario.content`. Look first at the part that writes it."""
        self.inputs.keys.add(key)
        return self._reader.content(key)

    def hooks(self, name: str) -> list[Any]:
        return registry.hooks("spec", name, self._reader.features)

    @property
    def constants(self) -> dict[str, Term]:
        """The names that any formula can read. Only `dt` and those that it uses are looked at."""
        return {"pi": math.pi, **self.parameters}

    def ends(self, robot: Robot, covered: bool = False) -> Array:
        """(places + 1, 2): the positions of the start and of each place, before there is a system.

        A part that takes only a scale from them stays when they change. If it is valid only near
        them, say `covered`.
        """
        self.inputs.parts.add("ends" if covered else "trip")
        return self._reader.ends(robot)

    def trip(self, robot: Robot) -> float:
        """How far it is from the start to the furthest place."""
        start, *places = self.ends(robot)
        return max(math.dist(start, place) for place in places)

    def system_with(self, changed: Mapping[str, float]) -> System:
        """The system with other values for some parameters: top-level ones, or a model's own."""
        other = self._reader.beside(map=self._reader.part("map"), world=self._reader.part("world"))
        other.changed = changed
        system: System = other.part("system")
        self.cautions += other.inputs["system"].cautions
        return system


@dataclass
class Reader:
    """Gives each part of one scenario when it is first asked for: kept from `earlier`, or read."""

    readers: Mapping[str, Callable[[Reading], Any]]  # by the name of their part
    features: tuple[str, ...]
    source: Fields
    folder: Path
    parts: dict[str, Any] = field(default_factory=dict)  # at first, those that the caller knows
    earlier: Scenario | None = None
    anew: Set[str] = frozenset()  # the keys that may differ from `earlier`'s, or name other files
    rescales: bool = False  # whether a part that is only scaled to the trip follows a change in it
    written_out: bool = False  # whether a key is read from its form in `written`, with no files
    written: dict[str, Json] = field(default_factory=dict)  # at first, that of `earlier`
    changed: Mapping[str, float] = field(default_factory=dict)  # parameters, for the true system

    def __post_init__(self) -> None:
        self.inputs = dict(self.earlier.inputs) if self.earlier else {}
        self.written = {key: data for key, data in self.written.items() if key not in self.anew}

    def part(self, name: str) -> Any:
        if name == "robot" and name not in self.parts:
            return self.part("system").robot
        if name not in self.parts:
            self.parts[name] = self._kept_or_read(name)
        return self.parts[name]

    def content(self, key: str) -> Json:
        return self.written[key] if key in self.written else self.source[key].plain()

    def beside(self, **parts: Any) -> "Reader":
        """A reader of the same entries that knows only these parts."""
        return replace(self, parts=parts, earlier=None, anew=frozenset())

    def ends(self, robot: Robot) -> Array:
        plain = self.beside(robot=robot, landmark_prior=([], []))
        mean, places = plain.part("mean"), (*plain.part("declared_via"), plain.part("goal"))
        return np.array([mean, *(place.nearest(mean) for place in places)])[:, robot.plane]

    def _kept_or_read(self, name: str) -> Any:
        earlier = self.earlier
        if earlier and not self.inputs[name].keys & self.anew and self._holds(name, earlier):
            return earlier.part(name)
        value = self.readers[name](given := Reading(self))
        self.inputs[name] = given.inputs
        # Only now is it known whether a key that was given anew says anything new.
        return earlier.part(name) if earlier and self._holds(name, earlier) else value

    def _holds(self, name: str, earlier: Scenario) -> bool:
        """Whether all that this part was read with is as in `earlier`."""
        keys, parts, _ = self.inputs[name]
        for key in keys & self.anew:
            if not same_data(self.content(key), earlier.content.get(key)):
                return False
        # The ends come last, since the earlier robot can read them only if its keys are the same.
        ordered = sorted(parts, key=lambda part: (part in ("trip", "ends"), part))
        return all(self._is_same(part, keys, earlier) for part in ordered)

    def _is_same(self, part: str, keys: Collection[str], earlier: Scenario) -> bool:
        """Whether a part is as in `earlier`, as far as it matters to the reader of these keys."""
        match part:
            case "trip" if not self.rescales:
                return True
            case "trip" | "ends":
                ends = replace(self, source=earlier.source).ends(earlier.robot)
                return np.array_equal(self.ends(earlier.robot), ends)
            case "keys":
                return self.source.keys() == earlier.source.keys()
            case "robot":
                return _roles(self.part(part)) == _roles(earlier.robot)
            case "parameters":
                now, before = self.part(part), earlier.parameters
                moved = {name for name in {*now, *before} if now.get(name) != before.get(name)}
                text = str([self.content(key) for key in keys]) if moved else ""
                return not moved & {"dt", *re.findall(r"\w+", text)}
        now, before = self.part(part), earlier.part(part)
        return now is before or np.array_equal(now, before)


def same_data(a: Json, b: Json) -> bool:
    """Whether two sections are equal, where an empty one equals one that is left out."""
    return bool(a == b or (a in (None, [], {}) and b in (None, [], {})))


def _roles(robot: Robot) -> tuple[object, ...]:
    return robot.states, robot.controls, robot.mapped, [*robot.angles], robot.position
