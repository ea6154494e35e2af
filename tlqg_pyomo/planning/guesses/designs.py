"""First guesses for a design: other values of the designed parameters, each with a path."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.scenario.changes import with_parameters
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

Ranges = Mapping[str, tuple[float, float]]
_CANDIDATES = 256
_INSET = 0.15  # of a range: a guess keeps off its ends, where a solver is slow to start


def other_designs(scenario: Scenario, ranges: Ranges) -> Iterator[tuple[Scenario, Trajectory]]:
    """Scenarios with other values within the `ranges`, each with its first guess.

    Each is as far as can be from the scenario's own values and from those before it. Values at
    which the scenario can't be read, or plainly has no plan, are left out.
    """
    settings, (low, high) = scenario.search, np.reshape([*ranges.values()], (-1, 2)).T
    given = np.array([scenario.parameters[name] for name in ranges])
    points = np.random.default_rng(0).uniform(_INSET, 1 - _INSET, (_CANDIDATES, len(ranges)))
    apart = np.linalg.norm(points - (given - low) / (high - low), axis=1)
    for _ in range(min(settings.design_starts * len(ranges), settings.most_design_starts)):
        point = points[apart.argmax()]
        apart = np.minimum(apart, np.linalg.norm(points - point, axis=1))
        with suppress(PlanningError, ScenarioError):
            other = with_parameters(scenario, dict(zip(ranges, low + point * (high - low))))
            yield other, next(first_guesses(other))


def first_design(scenario: Scenario) -> tuple[Scenario, Trajectory, Iterator[Trajectory]]:
    """The scenario to begin with, its first guess, and the guesses after that.

    It has the given values of the design, brought within their ranges. If those plainly give no
    plan, as a `dt` that is too short for the way does not, it has the first others that may.
    """
    ranges = scenario.design
    within = {name: np.clip(scenario.parameters[name], *ends) for name, ends in ranges.items()}
    guesses = first_guesses(scenario := with_parameters(scenario, within))
    try:
        return scenario, next(guesses), guesses
    except PlanningError:
        for other, _ in other_designs(scenario, ranges):
            return other, next(guesses := first_guesses(other)), guesses
        raise
