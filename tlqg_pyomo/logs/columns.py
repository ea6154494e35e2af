"""The columns that a scenario's log may have, and how people head them."""

import math
import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.system.system import System

TIME = "time"
_OTHER_TIMES = ("t", "timestamp", "stamp")
_UNIT = re.compile(r"(?P<name>.+?)\s*(?:\((?P<round>[^()]*)\)|\[(?P<square>[^\[\]]*)\])")
_SECONDS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_DEGREES = re.compile(r"(deg|degrees?|°)(/s(ec)?)?")
_AS_IT_IS = re.compile(r"(m|met(er|re)s?|rad|radians?|1|)(/s(ec)?(\^?2|²|\*\*2)?)?")


class Column(NamedTuple):
    """What a heading stands for."""

    name: str
    unit: str = ""

    def factor(self, place: str) -> float:
        """What turns its numbers into seconds, radians or the scenario's own units."""
        unit = self.unit.strip("()[] ").lower()
        if self.name == TIME and unit in _SECONDS:
            return _SECONDS[unit]
        if self.name != TIME and _DEGREES.fullmatch(unit):
            return math.pi / 180
        if unit in ("", "-") or self.name != TIME and _AS_IT_IS.fullmatch(unit):
            return 1.0
        wanted = "seconds" if self.name == TIME else "the scenario's units"
        raise ScenarioError(
            f"{place}: {self.name} is in {self.unit!r}, which is not converted; give it in "
            f"{wanted}, and take the unit out of the header"
        )


class Columns:
    """The names of a system's controls, readings and true states. `ignored` may have wildcards."""

    def __init__(self, system: System, ignored: Collection[str] = ()) -> None:
        self.controls, self.readings = system.robot.controls, system.labels
        self.truth = tuple(f"true_{state}" for state in system.robot.own_states)
        self.all = (TIME, *self.controls, *self.readings, *self.truth)
        self._ignored = [pattern.replace("[", "[[]").lower() for pattern in ignored]
        self._lengths = [self.truth[i] for i in system.robot.position]
        self._exact = set(self.all)
        self._by_spelling = dict.fromkeys(_OTHER_TIMES, TIME)
        self._by_spelling |= {_spelling(name): name for name in self.all}
        if twice := _repeated(self.all):
            raise ScenarioError(
                f"a log cannot hold this scenario, since two of its columns would be named "
                f"{twice!r}; rename that control or reading"
            )

    def is_ignored(self, heading: str) -> bool:
        with_unit = _UNIT.fullmatch(heading)
        names = heading, with_unit["name"] if with_unit else heading
        return any(fnmatchcase(name.lower(), one) for name in names for one in self._ignored)

    def find(self, heading: str) -> Column | None:
        """The column that is headed so, in any letter case and perhaps with a unit."""
        if heading in self._exact:
            return Column(heading)
        if name := self._by_spelling.get(_spelling(heading)):
            return Column(name)
        found = _UNIT.fullmatch(heading)
        if found and (name := self._by_spelling.get(_spelling(found["name"]))):
            return Column(name, found["round"] or found["square"] or "")
        return None

    def read_header(self, headings: Sequence[str], place: str) -> list[Column | None]:
        """The column under each heading, or None if it is ignored or has no name."""
        used = [heading and not self.is_ignored(heading) for heading in headings]
        found = [self.find(heading) if use else None for heading, use in zip(headings, used)]
        if strange := [h for h, use, column in zip(headings, used, found) if use and not column]:
            more = f" (likewise {', '.join(strange[1:8])}{', ...' * (len(strange) > 8)})"
            raise ScenarioError(
                f"{place}: the column {strange[0]!r} matches nothing in the scenario"
                f"{more * (len(strange) > 1)}; rename it, or leave it out with --ignore. "
                f"{self.choices(strange[0])}"
            )
        names = [column.name for column in found if column]
        if twice := _repeated(names):
            raise ScenarioError(f"{place}: two columns stand for {twice!r}; keep one")
        for column in filter(None, found):
            if column.name in self._lengths and _DEGREES.fullmatch(column.unit.lower()):
                raise ScenarioError(f"{place}: {column.name} is no angle; correct its unit")
        if TIME not in names:
            raise ScenarioError(f"{place}: there is no column `time`; add one, in seconds")
        return found

    def choices(self, heading: str) -> str:
        """The nearest name to a heading that matches nothing, and the others."""
        listed = (TIME, *self.controls, *self.truth, *self.readings)
        hint = unknown("column", heading, listed).partition("'; ")[2]
        return hint[:1].upper() + hint[1:]


def _spelling(heading: str) -> str:
    return re.sub(r"[\s_]+", "", heading.lower().removeprefix("'"))


def _repeated(names: Sequence[str]) -> str:
    """The first name that is given twice; empty if there is none."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return ""
