"""One scenario solved by several formulations and solvers, from the same first guess."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tlqg_pyomo import deadline
from tlqg_pyomo import formulations as registry
from tlqg_pyomo.errors import PlanningError, ScenarioError, unknown
from tlqg_pyomo.files import Json
from tlqg_pyomo.model.inspection import Incidence, incidence
from tlqg_pyomo.planning.build import build
from tlqg_pyomo.planning.choice import check_fits
from tlqg_pyomo.planning.guesses.designs import first_design
from tlqg_pyomo.planning.loading import load_changed
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.planning.rounds import solve_locally
from tlqg_pyomo.scenario.load import checked
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.runner import Runner
from tlqg_pyomo.solvers.table import SOLVERS
from tlqg_pyomo.system.tape import Array

_SECONDS = 30.0  # for each trial, unless the scenario sets `time_limit`
_SIZES = ("variables", "constraints", "nonzeros")
_FIGURES = ("cost", *_SIZES, "iterations", "build_seconds", "solve_seconds", "violation")


@dataclass(eq=False)
class Trial:
    row: dict[str, Json]
    states: Array | None = None
    infeasibility: Sequence[float] = ()
    pattern: Incidence | None = None


def compare(
    scenario: Scenario,
    *,
    formulations: Sequence[str] = registry.BUILT_IN,
    solvers: Sequence[str] = (),
    horizons: Sequence[int] = (),
) -> list[dict[str, Json]]:
    """The `results` of `compare.json`. Solvers and horizons default to the scenario's own."""
    if any(isinstance(given, str | int) for given in (formulations, solvers, horizons)):
        raise ScenarioError("compare: give formulations, solvers and horizons as lists")
    done = trials([checked(scenario)], formulations, solvers, horizons, lambda done, total: None)
    return [trial.row for trial in done]


def trials(
    scenarios: Sequence[Scenario],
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
        for scenario in scenarios
        for K in horizons
    ]
    cases = [
        (version, formulation, solver)
        for version in versions or scenarios
        for formulation, solver in itertools.product(formulations, solvers or [version.solver])
    ]
    done: list[Trial] = []
    for version, formulation, solver in cases:
        progress(len(done), len(cases))
        options = {"time_limit": _SECONDS, **version.solver_options}
        row: dict[str, Json] = {
            "formulation": formulation,
            "solver": solver,
            "horizon": version.horizon,
        }
        row |= {"scenario": version.name, "states": len(version.mean)}
        done.append(trial := Trial(row | {"ok": False} | dict.fromkeys(_FIGURES)))
        try:
            with exclusively(), deadline.within(float(options["time_limit"])):
                _try(
                    trial, replace(version, formulation=formulation, solver_options=options), solver
                )
        except (PlanningError, ScenarioError, MemoryError) as error:
            trial.row["reason"] = str(error) or "out of memory"
    return done


def _try(trial: Trial, scenario: Scenario, solver: str) -> None:
    runner = Runner.of(scenario, solver)
    check_fits(scenario, formulation := trial.row["formulation"], runner)
    scenario, guess, _ = first_design(scenario)
    began = time.perf_counter()
    problem = build(scenario, formulation, guess, parametric=bool(scenario.design))
    result = solve_locally(problem, runner, guess)
    seconds = time.perf_counter() - began
    solving = sum(outcome.seconds for outcome in result.outcomes)
    trial.pattern = pattern = incidence(problem)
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
    cost = result.attempt().cost
    trial.row |= {"ok": True, "cost": cost, "violation": best.violation}


def exponent(points: Mapping[int, float]) -> float:
    """Of the power law through sizes and their times."""
    return float(np.polyfit(np.log([*points]), np.log([*points.values()]), 1)[0])


def growth(rows: Sequence[Mapping[str, Json]], along: str) -> list[dict[str, Json]]:
    """How the time of one iteration grows with "horizon" or with "states", the other held.

    For each formulation and solver: the `points`, and the `exponent` of a power law through them.
    """
    held = "scenario" if along == "horizon" else "horizon"
    series: dict[tuple[str, str], dict[int, float]] = {}
    for row in rows:
        if row["ok"] and row["iterations"] and row[held] == rows[0][held]:
            points = series.setdefault((row["formulation"], row["solver"]), {})
            points[row[along]] = row["solve_seconds"] / row["iterations"]
    return [
        {
            "formulation": formulation,
            "solver": solver,
            "along": along,
            "points": sorted(points.items()),
            "exponent": exponent(points),
        }
        for (formulation, solver), points in series.items()
        if len(points) > 1
    ]
