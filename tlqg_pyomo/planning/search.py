"""Optimising from one or more first guesses, and keeping the cheapest verified answer."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo

from tlqg_pyomo.errors import PlanningError
from tlqg_pyomo.planning.descent import Descent, avoidance, descend
from tlqg_pyomo.planning.model import load
from tlqg_pyomo.planning.plan import Attempt, Plan
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory

Progress = Callable[[int, int], None]  # done, out of
_Tried = list[tuple[Trajectory, Descent]]

_RETRIES = 2  # further guesses when none of the starts gives a plan
_PATIENCE = 250  # iterations for a start, once another has given a plan
_LOCAL = "This is a local solver's finding, not a proof that no plan exists."


def _starts(scenario: Scenario, tried: _Tried) -> int:
    """How many guesses to optimise. A slow first solve is the sign of several local optima."""
    if scenario.starts or len(scenario.waypoints):
        return scenario.starts or 1
    if scenario.obstacles:
        return 4
    return 3 if tried and tried[0][1].outcomes[0].iterations > 18 else 1


def _objective(descent: Descent) -> float:
    return descent.best.objective if descent.best else math.inf


def search(
    model: pyo.ConcreteModel, guess: Trajectory, others: Iterator[Trajectory], progress: Progress
) -> Plan:
    """The best plan from `guess`, at which the model stands, and `others`. The model ends at it."""
    setting, scenario = model.setting, model.setting.scenario
    if off := [name for name in setting.equations if not model.component(name).active]:
        raise PlanningError(
            f"{off[0]}: with it switched off, no answer can be verified; switch it on"
        )
    tried: _Tried = []
    duals: list[Any] = []
    rival = math.inf
    for start in itertools.chain([guess], others):
        progress(len(tried), max(_starts(scenario, tried), len(tried) + 1))
        if tried:
            load(model, start)
        result = descend(
            model, start, patience=_PATIENCE if rival < math.inf else None, rival=rival
        )
        tried.append((start, result))
        wanted = _starts(scenario, tried)
        if _objective(result) < rival:
            rival, duals = _objective(result), list(model.dual.items()) if wanted > 1 else []
        if result.hopeless or len(tried) >= wanted + (0 if rival < math.inf else _RETRIES):
            break
    if rival == math.inf:
        _explain(model, tried)

    last = tried[-1][1]
    tried.sort(key=lambda pair: _objective(pair[1]))
    best = tried[0][1].best
    assert best
    if tried[0][1] is not last or scenario.world:
        load(model, best.path)
    if tried[0][1] is not last:
        if obstacles := avoidance(model):
            obstacles.place(best.path)
        model.dual.clear()
        present = set(map(id, model.component_data_objects(pyo.Constraint)))
        model.dual.update(pair for pair in duals if id(pair[0]) in present)
    attempts = tuple(attempt_of(scenario, *pair) for pair in tried)
    made_by = scenario.formulation, setting.runner.name
    return Plan(scenario, best.path, *made_by, best.slacks, attempts, _model=model)


def attempt_of(scenario: Scenario, guess: Trajectory, descent: Descent) -> Attempt:
    if not (best := descent.best):
        return Attempt(guess.states, None, None, None, descent.failure, tuple(descent.outcomes))
    cost = scenario.cost(best.path.covariances, best.path.controls)
    return Attempt(
        guess.states, best.path.states, cost, best.violation, "", tuple(descent.outcomes)
    )


def _explain(model: pyo.ConcreteModel, tried: _Tried) -> None:
    """Raise the reason why all guesses failed, unless looking for it turns up a plan after all."""
    from tlqg_pyomo.planning.diagnosis import diagnose

    guess, nearest = min(tried, key=lambda pair: pair[1].risk)
    if nearest.risk <= 1:
        raise PlanningError(f"no plan: {nearest.failure}. {_LOCAL}")
    if tried[-1][1].hopeless:
        raise PlanningError(
            f"no plan: {tried[-1][1].failure}\nTry another solver or formulation, or a longer "
            "solver.options.time_limit"
        )
    load(model, guess)
    if obstacles := avoidance(model):
        obstacles.place(guess)
    diagnosis = diagnose(model)
    if diagnosis and diagnosis.finding:
        raise PlanningError(f"no plan: {diagnosis.finding}. {_LOCAL}")
    if diagnosis and diagnosis.path.finite:  # it met every requirement, so it is a good guess
        load(model, diagnosis.path)
        tried.append((diagnosis.path, descend(model, diagnosis.path)))
        if tried[-1][1].best:
            return
    raise PlanningError(
        f"no plan from {len(tried)} first guesses: {nearest.failure}. Try other `waypoints`, more "
        "`starts`, or wider solver limits"
    )
