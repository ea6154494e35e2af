"""The planner, which owns a scenario, its model and the solver that has that model compiled."""

import gc
import itertools
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tlqg_pyomo import deadline
from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.execution.plan import Edits, Plan
from tlqg_pyomo.execution.request import Request
from tlqg_pyomo.model.external import connected
from tlqg_pyomo.model.parameters import (
    check_parameters,
    scale_parameters,
    set_parameters,
    take_parameters,
)
from tlqg_pyomo.model.part import approximate_about, make_margins_variable
from tlqg_pyomo.model.problem import Problem, load, pin, restart
from tlqg_pyomo.model.slacks import bound_slacks
from tlqg_pyomo.planning.build import build, can_take, take_numbers
from tlqg_pyomo.planning.edits.applying import apply
from tlqg_pyomo.planning.edits.statements import AsBuilt
from tlqg_pyomo.planning.edits.task import check_start, restated, take_start
from tlqg_pyomo.planning.guesses.designs import first_design
from tlqg_pyomo.planning.guesses.earlier import from_plan, stretched
from tlqg_pyomo.planning.guesses.first import first_guesses
from tlqg_pyomo.planning.replanning.search import OverBudget, search_again
from tlqg_pyomo.planning.replanning.window import prepare_for_windows
from tlqg_pyomo.planning.search.choice import check_fits, formulation_for
from tlqg_pyomo.planning.search.horizons import Unmet, with_more_steps
from tlqg_pyomo.planning.search.multistart import Multistart, Progress
from tlqg_pyomo.planning.search.starts import Starts
from tlqg_pyomo.planning.verification.given import plan_as_it_stands
from tlqg_pyomo.planning.verification.warnings import warn_about
from tlqg_pyomo.scenario.changes import with_substeps
from tlqg_pyomo.scenario.load import checked
from tlqg_pyomo.scenario.sections.substeps import TooFewSubsteps
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Choice, Runner
from tlqg_pyomo.solvers.supported import check_supported
from tlqg_pyomo.solvers.table import SOLVERS
from tlqg_pyomo.system.rollout import Trajectory, along

_LOCK = threading.RLock()  # neither CasADi's symbols nor MUMPS may be used by two threads at once


@contextmanager
def exclusively() -> Iterator[None]:
    """One planner at a time, and no garbage collection, which would rescan the growing model."""
    with _LOCK:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def _no_progress(done: int, total: int) -> None:
    pass


def search(
    scenario: Scenario,
    runner: Runner,
    progress: Progress = _no_progress,
    earlier: Plan | None = None,
    kept: Problem | None = None,
    parametric: bool = False,
) -> tuple[Plan, Problem]:
    """The cheapest verified plan at the scenario's horizon, and the model that it was found on.

    That is the model `kept`, if only its numbers have to change. The search then starts from the
    multipliers of the `earlier` plan too.
    """
    with exclusively():
        formulation, warm = formulation_for(scenario, runner), None
        check_fits(scenario, formulation, runner)
        scenario, guess, others = (
            from_plan(scenario, earlier) if earlier else first_design(scenario)
        )
        if kept and kept.scenario.horizon == scenario.horizon and can_take(kept, scenario):
            take_numbers(problem := kept, scenario)
            load(problem, guess)
            pin(problem, guess, 0)
            warm = earlier.multipliers if earlier else None
        else:
            problem = build(scenario, formulation, guess, parametric or bool(scenario.design))
        guesses, multistart = itertools.chain([guess], others), Multistart(problem, runner, guess)
        try:
            found = multistart.run(Starts(multistart, guesses, bool(earlier), warm), progress)
        except TooFewSubsteps as error:
            if not scenario.chose_substeps:
                raise
            finer = with_substeps(scenario, error.enough)
            return search(finer, runner, progress, earlier, parametric=parametric)
        warn_about(found)
        return found, problem


