"""Opening a log, whatever its kind: a CSV file, a ROS 2 bag, or columns in memory."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.logs.columns import TIME, Columns
from tlqg_pyomo.logs.log import Log, table_log
from tlqg_pyomo.logs.sampling import SampledLog, on_steps
from tlqg_pyomo.logs.table import read_csv
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.types import Scenario

LogSource = Any  # a path, or a mapping or a DataFrame of columns
_INDEX = "Unnamed: 0"  # the index that pandas wrote to a file, when it has read that again
_BAG_FILES = (".mcap", ".db3", ".bag")


def is_bag(source: LogSource) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source)
    return os.path.isdir(path) or path.suffix.lower() in _BAG_FILES or path.name == "metadata.yaml"


def read_logs(
    sources: Collection[LogSource],
    scenario: Scenario,
    topics: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
) -> list[SampledLog]:
    """Each log on the scenario's steps. Raises ScenarioError, and logs any warnings.

    `topics` says where in a bag each column is, and `ignore` names columns to leave out.
    """
    if topics and not any(map(is_bag, sources)):
        raise ScenarioError("--topic: only a ROS 2 bag has topics, and no log is one; remove it")
    columns = Columns(scenario.system, [ignore] if isinstance(ignore, str) else ignore)
    drives = [on_steps(_read(one, scenario, columns, topics or {}), scenario) for one in sources]
    for caution in (caution for drive in drives for caution in drive.cautions):
        warn(caution)
    return drives


def _read(
    source: LogSource, scenario: Scenario, columns: Columns, topics: Mapping[str, str]
) -> Log:
    if is_bag(source):
        try:
            from tlqg_pyomo.logs.bag import read_bag  # needs an extra
        except ImportError:
            raise ScenarioError(
                f'{source}: a bag needs rosbags; run `pip install "rosbags>=0.11"`'
            ) from None
        return read_bag(Path(source), scenario, columns, topics)
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise ScenarioError(f"{source}: this is a workbook; save its sheet as CSV")
        return read_csv(Path(source), columns)
    if hasattr(source, "keys"):
        return _from_columns(source, columns)
    raise ScenarioError(
        f"a log is a path, or a mapping or DataFrame of columns; found {type(source).__name__}"
    )


def _numbers(column: Any) -> np.ndarray:
    """A column as floats. NumPy's and pandas's dates and durations become seconds."""
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    if kind not in ("M", "m"):
        return np.array(column, float)
    moments = np.array(column, f"{kind}8[us]")
    return np.where(np.isnat(moments), np.nan, moments.astype(float) / 1e6)


def _from_columns(table: Mapping[str, Any], columns: Columns) -> Log:
    keys = list(table.keys())
    found = columns.read_header(["" if key == _INDEX else str(key) for key in keys], "log")
    values = {}
    for key, column in zip(keys, found):
        if column:
            factor = column.factor("log")
            try:
                values[column.name] = factor * _numbers(table[key])
            except (TypeError, ValueError):
                raise ScenarioError(f"log: {key}: expected numbers, with NaN for a gap") from None
    for name, numbers in values.items():
        if numbers.shape != (values[TIME].size,):
            raise ScenarioError(
                f"log: {name}: expected one value for each time; fill gaps with NaN"
            )
    cells = np.column_stack(list(values.values()))
    return table_log("log", list(values), values[TIME], cells, lambda row: f"log: row {row}")


read_drives = read_logs
