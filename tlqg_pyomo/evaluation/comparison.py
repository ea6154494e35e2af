"""One scenario solved by several formulations and solvers, from the same first guess."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tlqg_pyomo import formulations as registry
from tlqg_pyomo.errors import PlanningError, ScenarioError, unknown
from tlqg_pyomo.planning.descent import avoidance, descend
from tlqg_pyomo.planning.guesses import first_guesses
from tlqg_pyomo.planning.inspection import Incidence, incidence
from tlqg_pyomo.planning.model import build
from tlqg_pyomo.planning.planner import exclusively, runner_for
from tlqg_pyomo.scenario import document
from tlqg_pyomo.scenario.load import checked, load_changed
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.table import SOLVERS
from tlqg_pyomo.system.tape import Array

_SECONDS = 30.0  # for each solve, unless the scenario sets `time_limit`
_FIGURES = (
    "cost",
    "variables",
    "constraints",
    "nonzeros",
    "iterations",
    "build_seconds",
    "solve_seconds",
    "violation",
)


@dataclass(eq=False)
class Trial:
    row: dict[str, Any]
    states: Array | None = None
    infeasibility: Sequence[float] = ()
    pattern: Incidence | None = None


def compare(
    scenario: Scenario,
    *,
    formulations: Sequence[str] = registry.BUILT_IN,
    solvers: Sequence[str] = (),
    horizons: Sequence[int] = (),
) -> list[dict[str, Any]]:
    """The `results` of `compare.json`. Solvers and horizons default to the scenario's own."""
    if any(isinstance(given, str | int) for given in (formulations, solvers, horizons)):
        raise ScenarioError("compare: give formulations, solvers and horizons as lists")
    return [
        t.row
        for t in trials(
            checked(scenario), formulations, solvers, horizons, lambda done, total: None
        )
    ]


def trials(
    scenario: Scenario,
    formulations: Sequence[str],
    solvers: Sequence[str],
    horizons: Sequence[int],
    progress: Callable[[int, int], None],
) -> list[Trial]:
    for kind, names, known in (
        ("formulation", formulations, registry.names()),
        ("solver", solvers, list(SOLVERS)),
    ):
        if strange := [name for name in names if name not in known]:
            raise ScenarioError(f"{kind}s: {unknown(kind, strange[0], known)}")
    versions = [
        load_changed(scenario.content, [("horizon", document.from_python(K, "horizons"))])
        for K in horizons
    ]
    cases = list(
        itertools.product(versions or [scenario], formulations, solvers or [scenario.solver])
    )
    done: list[Trial] = []
    for version, formulation, solver in cases:
        progress(len(done), len(cases))
        options = {"time_limit": _SECONDS, **version.solver_options}
        row = {
            "formulation": formulation,
            "solver": solver,
            "horizon": version.horizon,
            "ok": False,
        }
        done.append(trial := Trial(row | dict.fromkeys(_FIGURES)))
        try:
            with exclusively():
                _try(
                    trial, replace(version, formulation=formulation, solver_options=options), solver
                )
        except (PlanningError, ScenarioError, MemoryError) as error:
            trial.row["reason"] = str(error) or "out of memory"
    return done


def _try(trial: Trial, scenario: Scenario, solver: str) -> None:
    runner, guess = runner_for(scenario, solver), next(first_guesses(scenario))
    began = time.perf_counter()
    model = build(scenario, guess)
    model.setting.runner = runner
    if obstacles := avoidance(model):
        obstacles.place(guess)
    result = descend(model, guess)
    seconds = time.perf_counter() - began
    solving = sum(outcome.seconds for outcome in result.outcomes)
    trial.pattern = pattern = incidence(model)
    trial.infeasibility = [value for outcome in result.outcomes for value in outcome.infeasibility]
    trial.row |= {
        "variables": pattern.shape[1],
        "constraints": pattern.shape[0],
        "nonzeros": len(pattern.rows),
        "iterations": sum(outcome.iterations for outcome in result.outcomes),
        "build_seconds": seconds - solving,
        "solve_seconds": solving,
    }
    if not (best := result.best):
        raise PlanningError(result.failure)
    trial.states = best.path.states
    cost = scenario.cost(best.path.covariances, best.path.controls)
    trial.row |= {"ok": True, "cost": cost, "violation": best.violation}
