"""Warnings about a plan that is valid, but may rest on a slip in its scenario."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

from tlqg_pyomo.errors import counted
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.syntax.entry import Entry
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.integration import MOST_SUBSTEPS, inaccuracy
from tlqg_pyomo.system.system import System

# For each scenario that was loaded, the places in it that have been warned about.
_WARNED: WeakKeyDictionary[System, set[str]] = WeakKeyDictionary()


def warn_about(plan: Plan) -> None:
    """Log the warnings about a plan, each once however often its scenario is planned."""
    for check in (*plan.scenario.hooks("warnings", "warnings"), _inaccurate_integration):
        for entry, message in check(plan):
            warn_once(plan.scenario, entry.path, entry.located(message))


def warn_once(scenario: Scenario, place: str, message: str) -> None:
    """Log a warning, unless there has been one about this place since the scenario was loaded."""
    if place not in (warned := _WARNED.setdefault(scenario.system, set())):
        warned.add(place)
        warn(message)


def _inaccurate_integration(plan: Plan) -> Iterator[tuple[Entry, str]]:
    """A warning if the integration of `rates` is stable, but its error rivals the noise."""
    scenario = plan.scenario
    if found := inaccuracy(scenario.system, plan.path):
        remedy = f"set robot.substeps to {found.substeps}"
        if found.substeps > MOST_SUBSTEPS:
            remedy = f"even {MOST_SUBSTEPS} substeps are too few, so shorten dt"
        message = (
            f"with {counted(scenario.robot.substeps, 'substep')}, the integration of `rates` puts "
            f"{scenario.robot.states[found.state]} off by {found.error:.3g} on step {found.step}, "
            f"which is {found.sigmas:.3g} standard deviations of the belief; {remedy}"
        )
        yield scenario.source["robot"], message
