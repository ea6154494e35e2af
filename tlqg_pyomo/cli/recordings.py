"""The arguments of `tlqg replay` and `tlqg fit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from tlqg_pyomo.cli.options import Job, Source, option

_LOG = "A CSV file or a ROS 2 bag."
_TOPIC = "Where a bag has controls, scan, truth or one column, as in steer=/cmd:angular.z."
_IGNORE = "Columns to leave out, such as battery or 'true_*'. Repeatable."
_START = "The state at which a log begins. One for each."
Topics = Annotated[list[str] | None, option("NAME=TOPIC", f"{_TOPIC} Repeatable.", "--topic")]
Ignore = Annotated[list[str] | None, option("A,B", _IGNORE)]


def replay(
    job: Job,
    source: Source,
    log: Annotated[Path, Argument(metavar="LOG", help=_LOG)],
    topics: Topics = None,
    ignore: Ignore = None,
) -> None:
    """Run the filter over a recorded log, and say which figure looks wrong."""
    from tlqg_pyomo.cli import logs

    changes = job.sets, job.solver, job.formulation
    logs.replay(source, changes, job.out, not job.no_plots, log, topics, ignore)


def fit(
    job: Job,
    source: Source,
    given: Annotated[list[Path], Argument(metavar="LOG...", help=f"{_LOG} One or more.")],
    parameters: Annotated[list[str], option("A,B", "Their names, in formulas or bundled models.")],
    starts: Annotated[list[str] | None, option("X,Y,...", _START, "--start")] = None,
    topics: Topics = None,
    ignore: Ignore = None,
) -> None:
    """Fit parameters, such as noises, to recorded logs."""
    from tlqg_pyomo.cli import logs

    changes = job.sets, job.solver, job.formulation
    logs.fit(source, changes, job.out, not job.no_plots, given, parameters, starts, topics, ignore)
