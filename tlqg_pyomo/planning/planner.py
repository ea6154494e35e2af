"""Planning: optimise from one or more first guesses, and keep the cheapest verified answer."""

import gc
import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from tlqg_pyomo.errors import ScenarioError
from tlqg_pyomo.planning import edits
from tlqg_pyomo.planning.descent import avoidance
from tlqg_pyomo.planning.guesses import first_guesses
from tlqg_pyomo.planning.model import Setting, build, load, read, restart
from tlqg_pyomo.planning.plan import Plan
from tlqg_pyomo.planning.search import Progress, search
from tlqg_pyomo.scenario.load import checked
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import along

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


def runner_for(scenario: Scenario, solver: Any) -> Runner:
    """The scenario's solver, or another, which takes only the options that all have in common."""
    if solver is None or solver == scenario.solver:
        return Runner(scenario.solver, scenario.solver_options)
    common = ("tolerance", "max_iterations", "time_limit")
    return Runner(solver, {k: v for k, v in scenario.solver_options.items() if k in common})


def build_model(scenario: Scenario) -> pyo.ConcreteModel:
    """The scenario's planning problem as a Pyomo model, with its variables at the first guess."""
    with exclusively():
        guess = next(first_guesses(checked(scenario)))
        model = build(scenario, guess)
        if obstacles := avoidance(model):
            obstacles.place(guess)
        return model


def plan(scenario: Scenario, solver: Any = None) -> Plan:
    """The verified plan for a scenario. `solver` is a solver's name or a Pyomo solver object.

    Raises PlanningError if no valid plan is found, and ScenarioError if the solver is not usable.
    """
    return plan_reporting(scenario, solver, lambda done, total: None)


def plan_reporting(scenario: Scenario, solver: Any, progress: Progress) -> Plan:
    with exclusively():
        runner, guesses = runner_for(checked(scenario), solver), first_guesses(scenario)
        guess = next(guesses)
        model = build(scenario, guess)
        model.setting.runner = runner
        return search(model, guess, guesses, progress)


def solve(model: pyo.ConcreteModel, solver: Any = None) -> Plan:
    """The verified plan for a model from `build_model`, with whatever has been changed in it.

    The model is left at the answer. A Controller replans with a copy of it, as it is now.
    """
    setting = getattr(model, "setting", None)
    if not isinstance(setting, Setting):
        raise ScenarioError("solve: expected a model from build_model")
    with exclusively():
        runner = runner_for(setting.scenario, solver)
        if not (setting.runner and setting.runner.embedded and runner.embedded):
            setting.runner = runner
        setting.scenario = scenario = edits.restated(model)
        guess = along(scenario.system, read(model.x), read(model.u), scenario.covariance)
        guesses = first_guesses(scenario)
        if not guess.finite:
            load(model, guess := next(guesses))
        restart(model, guess)  # in case P[0] has been changed
        found = search(model, guess, itertools.islice(guesses, 1, None), lambda done, total: None)
        changed = edits.changes(model)
        return replace(
            found,
            scenario=replace(scenario, **changed) if changed else scenario,
            _edited=True,
            _changes=changed,
            _model=edits.snapshot(model),
        )
