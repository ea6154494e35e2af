"""Many closed-loop runs of one or more planners, on the same noise."""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

from tlqg_pyomo.errors import MachineError, PlanningError, ScenarioError
from tlqg_pyomo.evaluation.parallel.clusters import ClusterWatch
from tlqg_pyomo.evaluation.parallel.dispatch import dispatch
from tlqg_pyomo.evaluation.parallel.pool import Pool
from tlqg_pyomo.evaluation.parallel.workers import Job, Records
from tlqg_pyomo.evaluation.planners import Entrants, enter, load, names
from tlqg_pyomo.evaluation.statistics.tally import Tally
from tlqg_pyomo.evaluation.statistics.warnings import judged
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.files import Json, plain
from tlqg_pyomo.planning.edits.carrying import built_as_planned
from tlqg_pyomo.scenario.changes import long_enough_for
from tlqg_pyomo.scenario.load import checked
from tlqg_pyomo.scenario.types import Scenario

INTERRUPTED = "interrupted"  # why a study stopped, after Ctrl-C


class Study(NamedTuple):
    """The result of `study`: what `summary.json` holds, and the tallies for the report."""

    summary: dict[str, Json]
    tallies: dict[str, Tally]


def simulate(
    scenario: Scenario,
    runs: int,
    *,
    seed: int = 0,
    planners: Sequence[str] = ("tlqg",),
    jobs: int = 1,
    executor: Executor | None = None,
    plan: Plan | None = None,
) -> dict[str, Json]:
    """Simulate `runs` robots for each planner, and return what `summary.json` holds.

    Runs go to `executor` if there is one, and else to `jobs` local processes. `plan` stands in for
    the `tlqg` planner's own. After Ctrl-C, or when the workers are lost for good, the summary is of
    the finished runs: it is `partial`, and `stopped` says why.
    """
    check_request(runs, seed, planners, jobs)
    summary = study(checked(scenario), runs, seed, planners, jobs, executor, plan).summary
    if summary["stopped"] not in (None, INTERRUPTED):
        logging.getLogger("tlqg_pyomo").warning("the summary is partial: %s", summary["stopped"])
    return summary


def check_request(runs: int, seed: int, planners: Sequence[str], jobs: int) -> None:
    """Raise ScenarioError for a bad argument of `simulate`, before any planning is done."""
    for name, value, least in (("runs", runs, 1), ("seed", seed, 0), ("jobs", jobs, 1)):
        if not isinstance(value, Integral) or value < least:
            raise ScenarioError(f"{name}: found {value!r}; give a whole number of at least {least}")
    if isinstance(planners, str) or not planners:
        raise ScenarioError(f"planners: give a list of one or more of {', '.join(names())}")
    for name in planners:
        load(name)


def study(
    scenario: Scenario,
    runs: int,
    seed: int,
    planners: Sequence[str],
    jobs: int,
    executor: Executor | None,
    plan: Plan | None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Study:
    """The work of `simulate`: plan with each planner, simulate the runs and tally them.

    `progress(done, runs)` is called at the start and after each run. A rival that finds no plan is
    left out, and the summary says why.
    """
    began, watch = time.perf_counter(), ClusterWatch(executor)
    scenario, entrants, unplanned = _entered(scenario, planners, plan)
    job, first, stopped = Job(scenario, entrants, seed, runs), next(iter(entrants)), None
    tallies = {name: Tally(job.scenarios[name], entrant) for name, entrant in entrants.items()}

    def take(chunk: int, results: list[Records]) -> None:
        for number, records in zip(job.numbers(chunk), results):
            for name, tally in tallies.items():
                tally.add(number, records[name], None if name == first else records[first])
            progress(number + 1, runs)

    progress(0, runs)
    try:
        if executor is None and jobs == 1:
            for chunk in range(job.chunks):
                take(chunk, job.run_chunk(chunk))
        else:
            with nullcontext(executor) if executor else Pool(min(jobs, job.chunks)) as pool:
                dispatch(pool, watch, job, take)
    except KeyboardInterrupt:
        stopped = INTERRUPTED
    except MachineError as error:
        stopped = str(error)
    summary: dict[str, Json] = {
        "scenario": scenario.name,
        "seed": seed,
        "requested_runs": runs,
        "partial": tallies[first].runs < runs,
        "stopped": stopped if tallies[first].runs < runs else None,
        "seconds": time.perf_counter() - began,
        "paired_with": first,
        "planners": {name: judged(tally) for name, tally in tallies.items()},
        "no_plan": unplanned,
    }
    if scenario.design:
        summary["design"] = dict(entrants["tlqg"].plan.design)
    return Study(plain(summary), tallies)


def _entered(
    scenario: Scenario, planners: Sequence[str], plan: Plan | None
) -> tuple[Scenario, Entrants, dict[str, str]]:
    """The scenario that all run in, each planner that has a plan, and why the others have none."""
    entrants, unplanned = {}, {}
    if "tlqg" in planners:  # it goes first, since it settles a horizon of `auto` and a design
        own = enter("tlqg", scenario, plan)
        scenario = built_as_planned(long_enough_for(scenario, len(own.plan.controls)), own.plan)
    elif scenario.design:
        scenario.source["design"].fail(
            "only the planner tlqg chooses a design; add it to the planners, and the others will "
            "use its values, or remove this"
        )
    settled = replace(scenario, chose_horizon=False, design={})
    for name in dict.fromkeys(planners):
        try:
            entrants[name] = own if name == "tlqg" else enter(name, settled)
        except PlanningError as error:
            unplanned[name] = str(error).removeprefix("no plan: ")
    if not entrants:
        raise PlanningError("\n".join(f"no plan from {n}: {why}" for n, why in unplanned.items()))
    return scenario, entrants, unplanned
