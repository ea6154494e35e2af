"""Scenarios solved by several formulations and solvers, each from the same first guess.

A *problem* is a scenario at one horizon, a *method* is a formulation with a solver, and a `Case`
is one method on one problem.
"""

import copy
import itertools
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from tlqg_pyomo import deadline
from tlqg_pyomo import formulations as registry
from tlqg_pyomo.errors import PlanningError, ScenarioError, unknown
from tlqg_pyomo.evaluation.incidence import Incidence, incidence
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.files import Json
from tlqg_pyomo.planning.build import build
from tlqg_pyomo.planning.guesses.designs import first_design
from tlqg_pyomo.planning.loading import load_scenario
from tlqg_pyomo.planning.planner import exclusively
from tlqg_pyomo.planning.search.choice import check_fits
from tlqg_pyomo.planning.search.exploration import nudged
from tlqg_pyomo.planning.search.queue import Search, Start
from tlqg_pyomo.scenario.changes import changed
from tlqg_pyomo.scenario.load import checked, read_scenario
from tlqg_pyomo.scenario.syntax import document
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.solvers.counts import EVALUATIONS, HESSIAN
from tlqg_pyomo.solvers.runner import Choice, Embedded, Runner
from tlqg_pyomo.solvers.table import SOLVERS, Outcome

Row = dict[str, Json]
Solvers = Sequence[Choice] | Mapping[str, Choice]  # a mapping gives each its name in the rows

_SECONDS = 30.0  # for each run, unless the scenario sets `time_limit`
_WARM_UP_SECONDS = 5.0
_MOST_REPEATS = 1000
_TIMES = ("build_seconds", "solve_seconds", "seconds", "cpu_seconds")
_FIGURES = (
    *("cost", "violation", "variables", "constraints", "nonzeros", HESSIAN),
    *("rounds", "iterations", *EVALUATIONS),
    *("repeats", *_TIMES, "least_seconds", "most_seconds"),
)
COLUMNS = ("scenario", "formulation", "solver", "states", "horizon", "ok", *_FIGURES, "reason")


@dataclass(eq=False)
class Case:
    """One method on one problem: its row of the results, and what the pictures need."""

    scenario: Scenario
    solver: Choice
    row: Row
    states: Array | None = None
    infeasibility: Sequence[float] = ()
    pattern: Incidence | None = None
    times: list[tuple[float | None, ...]] = field(default_factory=list)  # `_TIMES` of each repeat


def compare(
    scenario: Scenario | Sequence[Scenario],
    *,
    formulations: Sequence[str] = registry.BUILT_IN,
    solvers: Solvers = (),
    horizons: Sequence[int] = (),
    repeats: int = 1,
) -> list[Row]:
    """Solve a scenario, or each of a list, in each way. Returns the `results` of `compare.json`.

    `solvers` are names or Pyomo solver objects; give a mapping to name the objects yourself.
    Solvers and horizons default to each scenario's own. Times are medians over `repeats` runs.
    A row is the optimisation of one first guess, without `plan`'s Monte Carlo validation.
    """
    for given in (formulations, solvers, horizons):
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise ScenarioError("compare: give formulations, solvers and horizons as lists")
    several = scenario if isinstance(scenario, list | tuple) and scenario else [scenario]
    scenarios = list(map(checked, several))
    done = solve_cases(scenarios, list(formulations), solvers, list(horizons), repeats)
    return [case.row for case in done]


def solve_cases(
    scenarios: Sequence[Scenario],
    formulations: Sequence[str],
    solvers: Solvers,
    horizons: Sequence[int],
    repeats: int,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Case]:
    """Each method on each problem. A failure is a row with its `reason`, and is not repeated."""
    repeats = document.from_python(repeats, "repeats").integer(1, _MOST_REPEATS)
    if strange := [name for name in formulations if name not in registry.names()]:
        raise ScenarioError(f"formulations: {unknown('formulation', strange[0], registry.names())}")
    named, cases = _named(solvers), []
    lengths = [document.from_python(K, "horizons") for K in horizons]
    for name, scenario in zip(_distinct(one.name for one in scenarios), scenarios):
        methods = [*itertools.product(formulations, (named or _named([scenario.solver])).items())]
        for version in [changed(scenario, {"horizon": K}) for K in lengths] or [scenario]:
            for formulation, (label, solver) in methods:
                known = name, formulation, label, len(version.mean), version.horizon, False
                row: Row = dict(zip(COLUMNS, known)) | dict.fromkeys(_FIGURES)
                cases.append(Case(replace(version, formulation=formulation), solver, row))

    for case in {(one.row["formulation"], one.row["solver"]): one for one in cases}.values():
        _warm_up(case)
    # The cases take turns, so that a busy spell of the machine does not fall on one alone.
    for done, (repeat, case) in enumerate(itertools.product(range(repeats), cases)):
        progress(done, repeats * len(cases))
        try:
            if "reason" not in case.row:
                _run(case)
        except (PlanningError, ScenarioError, MemoryError) as error:
            when = f"in repeat {repeat + 1}: " if repeat else ""
            reason = when + (str(error) or "out of memory")
            case.row |= {"ok": False, "cost": None, "violation": None, "reason": reason}
    return cases


