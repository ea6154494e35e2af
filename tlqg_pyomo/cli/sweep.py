"""`tlqg sweep`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from typer import Exit

from tlqg_pyomo.cli.options import Changes, folder_for, read_changes
from tlqg_pyomo.cli.output import say
from tlqg_pyomo.cli.terminal import progress, table, wrote
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.evaluation.sweep import Sweep
from tlqg_pyomo.files import Json
from tlqg_pyomo.report import sweeps
from tlqg_pyomo.scenario.syntax import document

_EXAMPLE = "as in --over cost.uncertainty=10,100,1000"


def _key_and_values(over: list[str]) -> tuple[str, list[Json]]:
    """The values are read as the items of a YAML list, so brackets and quotes may hold commas."""
    if len(over) != 1:
        raise ScenarioError(f"--over: give it once, {_EXAMPLE}; --set changes other keys")
    key, _, text = (part.strip() for part in over[0].partition("="))
    if not (key and text):
        raise ScenarioError(f"--over {over[0]}: expected KEY=A,B,C, {_EXAMPLE}")
    listed = document.parse(f"[{text}]", f"--over {key}", numbered=False)
    if not (values := [item.plain() for item in listed.items()]):
        listed.fail(f"there are no values; give some, {_EXAMPLE}")
    return key, values


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """A slip in the scenario would otherwise be warned of for every value."""
    logger, seen = logging.getLogger("tlqg_pyomo"), set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in seen
        seen.add(record.getMessage())
        return new

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)


def sweep(
    source: str, changes: Changes, out: Path | None, plots: bool, over: list[str], fresh: bool
) -> None:
    interrupted = False
    with _each_warning_once():
        swept = Sweep(source, read_changes(changes), *_key_and_values(over))
        folder = folder_for(source, out)
        try:
            with progress("planning, values done") as report:
                swept.run(fresh, report)
        except KeyboardInterrupt:
            interrupted = True
    if not swept.planned:  # so earlier results stay
        failures = [point.failure for point in swept.points]
        if interrupted:
            raise Exit(130)
        if bad_input := next((f for f in failures if isinstance(f, ScenarioError)), None):
            raise bad_input
        raise PlanningError("\n".join(["no plan for any value:", *sweeps.failures(swept)]))
    paths = [folder / "sweep.csv", folder / "report.html"]
    sweeps.write_table(paths[0], swept)
    sweeps.write_report(paths[1], swept, plots)
    table(*sweeps.shown_table(swept))
    say(*sweeps.failures(swept), *sweeps.verdict(swept))
    say(*(f"Warning: {warning}" for warning in sweeps.warnings(swept)))
    wrote(paths)
    if interrupted:
        raise Exit(130)
