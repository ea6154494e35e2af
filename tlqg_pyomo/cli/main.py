"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import io
import logging
import sys

import typer

from tlqg_pyomo.cli import driving, studies, workbench
from tlqg_pyomo.errors import PlanningError, ScenarioError

app = typer.Typer(
    help="Plan and drive the path on which a noisy robot will know where it is (T-LQG).",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    driving.plan,
    driving.run,
    studies.simulate,
    studies.compare,
    workbench.inspect,
    workbench.solvers,
    workbench.examples,
    workbench.new,
):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for bad input, 3 for no plan or a missed goal, and 130 after Ctrl-C."""
    logging.basicConfig(format="%(message)s")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="tlqg")
    except (ScenarioError, PlanningError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, ScenarioError) else 3)
