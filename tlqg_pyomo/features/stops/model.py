"""The stops in the model."""

from collections.abc import Iterator

from tlqg_pyomo.features.goal.place import shape_of
from tlqg_pyomo.features.stops.probability import StopProbability
from tlqg_pyomo.features.stops.rows import PassesStop
from tlqg_pyomo.model.part import Part
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def build(problem: Problem, guess: Trajectory) -> Iterator[Part]:
    for stop in problem.scenario.declared_via:
        yield (passing := PassesStop(problem, stop, guess))
        if stop.probability:
            passing.follower = StopProbability(passing)
            yield passing.follower


def prepare_for_replans(problem: Problem) -> None:
    """A replan of another length moves all the stops, and must compile nothing."""
    for part in problem.parts:
        if isinstance(part, PassesStop):
            part.offer(range(len(problem.model.all_steps)))


def shape(scenario: Scenario) -> object:
    return [shape_of(stop) for stop in scenario.declared_via]
