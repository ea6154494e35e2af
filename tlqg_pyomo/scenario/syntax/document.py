"""YAML, JSON and Python mappings as trees of entries, within the size limits."""

import json
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np
import yaml

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.text import MOST_BYTES, NUMBER, read_text

_DEEPEST = 50
_PLAIN_TAG = re.compile(r"!|.*2002:(str|int|float|seq|map)")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_SPECIAL = {".nan": math.nan, ".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf}
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def _scalar(text: str) -> Json:
    """An unquoted value by the rules of YAML 1.2: `1e-3` is a number, and `no` is a word."""
    if NUMBER.fullmatch(text):
        return int(text) if len(text) < 19 and text.lstrip("+-").isdigit() else float(text)
    return (_WORDS | _SPECIAL).get(text.lower(), text)


class _Composer:
    """Builds entries from YAML's events, counting what its aliases expand to."""

    def __init__(self, text: str, place: Callable[[Json], str]) -> None:
        self.events, self.place, self.size = yaml.parse(text, _LOADER), place, 0
        self.anchors: dict[str, tuple[Entry, int]] = {}  # each with its size

    def documents(self) -> list[Entry]:
        """Those that are not empty."""
        roots = (event for event in self.events if isinstance(event, yaml.NodeEvent))
        return [root for root in (self.node(event, 0, "") for event in roots) if root.given]

    def inside(self) -> Iterator[Json]:
        """The first event of each node in the list or mapping that has just begun."""
        return takewhile(lambda event: isinstance(event, yaml.NodeEvent), self.events)

    def node(self, event: Json, depth: int, path: str) -> Entry:
        here, before = Entry(None, self.place(event.start_mark), path), self.size
        if depth > _DEEPEST:
            Entry(None, here.place).fail(f"nested more than {_DEEPEST} levels deep; flatten it")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                here.fail(f"*{event.anchor} names no earlier anchor; put quotes round a formula")
            entry, size = self.anchors[event.anchor]
            self.size += size
            if self.size > MOST_BYTES or depth + _depth(entry) > _DEEPEST:
                here.fail(f"aliases expand the file past 5 MB or {_DEEPEST} levels; use fewer")
            return entry
        if not _PLAIN_TAG.fullmatch(event.tag or "!"):
            here.fail(f"the tag {event.tag!r} is not allowed, as a scenario is data; remove it")
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else _scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.node(e, depth + 1, f"{path}[{i}]") for i, e in enumerate(self.inside())]
        else:
            value = self.pairs(depth, path)
        self.size += 1 + len(getattr(event, "value", ""))
        if event.anchor:
            self.anchors[event.anchor] = Entry(value, here.place), self.size - before
        return Entry(value, here.place)

    def pairs(self, depth: int, path: str) -> dict[str, Entry]:
        merged, own = dict[str, Entry](), dict[str, Entry]()
        for event in self.inside():
            place = self.place(event.start_mark)
            if not isinstance(event, yaml.ScalarEvent):
                Entry(None, place, path).fail("a key must be a name; check the brackets here")
            self.node(event, depth + 1, path)
            key, inner = event.value, f"{path}.{event.value}".lstrip(".")
            entry = replace(self.node(next(self.events), depth + 1, inner), place=place)
            if key == "<<":
                for other in entry.value if isinstance(entry.value, list) else [entry]:
                    merged = other.mapping() | merged
            elif key in own:
                Entry(None, place, inner).fail(f"repeated key, first at {own[key].place}; keep one")
            else:
                own[key] = entry
        return merged | own


def _depth(entry: Entry) -> int:
    children = entry.value.values() if isinstance(entry.value, dict) else entry.value
    nested = isinstance(entry.value, dict | list)
    return 1 + max(map(_depth, children), default=0) if nested else 0


def parse(text: str, source: str, numbered: bool = True) -> Entry:
    """YAML or JSON text. `source` names it in errors, with the line if `numbered`."""

    def place(mark: Json) -> str:
        return f"{source}:{mark.line + 1}" if numbered and mark else source

    text = text.replace("\u00a0", " ")
    try:
        root, *others = _Composer(text, place).documents() or [Entry(None, source)]
    except (yaml.YAMLError, UnicodeError) as error:
        # There are corners of JSON that YAML parsers refuse, such as escaped surrogate pairs.
        with suppress(ValueError, RecursionError):
            return from_python(json.loads(text), source)
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        remedy = "check brackets and quotes, and indent with spaces, not tabs"
        raise ScenarioError(f"{place(mark)}: not valid YAML ({cause}); {remedy}") from None
    if others:
        others[0].fail("a second YAML document starts here; keep one in each file")
    return root


def read(path: Path) -> Entry:
    return parse(read_text(path), str(path))


def from_python(content: Json, source: str, most: int = MOST_BYTES) -> Entry:
    """Mappings, sequences, arrays and scalars, as a program would pass them.

    NumPy's numbers and arrays become Python's own, so that no reader has to know of them.
    """
    size = 0

    def convert(value: Json, depth: int) -> Entry:
        nonlocal size
        if hasattr(value, "__array__") and not isinstance(value, Mapping | type):
            value = np.asanyarray(value)
        size += 1 + (len(value) if isinstance(value, str) else 0)
        if depth > _DEEPEST or size + (value.size if isinstance(value, np.ndarray) else 0) > most:
            raise ScenarioError(f"{source}: over the limit of 5 MB or {_DEEPEST} levels; shrink it")
        if isinstance(value, np.ndarray):
            value = (value.astype(float) if value.dtype.kind == "f" else value).tolist()
        if isinstance(value, Mapping):
            value = {str(key): convert(item, depth + 1) for key, item in value.items()}
        elif isinstance(value, list | tuple | range):
            value = [convert(item, depth + 1) for item in value]
        elif isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif not isinstance(value, str | int | float | None):
            raise ScenarioError(f"{source}: holds a {type(value).__name__}; use plain data")
        return Entry(value, source)

    return convert(content, 0)


def override(root: Entry, dotted: str, new: Entry) -> Entry:
    """`root` with `new` at a dotted key such as `sensors.0.landmarks` or `start.mean[2]`."""
    keys = re.sub(r"\[(-?\d+)\]", r".\1", dotted.strip()).split(".")
    if not all(keys) or len(keys) > _DEEPEST:
        new.fail("expected a dotted key, as in limits.control_norm=10")

    def put(entry: Entry, depth: int) -> Entry:
        if depth == len(keys):
            return new
        key, value, outer = keys[depth], entry.value, ".".join(keys[:depth])
        if isinstance(value, list):
            if not re.fullmatch(r"-?[0-9]{1,9}", key) or not -len(value) <= int(key) < len(value):
                new.fail(f"{outer} is a list of {len(value)}; give a position in it")
            items = list(value)
            items[int(key)] = put(items[int(key)], depth + 1)
            return replace(entry, value=items)
        if isinstance(value, str):  # `solver: ipopt` and `robot: car` are short forms
            value = {"name" if keys[0] == "solver" else "model": entry}
        if not isinstance(value, dict | None):
            new.fail(f"{outer} is a single value, with no key {key!r} inside")
        value = value or {}
        key = entry.spelling(key) if depth == 0 else key
        inner = put(value.get(key, Entry(None, new.place)), depth + 1)
        return replace(entry, value=value | {key: inner})

    return put(root, 0)
