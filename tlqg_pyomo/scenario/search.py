"""The constants of the search for a plan, in one place."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """How hard the planner looks for a plan. Every scenario carries these as `scenario.search`."""

    rounds: int = 12
    """The most times that the requirements are refitted and solved again, from one first guess."""