def _distinct(names: Iterable[str]) -> list[str]:
    """The names, with "(2)", "(3)" and so on after those that have occurred before."""
    found: list[str] = []
    for name in names:
        numbered = (f"{name} ({n})" if n > 1 else name for n in itertools.count(1))
        found.append(next(one for one in numbered if one not in found))
    return found


def _named(solvers: Solvers) -> dict[str, Choice]:
    """Each solver under the name that its rows have. Raises ScenarioError for what is no solver."""
    given = list(solvers.values() if isinstance(solvers, Mapping) else solvers)
    if strange := [one for one in given if isinstance(one, str) and one not in SOLVERS]:
        raise ScenarioError(f"solvers: {unknown('solver', strange[0], SOLVERS)}")
    names = [one if isinstance(one, str) else Runner(one, {}).name for one in given]
    return dict(zip(_distinct(map(str, solvers) if isinstance(solvers, Mapping) else names), given))


def _warm_up(case: Case) -> None:
    """Use the case's method once, so that no row pays for imports or for loading the solver."""
    small = load_scenario("light-dark", {"horizon": 3, "disable": "goal"})
    limit = float(case.scenario.solver_options.get("time_limit", _SECONDS))
    with suppress(PlanningError, ScenarioError), deadline.within(min(limit, _WARM_UP_SECONDS)):
        _run(Case(replace(small, formulation=case.scenario.formulation), case.solver, {}))


def _uncached(scenario: Scenario) -> Scenario:
    """The scenario with its system and its world read anew, since earlier runs cache on those."""
    fresh = read_scenario(document.from_python(scenario.content, "scenario", 10**9), Path(), "")
    start = scenario.system.start
    system = fresh.system.starting(start) if start else fresh.system
    return replace(scenario, system=system, world=fresh.world)


def _cpu_clock() -> float:
    """The CPU seconds of all threads of this process, and of its children that have ended."""
    if sys.platform == "win32":  # which keeps no account of children
        return time.process_time()
    import resource

    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _run(case: Case) -> None:
    """Build, compile and solve once from nothing, and bring the case's row up to date."""
    scenario, solver = _uncached(case.scenario), case.solver
    options = {"time_limit": _SECONDS, **scenario.solver_options}
    if isinstance(solver, str):
        scenario = replace(scenario, solver_options=options)
    elif isinstance(solver, Embedded):
        solver = copy.copy(solver)  # without the algebra that it has differentiated before
    with exclusively(), deadline.within(float(options["time_limit"])):
        runner, formulation = Runner.of(scenario, solver), str(scenario.formulation)
        check_fits(scenario, formulation, runner)
        scenario, guess, _ = first_design(scenario)
        began, cpu_began = time.perf_counter(), _cpu_clock()
        problem = build(scenario, formulation, guess, parametric=bool(scenario.design))
        start = guess if scenario.obstacles else nudged(problem, guess)  # off any symmetric point
        result = Search(problem, runner, guess).solve(Start(start))
        seconds, cpu = time.perf_counter() - began, _cpu_clock() - cpu_began

        solving = sum(outcome.seconds for outcome in result.outcomes)
        counts_all = os.name != "nt" or runner.embedded(problem.model)
        case.times.append((seconds - solving, solving, seconds, cpu if counts_all else None))
        case.row |= _times(case.times)
        if len(case.times) == 1:  # the costs and counts are those of the first run
            case.pattern = pattern = incidence(problem)
            case.infeasibility = [v for one in result.outcomes for v in one.infeasibility]
            sizes = {"variables": pattern.shape[1], "constraints": pattern.shape[0]}
            case.row |= sizes | {"nonzeros": len(pattern.rows)} | _work(result.outcomes)
    if not (best := result.best):
        raise PlanningError(result.failure)
    if len(case.times) == 1:
        case.states = best.path.states
        case.row |= {"ok": True, "cost": result.attempt().cost, "violation": best.violation}


def _times(repeats: Sequence[tuple[float | None, ...]]) -> Row:
    """The median of each time, and the range of the whole."""
    columns = dict(zip(_TIMES, zip(*repeats)))
    medians = {k: None if None in v else statistics.median(v) for k, v in columns.items()}
    ends = {"least_seconds": min(columns["seconds"]), "most_seconds": max(columns["seconds"])}
    return medians | ends | {"repeats": len(repeats)}


def _work(outcomes: Sequence[Outcome]) -> Row:
    """The counts over all rounds. One that the solver did not report for each round is left out."""
    solves = [one for one in outcomes if one.seconds]  # the others never reached the solver
    work: Row = {"rounds": len(solves)}
    if solves and all(one.iterations or one.infeasibility for one in solves):
        work["iterations"] = sum(one.iterations for one in solves)
    for name in (HESSIAN, *EVALUATIONS):
        if solves and all(name in one.counts for one in solves):
            work[name] = (max if name == HESSIAN else sum)([one.counts[name] for one in solves])
    return work
