"""Planning: optimise from one or more first guesses, and keep the cheapest verified answer."""

import gc
import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from tlqg_pyomo.errors import PlanningError, ScenarioError
from tlqg_pyomo.planning.descent import Descent, avoidance, descend
from tlqg_pyomo.planning.guesses import default_starts, first_guesses
from tlqg_pyomo.planning.model import Setting, build, load, read
from tlqg_pyomo.planning.plan import Attempt, Plan
from tlqg_pyomo.scenario.rules import REQUIREMENTS
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.system.rollout import Trajectory, along

Progress = Callable[[int, int], None]  # done, out of

_RETRIES = 2  # further guesses when none of the starts gives a plan
_LOCK = threading.RLock()  # neither CasADi's symbols nor MUMPS may be used by two threads at once


@contextmanager
def exclusively() -> Iterator[None]:
    """One planner at a time, and no garbage collection, which would scan the growing model again and again."""
    with _LOCK:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def checked(scenario: Any) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise ScenarioError(
            f"expected a scenario, found {type(scenario).__name__}; call load_scenario first"
        )
    return scenario


def runner_for(scenario: Scenario, solver: Any) -> Runner:
    """The scenario's solver, or another one, which takes only the options that all have in common."""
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
        return _search(model, guess, guesses, progress)


def solve(model: pyo.ConcreteModel, solver: Any = None) -> Plan:
    """The verified plan for a model from `build_model`, with whatever has been changed in it.

    The model is left at the answer. A Controller that is given the plan replans with this model.
    """
    setting = getattr(model, "setting", None)
    if not isinstance(setting, Setting):
        raise ScenarioError("solve: expected a model from build_model")
    with exclusively():
        runner, scenario = runner_for(setting.scenario, solver), setting.scenario
        if not (setting.runner and setting.runner.embedded and runner.embedded):
            setting.runner = runner
        off = [
            n
            for n in (*REQUIREMENTS, *setting.own)
            if not getattr(model.component(setting.own.get(n, n)), "active", True)
        ]
        guess = along(scenario.system, read(model.x), read(model.u), read(model.P, 0, 1)[0])
        guesses = first_guesses(
            replace(scenario, mean=guess.states[0], covariance=guess.covariances[0])
        )
        if not guess.finite:
            load(model, guess := next(guesses))
        found = _search(model, guess, itertools.islice(guesses, 1, None), lambda done, total: None)
        if not scenario.disabled.issuperset(off):
            scenario = replace(scenario, disabled=scenario.disabled.union(off))
        return replace(found, scenario=scenario, _edited=True)


def _search(
    model: pyo.ConcreteModel, guess: Trajectory, others: Iterator[Trajectory], progress: Progress
) -> Plan:
    setting = model.setting
    if off := [name for name in setting.equations if not model.component(name).active]:
        raise PlanningError(
            f"{off[0]}: it is switched off, so no answer could be verified; switch it on"
        )
    starts = default_starts(setting.scenario)
    tried: list[tuple[Trajectory, Descent]] = []
    duals: dict[int, list[Any]] = {}
    for i, start in enumerate(itertools.chain([guess], others)):
        progress(i, max(starts, i + 1))
        if i:
            load(model, start)
        tried.append((start, result := descend(model, start)))
        if result.best and starts > 1:
            duals[id(result)] = list(model.dual.items())
        found = any(descent.best for _, descent in tried)
        if result.hopeless or i + 1 >= starts + (0 if found else _RETRIES):
            break
    if not found:
        _explain(model, tried)

    best = min((d for _, d in tried if d.best), key=lambda d: d.best.objective if d.best else 0)
    assert best.best
    if best is not tried[-1][1] or setting.scenario.world:
        load(model, best.best.path)
    if best is not tried[-1][1]:
        if obstacles := avoidance(model):
            obstacles.place(best.best.path)
        model.dual.clear()
        model.dual.update((row, dual) for row, dual in duals[id(best)] if row.model() is model)
    attempts = [
        Attempt(
            start.states,
            d.best.path.states if d.best else None,
            setting.scenario.cost(d.best.path.covariances, d.best.path.controls)
            if d.best
            else None,
            "" if d.best else d.failure,
            tuple(d.outcomes),
        )
        for start, d in sorted(tried, key=lambda pair: pair[1] is not best)
    ]
    return Plan(
        setting.scenario,
        best.best.path,
        setting.runner.name,
        best.best.slacks,
        tuple(attempts),
        False,
        model,
    )


def _explain(model: pyo.ConcreteModel, tried: list[tuple[Trajectory, Descent]]) -> None:
    """Raise the reason why all guesses failed, unless the search for it turns up a plan after all."""
    from tlqg_pyomo.planning.diagnosis import diagnose

    guess, nearest = min(tried, key=lambda pair: pair[1].risk)
    if tried[-1][1].hopeless and nearest.risk > 1:
        raise PlanningError(f"no plan: {tried[-1][1].failure}")
    local = "This is a local solver's finding, not a proof that no plan exists."
    if nearest.risk <= 1:
        raise PlanningError(f"no plan: {nearest.failure}. {local}")
    load(model, guess)
    if obstacles := avoidance(model):
        obstacles.place(guess)
    diagnosis = diagnose(model)
    if diagnosis and diagnosis.finding:
        raise PlanningError(f"no plan: {diagnosis.finding}. {local}")
    if diagnosis and diagnosis.path.finite:  # it met every requirement, so it is a good guess
        load(model, diagnosis.path)
        tried.append((diagnosis.path, descend(model, diagnosis.path)))
        if tried[-1][1].best:
            return
    raise PlanningError(
        f"no plan from {len(tried)} first guesses: {nearest.failure}. Try other `waypoints`, more "
        "`starts`, or wider solver limits"
    )
