"""One topic in a text file: as `rostopic echo -p` writes it, or a TUM trajectory."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.logs.ros.messages import Message, Topic
from tlqg_pyomo.logs.tables import drop_strays, times_of
from tlqg_pyomo.scenario.syntax.cells import number_in
from tlqg_pyomo.scenario.syntax.header import Vocabulary
from tlqg_pyomo.scenario.syntax.table import read_table

_HEADER = re.compile(r'(?m)^(%time,field$|(?=.*\btime\b).*[,;\t][ "]*field\.\w.*)')
# An export does not name its type of message, so that is told by the first of these that it has.
_KINDS = {
    **{"ranges0": "LaserScan", "twist.twist.": "Odometry", "transforms0.": "TFMessage"},
    **{"max_range": "Range", "clock": "Clock", "data": "Float64"},
    **dict.fromkeys(("linear.", "twist.linear."), "Twist"),
    **dict.fromkeys(("pose.", "position.", "transform.", "theta"), "Pose"),
}
# The columns of a TUM trajectory, as those of an export.
_TUM = {"timestamp": "time", **{f"t{axis}": f"field.position.{axis}" for axis in "xyz"}}
_TUM |= {f"q{axis}": f"field.orientation.{axis}" for axis in "xyzw"}
_EXPORT = Vocabulary(lambda name: "".join(re.findall(r"^%?(time$|field.*)", name)), ["time"])
_TRAJECTORY = Vocabulary(lambda heading: _TUM.get(heading, ""), list(_TUM.values()))
_TUM_ROW = re.compile(r"(?m)^[ \t]*([-+.\deE]+[ \t]+){7}[-+.\deE]+[ \t]*$")
_WORD = re.compile(r"\W*(?!(nan|inf)\b)[a-z_]", re.I)


def kind_of(text: str) -> str:
    """The type of the messages in an export; "TUM" for such a trajectory; empty for other text."""
    if not (header := _HEADER.search(text[:200_000])):
        return "TUM" if _TUM_ROW.search(text[:200_000]) else ""
    return next((kind for key, kind in _KINDS.items() if f"field.{key}" in header[0]), "other")


def read_export(text: str, path: Path, cautions: list[str]) -> Topic:
    """The topic in the `text` of an export or, if it is none, of a TUM trajectory."""
    kind = kind_of(text) or "TUM"
    if not (table := read_table(text, path, _TRAJECTORY if kind == "TUM" else _EXPORT)):
        tum = f"a TUM trajectory, whose rows are `{' '.join(_TUM)}`"
        raise ScenarioError(f"{path}:1: give a topic as `rostopic echo -p` exports it, or {tum}")
    cautions += drop_strays(table, text)
    names, rows = table.header.names, [row for _, row in table.rows()]
    frames = {i for i, name in enumerate(names) if name.endswith("frame_id")}
    words = {i for i, name in enumerate(names) if all(_WORD.match(row[i]) for row in rows)}
    numeric = {*table.header.known} - frames - words | {names.index("time")}
    readers = dict.fromkeys(sorted(numeric), number_in)
    cells: dict[str, Any] = dict(zip((names[i] for i in readers), table.numbers(readers).T))
    times = times_of(str(path), cells.pop("time"), lambda row: f"{path}:{table.body[row][0]}")
    cells |= {names[i]: [row[i].strip() for row in rows] for i in frames}
    # The items of an array are headed `ranges0`, `ranges1` and so on.
    paths = {
        re.sub(r"(?<!\d)(\d{1,5})(\.|$)", r".\1\2", name[6:] or "data"): cells[name]
        for name in cells
    }
    return Topic(str(path), kind, [*_messages(paths)], [*times / (1 if kind == "TUM" else 1e9)])


def _messages(columns: Mapping[str, Sequence[Message]]) -> Sequence[Message]:
    """A message for each row of `columns`, which are by the dotted paths of their fields."""
    if "" in columns:
        return columns[""]
    fields: dict[str, dict[str, Sequence[Message]]] = defaultdict(dict)
    for path, cells in columns.items():
        field, _, inner = path.partition(".")
        fields[field][inner] = cells
    rows = [dict(zip(fields, row)) for row in zip(*map(_messages, fields.values()))]
    if all(map(str.isdigit, fields)):
        items = [str(i) for i in range(max(map(int, fields), default=0) + 1)]
        return [[row.get(i, math.nan) for i in items] for row in rows]
    return [SimpleNamespace(**row) for row in rows]
