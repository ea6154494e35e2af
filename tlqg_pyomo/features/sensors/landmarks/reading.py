"""Telling a tag layout from a table, and reading either."""

import re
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
# What only a layout has, whatever its file is called: a mapping in braces, or a list of tags.
_NESTING = re.compile(r'(?im)^[ \t-]*(\{\s*"?[\w-]+"?:|[\w-]*(tags|bundles|fiducials):\s*[-\[#])')


def read_landmarks(entry: Entry, folder: Path, in_metres: bool, cautions: list[str]) -> Landmarks:
    """The landmarks in the file that `entry` names. Their ids are kept only if all differ.

    A table that states its unit is converted if the scenario is `in_metres`. Warnings are added to
    `cautions`.
    """
    path = beside(entry, folder)
    text = read_text(path)
    if path.suffix.lower() in _LAYOUT_SUFFIXES or _NESTING.search(text):
        text = re.sub(r"(?m)^[ \t]*//.*", "", text)  # comments, which editors allow in JSON
        found = from_layout(document.parse(text, str(path)), cautions)
    else:
        found = from_table(text, path, in_metres, cautions)
    if not found.points:
        raise ScenarioError(f"{path}: holds no landmarks; add one, or remove the sensor")
    return found if len(set(found.ids) - {""}) == len(found.ids) else found._replace(ids=[])
