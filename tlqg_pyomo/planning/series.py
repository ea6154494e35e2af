"""Plans for a series of like scenarios, as in a sweep, on one compiled model."""

import itertools
from contextlib import suppress
from dataclasses import replace

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.model.problem import Problem, load, pin
from tlqg_pyomo.planning.build import build, can_take, take_numbers
from tlqg_pyomo.planning.guesses.designs import first_design
from tlqg_pyomo.planning.guesses.earlier import from_plan
from tlqg_pyomo.planning.planner import Planner, exclusively
from tlqg_pyomo.planning.search.choice import check_fits, formulation_for
from tlqg_pyomo.planning.search.multistart import Multistart
from tlqg_pyomo.planning.verification.warnings import warn_about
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
        with exclusively(), deadline.within(runner.seconds):
            return self._search(scenario, runner, guess)

    def _search(self, scenario: Scenario, runner: Runner, earlier: Plan | None) -> Plan:
        formulation, start = formulation_for(scenario, runner), None
        check_fits(scenario, formulation, runner)
        with suppress(ScenarioError):
            start = earlier and from_plan(scenario, earlier)
        scenario, guess, others = start or first_design(scenario)
        # A search that fails may leave the model relaxed, so it is kept only after one that works.
        problem, self._problem, warm = self._problem, None, None
        if problem and problem.scenario.horizon == scenario.horizon and can_take(problem, scenario):
            take_numbers(problem, scenario)
            load(problem, guess)
            pin(problem, guess, 0)
            warm = earlier.multipliers if earlier and start else None
        else:
            problem = build(scenario, formulation, guess, self._parametric or bool(scenario.design))
        search = Multistart(problem, runner, lambda done, total: None)
        found = search.run(itertools.chain([guess], others), bool(start), warm)
        self._problem = problem
        warn_about(found)
        return replace(found, planner=Planner(found.scenario, runner.twin(), found))
