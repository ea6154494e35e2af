"""The scenario with the fitted values in it, as entries and as the text of `fitted.yaml`."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import yaml

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.files import Json
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.text import read_text
from tlqg_pyomo.scenario.types import Scenario

_FILE_KEYS = ("map", "image", "landmarks")
_dumped: Json = functools.partial(yaml.safe_dump, sort_keys=False, allow_unicode=True)


def entries_with(scenario: Scenario, changes: Mapping[str, Json]) -> Entry:
    """The scenario as the user gave it, but for these values at dotted keys."""
    root, horizon = scenario.source.section, {"horizon": "auto"} if scenario.chose_horizon else {}
    for key, value in {**horizon, **changes}.items():
        root = document.override(root, key, document.from_python(value, "the fitted values"))
    if scenario.chose_substeps:
        own = {
            key: entry for key, entry in root.get("robot").mapping().items() if key != "substeps"
        }
        root = document.override(root, "robot", replace(root.get("robot"), value=own))
    return replace(root, value={k: e for k, e in root.value.items() if k not in scenario.lacks})


def text_of(entries: Entry, scenario: Scenario, folder: Path) -> str:
    """YAML for a file in `folder`. It has the comments and layout of the scenario's own file."""
    wanted = _moved(entries.plain(), scenario.folder, folder.resolve())
    with contextlib.suppress(ScenarioError, yaml.YAMLError):
        if scenario.file and scenario.file.suffix.lower() != ".json":
            # An anchor may carry a change on to its aliases, and the second pass takes that back.
            text = _edited(_edited(read_text(scenario.file), wanted), wanted)
            if document.parse(text, "").plain() == wanted:
                return text
    return _dumped(wanted, default_flow_style=None)


def _moved(value: Json, old: Path, new: Path, key: str = "") -> Json:
    """A scenario's `value` at `key`, with the paths in it as seen from the folder `new`.

    They are relative, unless the file and that folder have only the root in common.
    """
    if isinstance(value, dict):
        return {name: _moved(item, old, new, name.strip().lower()) for name, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, old, new, key) for item in value]
    file = old / str(value).strip().replace("\\", "/")
    if key not in _FILE_KEYS or not os.path.isfile(file):
        return value
    file = file.parent.resolve() / file.name
    return Path(os.path.relpath(file, new) if new.parts[:2] == file.parts[:2] else file).as_posix()


class _Loader(yaml.SafeLoader):
    """It leaves an alias as a node at its own place in the text."""

    def compose_node(self, parent: Json, index: Json) -> Json:
        if not self.check_event(yaml.AliasEvent):
            return super().compose_node(parent, index)
        alias = self.get_event()
        return yaml.ScalarNode("", "", alias.start_mark, alias.end_mark)


def _edited(text: str, wanted: Json) -> str:
    """The YAML `text`, changed only where it differs from the plain data `wanted`."""
    edits = _edits(text, yaml.compose(text, _Loader), document.parse(text, "").plain(), wanted)
    for start, end, new in sorted(edits, key=lambda edit: edit[0])[::-1]:
        text = text[:start] + new + text[end:]
    return text


def _edits(text: str, node: Json, had: Json, wanted: Json) -> Iterator[tuple[int, int, str]]:
    """Where to replace text, and with what, so that the node which holds `had` holds `wanted`."""
    if had == wanted:
        return
    start, end, is_alike = node.start_mark.index, _end(text, node), type(had) is type(wanted)
    if is_alike and node.id == "sequence" and len(had) == len(wanted):
        for triple in zip(node.value, had, wanted):
            yield from _edits(text, *triple)
    elif is_alike and node.id == "mapping" and had and had.keys() <= wanted.keys():
        own = {key.value: value for key, value in node.value}
        for key in own.keys() & had.keys():
            yield from _edits(text, own[key], had[key], wanted[key])
        if node.flow_style:
            end, separator = _end(text, node.value[-1][1]), ", "
        else:  # after any comment on its last line
            end = f"{text}\n".index("\n", end)
            separator = "\n" + " " * node.value[0][0].start_mark.column
        for key, value in wanted.items():
            if key not in own and (key not in had or had[key] != value):
                yield end, end, separator + _inline({key: value})[1:-1]
    else:
        # An anchor stays. A value that was empty or a block needs a space before it.
        anchor = re.match(r"&\S+\s*|", text[start:end]) or [""]
        space = " " if start == end or _is_block(node) else ""
        yield start, end, anchor[0] + space + _inline([wanted])[1:-1]


def _is_block(node: Json) -> bool:
    return node.id != "scalar" and not node.flow_style


def _end(text: str, node: Json) -> int:
    """Where a node's last value ends. A block's own mark lies after the comments that follow it."""
    while _is_block(node):
        node = node.value[-1][1] if node.id == "mapping" else node.value[-1]
    return len(text[: node.end_mark.index].rstrip())


def _inline(value: Json) -> str:
    return _dumped(value, default_flow_style=True, width=10**9).strip()
