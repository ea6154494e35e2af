"""Warnings about a plan that is valid, but may rest on a slip in its scenario."""

from weakref import WeakKeyDictionary

from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.scenario.load import warn
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.system import System

# For each scenario that was loaded, the places in it that have been warned about.
_WARNED: WeakKeyDictionary[System, set[str]] = WeakKeyDictionary()


def warn_about(plan: Plan) -> None:
    """Log the warnings about a plan, each once however often its scenario is planned."""
    for check in plan.scenario.hooks("warnings", "warnings"):
        for entry, message in check(plan):
            warn_once(plan.scenario, entry.path, entry.located(message))


def warn_once(scenario: Scenario, place: str, message: str) -> None:
    """Log a warning, unless there has been one about this place since the scenario was loaded."""
    if place not in (warned := _WARNED.setdefault(scenario.system, set())):
        warned.add(place)
        warn(message)
