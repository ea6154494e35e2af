"""A value from a user's file that knows where it came from, and checks itself."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, TypeVar

import numpy as np

from tlqg_pyomo.errors import ScenarioError, unknown
from tlqg_pyomo.expressions.tape import FLOATS, Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax.formula import LONGEST, Formula
from tlqg_pyomo.scenario.syntax.text import GROUPED, parse_number
from tlqg_pyomo.scenario.syntax.units import ANGLE

T = TypeVar("T")

_LARGEST = 1e100
_ROUNDING = 1e-6  # of a correlation that went through float32, or was printed with seven digits


def _slip(key: str) -> str:
    """The slip of typing that makes YAML see this key, if it looks like one."""
    if key.isdigit():
        return "a decimal comma splits a number here, so write a point; "
    if ")" in key:
        return "a comma splits a formula here, so put quotes round it; "
    return "put a space after the colon; " if ":" in key else ""


@dataclass(frozen=True)
class Entry:
    value: Json  # a dict or list of entries, or a scalar
    place: str  # file and line
    path: str = ""  # dotted key

    def located(self, message: str) -> str:
        return ": ".join(filter(None, (self.place, self.path, message)))

    def fail(self, message: str) -> NoReturn:
        raise ScenarioError(self.located(message))

    @property
    def has_unit(self) -> bool:
        """Whether it holds an angle with its unit, such as `90 deg`."""
        return isinstance(self.value, str) and bool(ANGLE.search(self.value[:LONGEST]))

    def _expected(self, what: str) -> NoReturn:
        kinds = {dict: "a mapping", list: "a list", type(None): "nothing"}
        self.fail(f"expected {what}, found {kinds.get(type(self.value)) or repr(self.value)[:60]}")

    def plain(self) -> Json:
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        if isinstance(self.value, list):
            return [entry.plain() for entry in self.value]
        return self.value

    def mapping(self) -> dict[str, "Entry"]:
        """The entries under the user's own names. An empty value is an empty mapping."""
        if not isinstance(self.value, dict | None):
            self._expected("a mapping of 'name: value'")
        dot = "." if self.path else ""
        return {k: replace(e, path=f"{self.path}{dot}{k}") for k, e in (self.value or {}).items()}

    @property
    def given(self) -> bool:
        return self.value is not None

    def otherwise(self, default: Json) -> "Entry":
        return self if self.given else replace(self, value=default)

    def optional(self, read: Callable[..., T], *arguments: object) -> T | None:
        """None if it is empty, and else its value: `entry.optional(Entry.integer, 1, 100)`."""
        return read(self, *arguments) if self.given else None

    def says(self, *words: str) -> bool:
        """Whether it is one of these lower-case words, as typed in any letter case."""
        return str(self.value).strip().lower() in words

    def spelling(self, key: str) -> str:
        """`key` as this mapping spells it, whatever its letter case. Unchanged if it is absent."""
        entries = self.mapping()
        found = [own for own in entries if own.strip().lower() == key.strip().lower()]
        if len(found) > 1:
            entries[found[1]].fail("this key is given twice; keep one")
        return found[0] if found else key

    def get(self, key: str, *inner: str) -> "Entry":
        """The entry under a key, or nested keys, in any letter case. It is empty if absent.

        Unlike `fields`, this lets the mapping have any other keys.
        """
        absent = Entry(None, self.place, f"{self.path}.{key}".lstrip("."))
        found = self.mapping().get(self.spelling(key), absent)
        return found.get(*inner) if inner else found

    def require(self, key: str, *inner: str) -> "Entry":
        """As `get`, for keys that must have a value."""
        if not (found := self.get(key)).given:
            self.fail(f"the key {key!r} is missing; add it")
        return found.require(*inner) if inner else found

    def fields(self, required: Sequence[str], optional: Sequence[str] = ()) -> "Fields":
        """The entries under a fixed set of keys, which may be typed in any letter case."""
        known, found = {key.lower(): key for key in (*required, *optional)}, Fields(self)
        for key, entry in self.mapping().items():
            name = known.get(key.strip().lower())
            if name is None:
                entry.fail(_slip(key) + unknown("key", key, known.values()))
            if name in found:
                entry.fail("this key is given twice; keep one")
            found[name] = entry
        for key in required:
            if key not in found:
                self.fail(f"the key {key!r} is missing; add it")
        return found

    def items(self, length: int | None = None, meaning: str = "") -> list["Entry"]:
        """The entries of a list. An empty value is an empty list."""
        if not isinstance(self.value, list | None):
            self._expected(f"a list [{meaning or '...'}]")
        entries = self.value or []
        if length is not None and len(entries) != length:
            self.fail(f"expected {length} values ({meaning}), found {len(entries)}")
        return [replace(entry, path=f"{self.path}[{i}]") for i, entry in enumerate(entries)]

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            self._expected("text")
        return self.value.strip()

    @property
    def is_off(self) -> bool:
        """Whether it is empty, or false in any of YAML's spellings."""
        return self.says("false", "no", "off", "none")

    def flag(self) -> bool:
        """True or false, in any of YAML's spellings. An empty value is false."""
        if not self.is_off and not self.says("true", "yes", "on"):
            self._expected("true or false")
        return not self.is_off

    def choice(self, kind: str, choices: Collection[str]) -> str:
        """One of `choices`: spelt exactly, or else in another letter case."""
        name = self.text()
        matches = [name] if name in choices else [c for c in choices if c.lower() == name.lower()]
        if len(matches) != 1:
            self.fail(unknown(kind, name, choices))
        return matches[0]

    def number(
        self, least: float = -math.inf, most: float = math.inf, angle: bool = False
    ) -> float:
        """An `angle`, or a rate of turn, may have a unit, and is returned in radians."""
        if self.has_unit and not angle:
            self.fail(f"this is not an angle, so it cannot be {self.value[:60]!r}; drop the unit")
        value = parse_number(self.value) if isinstance(self.value, str) else self.value
        if value is None and (self.has_unit or re.search(r"\bpi\b", str(self.value))):
            value = Formula(self.text(), self.fail).value({"pi": math.pi}, FLOATS)
        if value is None and GROUPED.fullmatch(str(self.value)):
            self.fail(f"the comma in {self.value!r} is ambiguous; use a decimal point or no mark")
        if isinstance(value, bool) or not isinstance(value, int | float):
            self._expected("a number")
        if not abs(value) < _LARGEST:
            self.fail(f"{str(value)[:20]} is not a usable number; give a finite one below 1e100")
        if not least <= value <= most:
            bound = f"at least {least:g}" if value < least else f"at most {most:g}"
            self.fail(f"must be {bound}, found {value:g}")
        return float(value)

    def formula(self) -> Formula:
        written = isinstance(self.value, str) and parse_number(self.value) is None
        return Formula(self.text() if written else repr(self.number()), self.fail)

    def positive(self) -> float:
        if (value := self.number()) <= 0:
            self.fail(f"must be more than 0, found {value:g}")
        return value

    def probability(self) -> float:
        if not 0 < (value := self.number()) < 1:
            self.fail(f"must lie between 0 and 1, both excluded; found {value:g}")
        return value

    def integer(self, least: float, most: float) -> int:
        if not (value := self.number(least, most)).is_integer():
            self._expected("a whole number")
        return int(value)

    def some(self, names: Sequence[str]) -> dict[int, "Entry"]:
        """By position in `names`: a list of all their entries, or `name: value` for some."""
        if isinstance(self.value, dict):
            return self.named(names)
        return dict(enumerate(self.items(len(names), ", ".join(names))))

    def vector(
        self, names: Sequence[str], least: float = -math.inf, angles: Collection[str] = ()
    ) -> Array:
        """One number for each of `names`, of which those in `angles` may have a unit."""
        entries = self.some(names)
        if missing := [name for i, name in enumerate(names) if i not in entries]:
            self.fail(f"no value for {', '.join(missing)}; list every name, also with a 0")
        return np.array([entries[i].number(least, angle=n in angles) for i, n in enumerate(names)])

    def named(self, names: Sequence[str]) -> dict[int, "Entry"]:
        """The entries of a mapping over some of `names`, by position in `names`."""
        entries = self.mapping()
        for key, entry in entries.items():
            if key not in names:
                entry.fail(_slip(key) + unknown("name", key, names))
        return {names.index(key): entry for key, entry in entries.items()}

    def matrix(self, names: Sequence[str]) -> Array:
        """A symmetric positive semidefinite matrix, from a number, a diagonal or its rows."""
        if not isinstance(self.value, list | dict):
            return self.number(0) * np.eye(len(names))
        if isinstance(self.value, dict) or not any(isinstance(e.value, list) for e in self.value):
            return np.diag(self.vector(names, least=0))
        matrix = np.array([row.vector(names) for row in self.items(len(names), "one row each")])
        size = np.sqrt(np.abs(np.diag(matrix)))
        size[size == 0] = 1e-12 * size.max() or 1e-30
        unit = matrix / np.outer(size, size)
        if np.abs(unit - unit.T).max() > _ROUNDING:
            self.fail("the matrix is not symmetric; make entry [i][j] equal to entry [j][i]")
        lowest = np.linalg.eigvalsh(unit).min() if np.isfinite(unit).all() else -math.inf
        if lowest < -_ROUNDING * len(names):
            self.fail("the matrix is not positive semidefinite; check its signs and correlations")
        if lowest < -1e-9:  # more than float64's own rounding: take the nearest that is definite
            values, vectors = np.linalg.eigh((unit + unit.T) / 2)
            matrix = (vectors * values.clip(0)) @ vectors.T * np.outer(size, size)
        return (matrix + matrix.T) / 2


class Fields(dict[str, Entry]):
    """The keys found in one section. A key that was left out reads as an empty entry."""

    def __init__(self, section: Entry) -> None:
        self.section = section

    def __missing__(self, key: str) -> Entry:
        return Entry(None, self.section.place, f"{self.section.path}.{key}".lstrip("."))

    def given(self, key: str) -> bool:
        return self[key].given

    def otherwise(self, key: str, default: Json) -> Entry:
        return self[key].otherwise(default)
