"""Plans for a series of like scenarios, as in a sweep: each starts from the one before."""

import itertools
from contextlib import suppress
from dataclasses import replace

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.model.problem import Problem, load, pin
from tlqg_pyomo.planning.build import build, can_take, take_numbers
from tlqg_pyomo.planning.cautions import warn_about
from tlqg_pyomo.planning.choice import check_fits, formulation_for
from tlqg_pyomo.planning.guesses.designs import first_design
from tlqg_pyomo.planning.guesses.earlier import from_plan
from tlqg_pyomo.planning.multistart import Multistart
from tlqg_pyomo.planning.planner import Planner, exclusively
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner


class Series:
    """Keeps one parametric model compiled, for as long as the scenarios differ only in numbers."""

    def __init__(self) -> None:
        self._last: Plan | None = None
        self._problem: Problem | None = None
        self._runner: Runner | None = None

    def plan(self, scenario: Scenario) -> Plan:
        """The verified plan for the next scenario. Raises PlanningError if it has none."""
        runner = self._runner
        if not runner or (runner.solver, runner.options) != (
            scenario.solver,
            scenario.solver_options,
        ):
            self._runner, self._problem = (runner := Runner.of(scenario)), None
        try:
            with exclusively(), deadline.within(runner.seconds):
                found = self._search(scenario, runner)
        except PlanningError:
            if not scenario.chose_horizon:
                raise
            found = Planner(scenario, runner.twin()).plan()  # which may lengthen it
        self._last = found
        return found

    def _search(self, scenario: Scenario, runner: Runner) -> Plan:
        formulation, problem, start = formulation_for(scenario, runner), self._problem, None
        check_fits(scenario, formulation, runner)
        with suppress(ScenarioError):  # the robot may have other states
            start = self._last and from_plan(scenario, self._last)
        scenario, guess, others = start or first_design(scenario)
        fits = (
            problem and problem.scenario.horizon == scenario.horizon and can_take(problem, scenario)
        )
        if problem and fits:
            take_numbers(problem, scenario)
            load(problem, guess)
            pin(problem, guess, 0)
        else:
            problem = self._problem = build(scenario, formulation, guess, parametric=True)
        warm = self._last.multipliers if self._last and start and fits else None
        search = Multistart(problem, runner, lambda done, total: None, edited=False)
        found = search.run(itertools.chain([guess], others), bool(start), warm)
        warn_about(found)
        return replace(found, planner=Planner(found.scenario, runner.twin(), found))
