"""`tlqg replay` and `tlqg fit`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from tlqg_pyomo.cli.options import Job, Source, listed, option
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table
from tlqg_pyomo.errors import ScenarioError

if TYPE_CHECKING:
    from tlqg_pyomo.identification.fit import Fit
    from tlqg_pyomo.identification.replay import Replay
    from tlqg_pyomo.report.page import Section
    from tlqg_pyomo.scenario.types import Scenario

_LOG = "A CSV file, a ROS 2 bag, or a folder of exported topics."
_TOPIC = "A column's topic, file or heading, as in steer=/cmd:angular.z. Repeatable."
_IGNORE = "Columns to leave out, such as battery or 'true_*'. Repeatable."
_START = "The state at which a log begins. One for each."
Log = Annotated[Path, Argument(metavar="LOG", help=_LOG)]
Topics = Annotated[list[str] | None, option("NAME=SOURCE", _TOPIC, "--topic", "--column")]
Ignore = Annotated[list[str] | None, option("A,B", _IGNORE)]


def _scenario(job: Job, source: str) -> "Scenario":
    from tlqg_pyomo.scenario.load import open_entries, open_for_filtering

    scenario = open_for_filtering(open_entries(source, job.changes()))
    if not any(scenario.source.given(key) for key in ("solver", "formulation", "disable")):
        return scenario
    from tlqg_pyomo.planning.loading import with_choices  # imports the planner, which is slow

    return with_choices(scenario)


def _names(given: list[str] | None) -> list[str]:
    return listed(",".join(given or ()))


def _topics(given: list[str] | None) -> dict[str, str]:
    topics = {}
    for text in given or ():
        name, _, topic = (part.strip() for part in text.partition("="))
        if not (name and topic) or name in topics:
            raise ScenarioError(f"--topic {text}: give each NAME=SOURCE once, as in truth=/mocap")
        topics[name] = topic
    return topics


def _conclude(result: "Replay | Fit", figures: "Section") -> None:
    """Print the result, without the warnings that were printed when the logs were read."""
    told = [caution for track in result.tracks for caution in track.log.cautions]
    say(*result.summary["notes"])
    table(figures.header, figures.rows)
    say(*(f"Warning: {one}" for one in result.summary["warnings"] if one not in told))
    say(*result.verdict)


def replay(
    job: Job, source: Source, log: Log, topics: Topics = None, ignore: Ignore = None
) -> None:
    """Run the filter over a recorded log, and say which figure looks wrong."""
    from tlqg_pyomo.identification.replay import Replay
    from tlqg_pyomo.identification.tracking import Track
    from tlqg_pyomo.logs.reading import read_logs
    from tlqg_pyomo.report.logs import files, tables

    scenario = _scenario(job, source)
    with job.results(source, *files.REPLAY_FILES) as folder:
        files.paths_in(folder, files.REPLAY_FILES, scenario, [log])
        with progress("replaying, step") as report:
            (read,) = read_logs([log], scenario, _topics(topics), _names(ignore))
            result = Replay(Track(read.scenario, read, report))
        files.save_replay(result, folder, not job.no_plots)
        _conclude(result, tables.innovations(result.summary))


def fit(
    job: Job,
    source: Source,
    logs: Annotated[list[Path], Argument(metavar="LOG...", help=f"{_LOG} One or more.")],
    parameters: Annotated[list[str], option("A,B", "Their names, in formulas or bundled models.")],
    starts: Annotated[list[str] | None, option("X,Y,...", _START, "--start")] = None,
    topics: Topics = None,
    ignore: Ignore = None,
) -> None:
    """Fit parameters, such as noises, to recorded logs."""
    from tlqg_pyomo.identification.fit import fit as fitted
    from tlqg_pyomo.report.logs import files, tables
    from tlqg_pyomo.scenario.syntax import document

    scenario = _scenario(job, source)
    with job.results(source, *files.FIT_FILES) as folder:
        files.paths_in(folder, files.FIT_FILES, scenario, logs)
        lists = (f"[{text.strip().strip('[]')}]" for text in starts or ())
        states = [document.parse(text, "--start", numbered=False).plain() for text in lists]
        run = partial(fitted, topics=_topics(topics), ignore=_names(ignore), starts=states)
        result = run(scenario, logs, _names(parameters), progress=partial(say, aside=True))
        paths = files.save_fit(result, folder, not job.no_plots)
        _conclude(result, tables.parameters(result.summary))
    if scenario.lacks:
        say(f"To plan with it, add {', '.join(scenario.lacks)} to {paths[0]}.")
