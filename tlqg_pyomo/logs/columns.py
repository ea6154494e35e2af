"""The columns that a scenario's log may have, and how people head them."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import compress, cycle

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.system.system import System

TIME = "time"
Found = dict[str, tuple[int, float | None]]  # by name: a position, and the factor for any unit
_WITH_UNIT = re.compile(r"(?s)(.*?)\s*(\([^()]*\)|\[[^\[\]]*\]|)\Z")
_SECONDS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_DEGREES = re.compile(r"(deg|degrees?|°)(/s(ec)?)?")
_AS_IT_IS = re.compile(r"(m|met(er|re)s?|rad|radians?|1|)(/s(ec)?(\^?2|²|\*\*2)?)?")


class Columns:
    """The names of a system's controls, readings and true states. `ignored` may have wildcards."""

    def __init__(self, system: System, ignored: Collection[str] = ()) -> None:
        self.system, self.controls, self.readings = system, system.robot.controls, system.labels
        self.truth = tuple(f"true_{state}" for state in system.robot.own_states)
        self.all = (TIME, *self.controls, *self.truth, *self.readings)
        self._ignored = [pattern.replace("[", "[[]").lower() for pattern in ignored]
        self._lengths = [self.truth[i] for i in system.robot.position]
        self.angles, self.scanned = {self.truth[i] for i in system.robot.angles}, set[str]()
        for sensor, span in zip(system.sensors, system.raw_spans):
            if sensor.scanner:
                self.scanned.update(system.labels[span])
            else:
                self.angles.update(compress(system.labels[span], cycle(sensor.angles)))
        self._names = dict.fromkeys(("t", "timestamp", "stamp"), TIME)
        self._names |= {_spelling(name): name for name in self.all} | dict(zip(self.all, self.all))
        name, count = Counter(self.all).most_common(1)[0]
        if count > 1:
            raise ScenarioError(f"a log would have two columns {name!r}; rename the scenario's")
        self._renamed: dict[str, tuple[str, str]] = {}  # by heading: the name and the unit

    def rename(self, headings: Mapping[str, str]) -> None:
        """Take a table's own heading for each name, which may have a unit, as in `time (ms)`."""
        self._renamed = {_spelling(own): self.named(name) for name, own in headings.items()}

    def named(self, text: str) -> tuple[str, str]:
        """As `find`, for a name in `--topic`, which must be known."""
        if not (found := self.find(text.strip()))[0]:
            choices = ["controls", "truth", "scan", *self.all]
            raise ScenarioError(f"--topic: {unknown('name', text, choices)}")
        return found

    def is_ignored(self, heading: str) -> bool:
        names = heading, _bare(heading)
        return any(fnmatchcase(name.lower(), one) for name in names for one in self._ignored)

    def find(self, heading: str) -> tuple[str, str]:
        """The column that is headed so, in any letter case, and its unit. Either may be empty."""
        for text, unit in (heading, ""), _WITH_UNIT.findall(heading)[0]:
            if renamed := self._renamed.get(_spelling(text)):
                return renamed[0], renamed[1] or unit
            if name := self._names.get(text) or self._names.get(_spelling(text)):
                return name, unit
        return "", ""

    def read_header(self, headings: Sequence[str], place: str, units: Sequence[str] = ()) -> Found:
        """The columns that are read."""
        found, read = {}, [i for i, one in enumerate(headings) if one and not self.is_ignored(one)]
        spellings = {_spelling(text) for one in headings for text in (one, _bare(one))}
        for own in self._renamed.keys() - spellings:
            raise ScenarioError(f"{place}: --column: {unknown('column or file', own, headings)}")
        if strange := [headings[i] for i in read if not self.find(headings[i])[0]]:
            remedy = f"Use --column NAME=HEADING or --ignore for: {', '.join(strange)[:200]}"
            raise ScenarioError(f"{place}: {unknown('column', strange[0], self.all)}. {remedy}")
        for i in read:
            name, unit = self.find(headings[i])
            if name in found:
                raise ScenarioError(f"{place}: two columns stand for {name!r}; keep one")
            found[name] = i, self._factor(name, unit or "".join(units[i : i + 1]), place)
        if TIME not in found:
            raise ScenarioError(f"{place}: there is no column `time`; add one, in seconds")
        return found

    def _factor(self, name: str, written: str, place: str) -> float | None:
        """What turns a column's numbers into seconds, radians or the scenario's own units."""
        unit = written.strip("()[] -").lower()
        if name == TIME and unit in _SECONDS:
            return _SECONDS[unit]
        if name not in (TIME, *self._lengths) and _DEGREES.fullmatch(unit):
            return math.pi / 180
        if not unit or name != TIME and _AS_IT_IS.fullmatch(unit):
            return 1.0 if unit else None
        remedy = "give it in the scenario's units, and take the unit out of the header"
        raise ScenarioError(f"{place}: {name} is in {unit!r}, which is not converted; {remedy}")


def _bare(heading: str) -> str:
    """Without its unit."""
    return _WITH_UNIT.findall(heading)[0][0]


def _spelling(heading: str) -> str:
    return re.sub(r"[\s_]+", "", heading.lower().removeprefix("'"))
