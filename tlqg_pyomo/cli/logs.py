"""`tlqg replay` and `tlqg fit`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from tlqg_pyomo.cli.options import Changes, folder_for, listed, read_changes
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table, wrote
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.files import Json
from tlqg_pyomo.identification import fit as fitting
from tlqg_pyomo.identification.replay import Replay
from tlqg_pyomo.identification.tracking import track
from tlqg_pyomo.logs.reading import read_logs
from tlqg_pyomo.report.logs import files, tables
from tlqg_pyomo.scenario.load import open_entries, open_for_filtering
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.types import Scenario

Repeated = Sequence[str] | None  # the values of an option that may be given several times


def _scenario(source: str, changes: Changes) -> Scenario:
    scenario = open_for_filtering(open_entries(source, read_changes(changes)))
    if not any(scenario.source.given(key) for key in ("solver", "formulation", "disable")):
        return scenario
    from tlqg_pyomo.planning.loading import with_choices  # imports the planner, which is slow

    return with_choices(scenario)


def _names(given: Repeated) -> list[str]:
    return listed(",".join(given or ()))


def _topics(given: Repeated) -> dict[str, str]:
    topics = {}
    for text in given or ():
        name, _, topic = (part.strip() for part in text.partition("="))
        if not (name and topic):
            raise ScenarioError(f"--topic {text}: expected NAME=TOPIC, as in controls=/cmd_vel")
        if name in topics:
            raise ScenarioError(f"--topic gives {name} twice; give it once")
        topics[name] = topic
    return topics


def _conclude(summary: Mapping[str, Json], told: Sequence[str], paths: Sequence[Path]) -> None:
    """Print the warnings that reading the logs has not `told` already, and then the verdict."""
    say(*(f"Warning: {warning}" for warning in summary["warnings"] if warning not in told))
    say(*summary["verdict"])
    wrote(paths)


def replay(
    source: str,
    changes: Changes,
    out: Path | None,
    plots: bool,
    log: Path,
    topics: Repeated,
    ignore: Repeated,
) -> None:
    scenario, folder = _scenario(source, changes), folder_for(source, out)
    files.paths_in(folder, files.REPLAY_FILES, scenario, [log])
    with progress("replaying, step") as report:
        (read,) = read_logs([log], scenario, _topics(topics), _names(ignore))
        result = Replay(track(scenario, read, report))
    paths = files.save_replay(result, folder, plots)
    say(*result.summary["notes"])
    if result.summary["readings"]:
        table(*tables.innovations(result.summary))
    _conclude(result.summary, read.cautions, paths)


def fit(
    source: str,
    changes: Changes,
    out: Path | None,
    plots: bool,
    logs: Sequence[Path],
    parameters: Repeated,
    starts: Repeated,
    topics: Repeated,
    ignore: Repeated,
) -> None:
    scenario, folder = _scenario(source, changes), folder_for(source, out)
    files.paths_in(folder, files.FIT_FILES, scenario, logs)
    lists = (f"[{text.strip().strip('[]')}]" for text in starts or ())
    result = fitting.fit(
        scenario,
        list(logs),
        _names(parameters),
        topics=_topics(topics),
        ignore=_names(ignore),
        starts=[document.parse(text, "--start", numbered=False).plain() for text in lists],
        progress=partial(say, aside=True),
    )
    paths = files.save_fit(result, folder, plots)
    say(*result.summary["notes"])
    table(*tables.parameters(result.summary))
    _conclude(result.summary, [c for one in result.before for c in one.log.cautions], paths)
    if scenario.lacks:
        say(f"To plan with it, add {', '.join(scenario.lacks)} to {paths[0]}.")
