"""Starts from other values of the free parameters."""

from collections.abc import Iterator

from tlqg_pyomo.model.parameters import free_parameters
from tlqg_pyomo.planning.guesses.designs import other_designs
from tlqg_pyomo.planning.search.multistart import Multistart
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def further_starts(search: Multistart) -> Iterator[tuple[Scenario, Trajectory]]:
    """Values spread over each range, unless one start was asked for and has given a plan."""
    if (search.informed or search.scenario.starts == 1) and search.best.best:
        return
    bounds = {name: member.bounds for name, member in free_parameters(search.problem).items()}
    ranges = {name: ends for name, ends in bounds.items() if None not in ends and ends[0] < ends[1]}
    if ranges:
        yield from other_designs(search.scenario, ranges)
