"""The scenario with the fitted values in it, as entries and as the text of `fitted.yaml`."""

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import yaml
from ruamel.yaml import YAML, YAMLError

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.features.sensors.lidar.sensor import Lidar
from tlqg_pyomo.files import Json
from tlqg_pyomo.identification.names import Named, lidar_pairs
from tlqg_pyomo.scenario.load import read_again
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.text import read_text
from tlqg_pyomo.scenario.types import Scenario


def entries_with(scenario: Scenario, parameters: Sequence[Named], values: Sequence[float]) -> Entry:
    """The scenario as the user gave it, but for these values."""
    root = scenario.source.section

    def put(key: str, value: Json) -> Entry:
        return document.override(root, key, document.from_python(value, "the fitted values"))

    if scenario.chose_horizon:
        root = put("horizon", "auto")
    for i, sensor in enumerate(scenario.system.sensors):
        for name, pair in lidar_pairs(sensor).items() if isinstance(sensor, Lidar) else ():
            keys = [one.key for one in parameters if one.place[:3] == ("sensors", i, name)]
            if keys and not scenario.content["sensors"][i].get(name):
                root = put(keys[0].rpartition(".")[0], pair)  # its default, to put one number in
    for one, value in zip(parameters, values):
        root = put(one.key, value)
    return replace(root, value={k: e for k, e in root.value.items() if k not in scenario.lacks})


def scenario_with(
    scenario: Scenario, parameters: Sequence[Named], values: Sequence[float]
) -> Scenario:
    """For filtering: the scenario with these values. It is the very same if they are its own."""
    if list(values) == [one.value for one in parameters]:
        return scenario
    return read_again(scenario, entries_with(scenario, parameters, values))


def text_of(entries: Entry, scenario: Scenario, folder: Path) -> str:
    """YAML for a file in `folder`. It has the comments and layout of the scenario's own file."""
    wanted = entries.plain()
    for holder, key in _paths_in(wanted):
        holder[key] = _seen_from(folder, scenario.folder / holder[key].strip().replace("\\", "/"))
    with contextlib.suppress(ScenarioError, YAMLError):
        if scenario.file and scenario.file.suffix.lower() != ".json":
            text = _edited(read_text(scenario.file), wanted)
            if document.parse(text, "").plain() == wanted:  # an anchor may have carried a change on
                return text
    return yaml.safe_dump(wanted, sort_keys=False, default_flow_style=None, allow_unicode=True)


def _paths_in(content: Json) -> Iterator[tuple[Json, str | int]]:
    """Each mapping or list in a scenario that holds the path of a file, and the key of that."""

    def under(holder: Json, name: str) -> list[str]:
        return [k for k in holder if k.strip().lower() == name] if isinstance(holder, dict) else []

    maps: list[tuple[Json, str | int]] = [(content, key) for key in under(content, "map")]
    maps += [(h[k], i) for h, k in maps if isinstance(h[k], list) for i in range(len(h[k]))]
    places = maps + [(h[k], image) for h, k in maps for image in under(h[k], "image")]
    for sensor in (one for key in under(content, "sensors") for one in content[key] or ()):
        places += [(sensor, key) for key in under(sensor, "landmarks")]
    return ((holder, key) for holder, key in places if isinstance(holder[key], str))


def _seen_from(folder: Path, file: Path) -> str:
    """The path of `file`: relative to `folder`, unless the two have only the root in common."""
    folder, file = folder.resolve(), file.parent.resolve() / file.name
    if folder.parts[:2] != file.parts[:2]:
        return file.as_posix()
    return Path(os.path.relpath(file, folder)).as_posix()


def _edited(text: str, wanted: Json) -> str:
    """The YAML `text`, changed only where it differs from the plain data `wanted`."""
    editor = YAML()
    editor.preserve_quotes, editor.width = True, 10**6
    editor.brace_single_entry_mapping_in_flow_sequence = True
    editor.dump(_merged(editor.load(text), wanted), written := io.StringIO())
    return written.getvalue()


def _merged(had: Json, wanted: Json) -> Json:
    if isinstance(had, dict) and isinstance(wanted, dict):
        for key in had.keys() - wanted.keys():
            del had[key]
        keys: Sequence[Json] = list(wanted)
    elif isinstance(had, list) and isinstance(wanted, list) and len(had) == len(wanted):
        keys = range(len(had))
    else:
        return had if had == wanted else wanted
    for key in keys:
        if isinstance(had, dict) and key not in had:
            had[key] = wanted[key]
        elif (new := _merged(had[key], wanted[key])) is not had[key]:
            had[key] = new
    return had
