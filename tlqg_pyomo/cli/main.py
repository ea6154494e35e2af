"""The `tlqg` program. Each command imports what it needs when it runs, so `--help` is quick."""

import io
import logging
import sys
from collections.abc import Callable

from typer import Typer

from tlqg_pyomo.cli import logs, planning, studies, workbench
from tlqg_pyomo.cli.options import with_shared_options
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.errors import MachineError, PlanningError, ScenarioError

_EXIT_CODES = {MachineError: 1, ScenarioError: 2, PlanningError: 3}  # the first that fits

app = Typer(
    help="Plan and track the path on which a noisy robot will know where it is (T-LQG).",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS: list[Callable[..., None]] = [
    *(planning.plan, planning.run, studies.simulate, studies.compare, studies.sweep),
    *(logs.replay, logs.fit, workbench.inspect, planning.export),
    *(workbench.solvers, workbench.examples, workbench.new),
]
for command in _COMMANDS:
    app.command()(with_shared_options(command))


def main(arguments: list[str] | None = None) -> None:
    """Exits with one of `_EXIT_CODES`, or with 130 after Ctrl-C."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("tlqg_pyomo").setLevel(logging.INFO)  # for the progress of long work
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="tlqg")
    except tuple(_EXIT_CODES) as error:
        say(error, aside=True)
        sys.exit(next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)))
    except OSError as error:  # such as no space for a solver's temporary files
        say(f"the machine failed: {error}; check for a full disk, also under TMPDIR", aside=True)
        sys.exit(_EXIT_CODES[MachineError])
    finally:
        say(aside=True)  # or a warning that nobody read would fail Python's last flush
