"""Plans for a series of like scenarios, as in a sweep, on one compiled model."""

from dataclasses import replace

from tlqg_pyomo import deadline
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.model.problem import Problem
from tlqg_pyomo.planning.guesses.earlier import same_robot
from tlqg_pyomo.planning.planner import Planner, search
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner


class Series:
    """Keeps one model compiled, for as long as the scenarios differ only in numbers.

    Unless it is `parametric`, a change to a parameter or to `dt` needs a new model.
    """

    def __init__(self, parametric: bool = True) -> None:
        self._parametric = parametric
        self._problem: Problem | None = None
        self._runner: Runner | None = None

    def plan(self, scenario: Scenario, guess: Plan | None = None) -> Plan:
        """The verified plan for a scenario, at its own horizon. Raises PlanningError.

        The search starts from the path and the multipliers of `guess`. Without one, or if that is
        for a robot with other states, it starts from the scenario's own first guesses.
        """
        runner, wanted = self._runner, (scenario.solver, scenario.solver_options)
        if not runner or (runner.solver, runner.options) != wanted:
            self._runner, self._problem = (runner := Runner.of(scenario)), None
        if guess and not same_robot(scenario, guess):
            guess = None
        # A search that fails may leave the model relaxed, so it is kept only after one that works.
        kept, self._problem = self._problem, None
        with deadline.within(runner.seconds):
            found, self._problem = search(
                scenario, runner, earlier=guess, kept=kept, parametric=self._parametric
            )
        return replace(found, planner=Planner(found.scenario, runner.twin(), found))
