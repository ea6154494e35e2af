"""The constants of the search for a plan, in one place."""

from dataclasses import dataclass

from tlqg_pyomo.scenario.guess_settings import GuessSettings


@dataclass(frozen=True)
class SearchSettings:
    """How hard the planner looks for a plan. Every scenario carries these as `scenario.search`."""

    guesses: GuessSettings = GuessSettings()
    """How first guesses are made."""

    rounds: int = 12
    """The most times that the requirements are refitted and solved again, from one first guess."""
