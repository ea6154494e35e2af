"""What a rival takes, and the conditions that it plans under, which are T-LQG's."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo.controller.replanning import final_approach
from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.evaluation.planners import Belief
from tlqg_pyomo.execution.beliefs import best_goal_probability
from tlqg_pyomo.execution.requirement import requirements_of
from tlqg_pyomo.features.goal import check as goal
from tlqg_pyomo.features.limits import check as limits
from tlqg_pyomo.features.obstacles import check as obstacles
from tlqg_pyomo.features.rules import check as rules
from tlqg_pyomo.model.formulation import MOST_ALGEBRAIC
from tlqg_pyomo.planning.guesses.first import curious_guess, first_guesses
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.algebra import one_thread
from tlqg_pyomo.system.rollout import Trajectory

_TAKEN = (goal, limits, obstacles, rules)  # the features that the rivals' methods provide for
_STARTS = 3


def check_requirements(scenario: Scenario) -> None:
    """Raises PlanningError for the requirements of any other feature, which it would ignore."""
    taken = {one.name for feature in _TAKEN for one in feature.requirements(scenario)}
    if others := [one.name for one in requirements_of(scenario) if one.name not in taken]:
        raise PlanningError(
            f"it does not apply with {', '.join(others)}: its method plans for one goal, within "
            "limits, constraints and obstacles. To compare it, add the rest to `disable`"
        )


class Rival(ABC):
    """A planner that differentiates the sensors, and whose belief has every state."""

    def __init__(self, scenario: Scenario) -> None:
        check_requirements(scenario)
        for why in self.objections(scenario):
            raise PlanningError(why)
        self.scenario = scenario
        with planning(scenario):
            self.first = self.plan(scenario)
        self.controls = self.first.controls

    def objections(self, scenario: Scenario) -> Iterator[str]:
        """Each reason for which its method does not apply."""
        for i, sensor in enumerate(scenario.system.sensors):
            if sensor.needs_surrogate or sensor.scanner:
                yield f"it does not apply with sensors[{i}], which has no formula to differentiate"
        if (n := len(scenario.mean)) > MOST_ALGEBRAIC:
            yield f"it does not apply to {n} states; it takes {MOST_ALGEBRAIC} at most"

    @abstractmethod
    def plan(self, scenario: Scenario) -> Any:
        """The first plan, in the method's own form, which has `controls`."""


@contextmanager
def planning(scenario: Scenario) -> Iterator[None]:
    """One planner at a time, on one thread, and within the scenario's time limit."""
    seconds, entries = Runner.of(scenario).seconds, len(scenario.mean) ** 2
    with exclusively(), deadline.within(seconds), one_thread(entries), np.errstate(all="ignore"):
        yield


def starts_of(scenario: Scenario) -> int:
    """How many of T-LQG's first guesses to optimise."""
    return scenario.starts or (1 if len(scenario.waypoints) else _STARTS)


def guesses_of(scenario: Scenario) -> Iterator[Trajectory]:
    """Without end. Where only a probability asks for information, the second goes to get some."""
    plain = first_guesses(scenario)
    yield next(plain)
    has_chances = any(one.probability for one in requirements_of(scenario))
    if has_chances and not scenario.uncertainty_weights.any():
        yield curious_guess(scenario)
    yield from plain


def rest_of(scenario: Scenario, belief: Belief, steps: int = 0) -> Scenario:
    """What is left of a run from this belief, with so many `steps` of its plan to go.

    A plan that has ended gets a few more, if the belief is sharp enough to end the run at the
    goal's centre, and else all K.
    """
    if not steps:
        best = best_goal_probability(scenario.goal, belief.mean, belief.covariance)
        sharp = best > scenario.execution.goal_probability
        left = np.clip(scenario.execution.max_steps - belief.step, 1, scenario.horizon)
        steps = min(final_approach(scenario), int(left)) if sharp else int(left)
    return scenario.resumed(belief.step, steps, belief.mean, belief.covariance, belief.control)
