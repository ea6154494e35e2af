"""Opening a log, whatever its kind: a CSV file, a ROS 2 bag, or columns in memory."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.logs.log import Log
from tlqg_pyomo.logs.sampling import SampledLog, on_steps
from tlqg_pyomo.logs.tables import from_columns, read_csv
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.types import Scenario

LogSource = Any  # a path, or a mapping or a DataFrame of columns
_BAG_FILES = (".mcap", ".db3", ".bag", "metadata.yaml")


def read_logs(
    sources: Collection[LogSource],
    scenario: Scenario,
    topics: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
) -> list[SampledLog]:
    """Each log on the scenario's steps. Raises ScenarioError, and logs any warnings.

    `topics` says where in a bag each column is, and `ignore` names columns to leave out.
    """
    if topics and not any(map(_is_bag, sources)):
        raise ScenarioError("--topic: only a ROS 2 bag has topics, and no log is one; remove it")
    columns = Columns(scenario.system, [ignore] if isinstance(ignore, str) else ignore)
    logs = [on_steps(_read(one, columns, topics or {}), columns, scenario) for one in sources]
    for caution in (caution for log in logs for caution in log.cautions):
        warn(caution)
    return logs


def _is_bag(source: LogSource) -> bool:
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    return os.path.isdir(path) or path.lower().endswith(_BAG_FILES)


def _read(source: LogSource, columns: Columns, topics: Mapping[str, str]) -> Log:
    if hasattr(source, "keys"):
        return from_columns(source, columns)
    if not isinstance(source, str | os.PathLike):
        raise ScenarioError(f"a log is a path, a mapping or a DataFrame, not {type(source)}")
    if Path(source).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ScenarioError(f"{source}: this is a workbook; save its sheet as CSV")
    if not _is_bag(source):
        return read_csv(Path(source), columns)
    try:
        from tlqg_pyomo.logs.bag import read_bag  # needs an extra
    except ImportError:
        raise ScenarioError(f'{source}: for bags, run `pip install "rosbags>=0.11"`') from None
    return read_bag(Path(source), columns, topics)
