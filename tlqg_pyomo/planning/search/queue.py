"""The one search: starts are taken from a queue, and each goes through its rounds of solves.

A plan, a replan and a new task differ only in the starts that they offer. A queue is an iterator,
so a start is made only when its turn comes, and may depend on what those before it have found.
"""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from tlqg_pyomo.execution.plan import Multipliers
from tlqg_pyomo.model.parameters import set_parameters
from tlqg_pyomo.model.problem import Problem, load
from tlqg_pyomo.model.rounds import Stage
from tlqg_pyomo.planning.search.rounds import LocalSolve, solve_locally
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory

_PATIENCE = 250  # the iterations of a solve, if there is a plan to fall back on or a robot waits


class Start(NamedTuple):
    """A candidate for the search."""

    guess: Trajectory
    scenario: Scenario | None = None  # with the values of the parameters that it was made for
    stage: Stage = Stage()
    warm: Multipliers | None = None  # for its first solve to start from
    within: AbstractContextManager[object] = nullcontext()  # adapts the model while it is solved


class Search:
    """The starts that have been tried on one model, which stands `at` a path to begin with."""

    def __init__(self, problem: Problem, runner: Runner, at: Trajectory | None = None) -> None:
        self.problem, self.runner, self._at = problem, runner, at
        self.scenario, self.settings = problem.scenario, problem.scenario.search
        self.tried: list[LocalSolve] = []

    @property
    def best(self) -> LocalSolve:
        return min(self.tried, key=lambda result: result.objective)

    @property
    def incumbent(self) -> float:
        """The objective of the best plan so far; infinite while there is none."""
        return self.best.objective if self.tried else math.inf

    @property
    def found(self) -> bool:
        return any(result.best for result in self.tried)

    def take(self, starts: Iterable[Start]) -> None:
        """Solve each in turn, unless the solver crashes or runs out of time, as it would again."""
        for start in starts:
            if self.solve(start).solver_failed:
                break

    def solve(self, start: Start) -> LocalSolve:
        """Take one start through its rounds. It is dropped if it does not catch up with the best.

        One with wider margins, or for a replan, is finished whatever it costs.
        """
        problem, stage = self.problem, start.stage
        incumbent = math.inf if stage.widening or stage.replanning else self.incumbent
        patience = _PATIENCE if incumbent < math.inf or stage.replanning else None
        if not stage.replanning:
            set_parameters(problem, start.scenario or self.scenario)
        with start.within:
            if self.tried or start.guess is not self._at:
                load(problem, start.guess)
            result = solve_locally(
                problem, self.runner, start.guess, stage, patience, incumbent, start.warm
            )
        self.tried.append(result)
        return result