class Planner:
    """Makes a scenario's plan, and then any number of replans, on one model.

    The model is built when it is first needed, and compiled by its first solve. From then on only
    its numbers change. A replan depends on its request alone, and never on the replans before it.
    """

    def __init__(
        self, scenario: Scenario, runner: Runner | None, earlier: Plan | None = None
    ) -> None:
        """A planner that is only to replan is given the `earlier` plan, whose edits it keeps."""
        self.scenario, self._runner = scenario, runner
        self.edits: Edits | None = earlier.edits if earlier else None
        self.live_margins = bool(earlier and earlier.live_margins)
        self._earlier_path = earlier.path if earlier else None
        self._problem: Problem | None = None
        self._numbers = scenario  # the scenario at the model's horizon, which may be a longer one
        self._as_built: AsBuilt | None = None  # of a model that the user may edit
        self._stated_controls = np.empty(0)  # at which that was handed over

    def __getstate__(self) -> dict[str, object]:
        """A clone of the user's model has a copy of its planner, but not of the solver."""
        return vars(self) | {"_runner": None}

    @property
    def runner(self) -> Runner:
        self._runner = self._runner or Runner.of(self.scenario)
        return self._runner

    def build(self, scenario: Scenario, formulation: str, guess: Trajectory) -> Problem:
        """Build the model for replans. A planner with another objective overrides this."""
        return build(scenario, formulation, guess)

    def plan(self, progress: Progress = _no_progress, guess: Plan | None = None) -> Plan:
        """The cheapest verified plan from the scenario's first guesses. Raises PlanningError.

        An earlier plan that is given as the `guess` comes first, and is all that is tried if it
        leads to a plan. With `horizon: auto`, the plan's own scenario may be a longer one.
        """

        def plan_for(longer: Scenario) -> Plan:
            return type(self)(longer, self.runner.twin()).search(progress)

        with deadline.within(self.runner.seconds):
            try:
                return self.search(progress, guess)
            except Unmet as failure:
                if not self.scenario.chose_horizon:
                    raise
                return with_more_steps(self.scenario, failure, plan_for)

    def search(self, progress: Progress, earlier: Plan | None = None) -> Plan:
        """As `plan`, at the scenario's horizon alone."""
        found, problem = search(self.scenario, self.runner, progress, earlier)
        # Replans hold the design and the substeps that were chosen, and so need another model.
        if problem.parametric or found.scenario.robot.substeps != self.scenario.robot.substeps:
            return replace(found, planner=Planner(found.scenario, self.runner.twin(), found))
        self._problem = problem
        self.live_margins, self._earlier_path = found.live_margins, found.path
        return replace(found, planner=self)

    def state(self, formulation: str) -> Problem:
        """The model at its first guess, for the user to inspect, edit and `solve`."""
        check_fits(self.scenario, formulation, None)
        with exclusively():
            scenario, guess, _ = first_design(self.scenario)
            self._problem = problem = build(scenario, formulation, guess, parametric=True)
            make_margins_variable(problem, guess)
            approximate_about(problem, guess)
            connected(problem.model)
            self._stated_controls = problem.u.read()
            self._as_built, problem.edited = AsBuilt(problem), True
            problem.model.private_data()["planner"] = self  # Pyomo's place for a library's data
            return problem

    def solve(self, solver: Choice) -> Plan:
        """The plan of the stated model as the user has left it. The model ends at that plan."""
        runner = Runner.of(self.scenario, solver)
        problem = self._as_left()
        if runner.solver == "ipopt" and self._runner and self._runner.solver == "ipopt":
            runner = self._runner  # which still has all that the user has not changed compiled
        self._runner, scenario = runner, problem.scenario
        with exclusively(), deadline.within(runner.seconds):
            guess = along(scenario.system, problem.x.read(), problem.u.read(), scenario.covariance)
            others = first_guesses(scenario)
            if not guess.finite:
                load(problem, guess := next(others))
            restart(problem, guess)  # in case P[0] has been changed
            multistart = Multistart(problem, runner, guess)
            guesses = itertools.chain([guess], itertools.islice(others, 1, None))
            moved = not np.array_equal(guess.controls, self._stated_controls)
            try:
                found = multistart.run(Starts(multistart, guesses, users_own=moved), _no_progress)
            except PlanningError:
                set_parameters(problem, scenario)
                raise
            multistart.leave_model_at(found)
            return self._with_edits(found, multistart.best.on_bounds, runner.twin())

    def verify(self) -> Plan:
        """The plan of the stated model's controls as they stand. Raises PlanningError."""
        problem = self._as_left()
        with exclusively():
            return self._with_edits(plan_as_it_stands(problem), {}, None)

    def _as_left(self) -> Problem:
        """The stated model, with the start, goal and parameters that the user has given it."""
        assert self._problem
        problem = self._problem
        check_supported(problem.model)
        check_start(problem)
        check_parameters(problem)
        scale_parameters(problem)
        take_parameters(problem)
        problem.scenario = restated(problem)
        return problem

    def _with_edits(
        self, found: Plan, on_bounds: Mapping[int, float], runner: Runner | None
    ) -> Plan:
        """A plan of the stated model, with the user's edits and the slacks of their bounds."""
        assert self._problem and self._as_built
        problem = self._problem
        take_start(problem, found.states[0])
        scenario, edits = self._as_built.edits_in(problem)
        bounded = self._as_built.newly_bounded(problem)
        slacks = (*found.slacks, *bound_slacks(problem, bounded, on_bounds))
        found = replace(found, scenario=scenario, slacks=slacks, edits=edits, multipliers=None)
        warn_about(found)
        # The user may go on editing this model, so the plan's replans get one of their own.
        return replace(found, planner=Planner(scenario, runner, found))

    def for_scenario(self, scenario: Scenario, plan: Plan) -> "Planner":
        """A planner for a changed scenario. It shares this one's model if only numbers differ."""
        ours = self.scenario
        same_solver = (scenario.solver, scenario.solver_options) == (
            ours.solver,
            ours.solver_options,
        )
        changed = type(self)(scenario, self.runner.twin() if same_solver else None, plan)
        if same_solver and self._problem and not self.edits and can_take(self._problem, scenario):
            changed._problem, changed._runner = self._problem, self._runner  # noqa: SLF001
            changed._numbers = scenario.lasting(self._problem.scenario.horizon)  # noqa: SLF001
        return changed

    def prepare(self) -> None:
        """Build and compile the model for replans now, so that the first one need not."""
        if not (self.edits and self.edits.lost):
            with exclusively():
                self._ready()

    def __call__(self, request: Request) -> Plan:
        """A plan of `request.steps` steps from the request's belief. Raises PlanningError."""
        if self.edits and self.edits.lost:
            raise PlanningError(self.edits.lost)
        with exclusively(), deadline.within(self.runner.seconds):
            problem = self._ready()
            try:
                found = search_again(problem, self.runner, self.scenario, request, self.edits)
            except OverBudget:
                if self.live_margins:
                    raise
                with_live_margins = replace(request.plan, live_margins=True, edits=self.edits)
                return type(self)(self.scenario, self.runner.twin(), with_live_margins)(request)
            return replace(found, edits=self.edits, live_margins=self.live_margins, planner=self)

    def _ready(self) -> Problem:
        """The model, compiled for replans and holding this planner's numbers."""
        assert self._earlier_path
        if self._problem is None:
            K = max(self.scenario.horizon, self.edits.horizon if self.edits else 0)
            self._numbers = self.scenario.lasting(K)
            path = stretched(self._numbers, self._earlier_path)
            formulation = formulation_for(self.scenario, self.runner, self.edits)
            problem = self.build(self._numbers, formulation, path)
            make_margins_variable(problem, path)
            if self.live_margins:
                make_margins_variable(problem, path, slow_ones=True)
            apply(problem, self.edits)
            self._problem = problem
        if self._problem.scenario is not self._numbers:
            take_numbers(self._problem, self._numbers)
        if not self._problem.takes_windows:
            make_margins_variable(self._problem, stretched(self._numbers, self._earlier_path))
        prepare_for_windows(self._problem, self.runner)
        return self._problem


