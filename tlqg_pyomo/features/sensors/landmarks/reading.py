"""Telling a tag layout from a table, and reading either."""

import re
from contextlib import suppress
from pathlib import Path

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.features.sensors.landmarks.found import Landmarks
from tlqg_pyomo.features.sensors.landmarks.layouts import from_layout
from tlqg_pyomo.features.sensors.landmarks.tables import from_table
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.syntax.paths import beside
from tlqg_pyomo.scenario.syntax.text import read_text

_LAYOUT_SUFFIXES = (".json", ".yaml", ".yml", ".fmap")


def read_landmarks(entry: Entry, folder: Path, in_metres: bool, cautions: list[str]) -> Landmarks:
    """The landmarks in the file that `entry` names. Their ids are kept only if all differ.

    A table that states its unit is converted if the scenario is `in_metres`. Warnings are added to
    `cautions`.
    """
    path = beside(entry, folder)
    text = read_text(path)
    if (layout := _as_layout(text, path)) is not None:
        found = from_layout(layout, cautions)
    else:
        found = from_table(text, path, in_metres, cautions)
    if not found.points:
        raise ScenarioError(f"{path}: holds no landmarks; add one, or remove the sensor")
    distinct = found.ids and all(found.ids) and len(set(found.ids)) == len(found.ids)
    return found if distinct else found._replace(ids=None)


def _as_layout(text: str, path: Path) -> Entry | None:
    """The file's entries if it is YAML or JSON, by its name or its content. None for a table."""
    text = re.sub(r"(?m)^[ \t]*//.*", "", text)  # comments, which editors allow in JSON
    if path.suffix.lower() in _LAYOUT_SUFFIXES or text.lstrip().startswith("{"):
        return document.parse(text, str(path))
    with suppress(ScenarioError):
        # YAML takes most tables for one long word, and some titles for a key, but finds no nesting.
        root = document.parse(text, str(path))
        inner = list(root.value.values()) if isinstance(root.value, dict) else root.value
        if isinstance(inner, list) and any(isinstance(e.value, dict | list) for e in inner):
            return root
    return None
