"""Opening a log, whatever its kind: a table, ROS topics, or columns in memory."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.logs.columns import Columns
from tlqg_pyomo.logs.log import Log
from tlqg_pyomo.logs.ros.exports import kind_of
from tlqg_pyomo.logs.ros.feeds import split_source
from tlqg_pyomo.logs.ros.reading import BAG_FILES, read_topics
from tlqg_pyomo.logs.sampling import SampledLog, on_steps
from tlqg_pyomo.logs.tables import from_columns, read_csv, text_of
from tlqg_pyomo.scenario.changes import changed
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.types import Scenario

LogSource = Any  # a path, or a mapping or a DataFrame of columns


def read_logs(
    sources: Collection[LogSource],
    scenario: Scenario,
    topics: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
) -> list[SampledLog]:
    """Each log on the scenario's steps. Raises ScenarioError, and logs any warnings.

    `topics` says where columns are: on a topic, in a file, or under a table's own heading.
    `ignore` names columns to leave out. The last log's `scenario` has what all of them add to it.
    """
    logs, has_bag = list[SampledLog](), any(map(_is_bag, sources))
    for source in sources:
        columns = Columns(scenario.system, [ignore] if isinstance(ignore, str) else ignore)
        log = _read(source, columns, topics or {}, has_bag)
        if _is_bag(source) and log.name in (other.name for other in logs):
            raise ScenarioError(f"{source}: all of {log.name} is read already; give it once")
        scenario = changed(scenario, log.changes) if log.changes else scenario
        logs.append(on_steps(log, columns, scenario))
    for caution in (caution for log in logs for caution in log.cautions):
        warn(caution)
    return logs


def _is_bag(source: LogSource) -> bool:
    """Whether it is a bag, or a folder of exports."""
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    return os.path.isdir(path) or path.lower().endswith(BAG_FILES)


def _read(source: LogSource, columns: Columns, topics: Mapping[str, str], has_bag: bool) -> Log:
    """One log. If another is a bag, then `topics` are that one's, and no table's headings."""
    if not (in_memory := hasattr(source, "keys")) and not isinstance(source, str | os.PathLike):
        raise ScenarioError(f"a log is a path, a mapping or a DataFrame, not {type(source)}")
    text = "" if in_memory or _is_bag(source) else text_of(Path(source))
    if _is_bag(source) or kind_of(text) not in ("", "TUM"):
        return read_topics(Path(source), columns, topics)
    files = {name: at for name, at in topics.items() if os.path.isfile(split_source(at)[0])}
    columns.rename({name: at for name, at in topics.items() if not (has_bag or name in files)})
    log = from_columns(source, columns) if in_memory else read_csv(text, Path(source), columns)
    return read_topics(log, columns, files) if files else log