def planner_for(scenario: Scenario, plan: Plan) -> Planner:
    """What replans `plan` in `scenario`: the planner that made it, as far as that can be used."""
    if isinstance(planner := plan.planner, Planner):
        return planner if planner.scenario is scenario else planner.for_scenario(scenario, plan)
    # The plan comes from a file or from another process. Edits may need the solver that took them.
    solved_here = plan.edits and plan.attempts and plan.solver in SOLVERS
    return Planner(scenario, Runner.of(scenario, plan.solver) if solved_here else None, plan)


def plan(scenario: Scenario, solver: Choice = None, *, guess: Plan | None = None) -> Plan:
    """The verified plan for a scenario. `solver` is a solver's name or a Pyomo solver object.

    `guess` is an earlier plan for the same robot, from which the search starts. Raises
    PlanningError if no valid plan is found, and ScenarioError if the solver is not usable.
    """
    return Planner(scenario, Runner.of(checked(scenario), solver)).plan(guess=guess)


def build_model(scenario: Scenario) -> pyo.ConcreteModel:
    """The scenario's planning problem as a Pyomo model, with its variables at the first guess."""
    return Planner(checked(scenario), None).state(scenario.formulation or "simultaneous").model


def solve(model: pyo.ConcreteModel, solver: Choice = None) -> Plan:
    """The verified plan for a model from `build_model`, with whatever has been changed in it.

    The model is left at the solution. The plan keeps the edits as they are now, for its replans.
    """
    return _planner_of(model, "solve").solve(solver)


def verify(model: pyo.ConcreteModel) -> Plan:
    """The verified plan for the controls that a model from `build_model` holds, with no solve.

    It is for a solution from a plain Pyomo solve. Raises PlanningError, naming what they break.
    """
    return _planner_of(model, "verify").verify()


def _planner_of(model: pyo.ConcreteModel, caller: str) -> Planner:
    if not (isinstance(model, pyo.ConcreteModel) and "planner" in model.private_data()):
        raise ScenarioError(f"{caller}: expected a model from build_model")
    return model.private_data()["planner"]
