"""Runs without replans, simulated side by side, with the same records as one by one."""

from itertools import islice
from typing import cast

import numpy as np

from tlqg_pyomo.controller.mission import endings
from tlqg_pyomo.evaluation.noise import Streams
from tlqg_pyomo.evaluation.planners import Entrant
from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.evaluation.statistics.records import Record, records_of
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.requirement import earliest_end
from tlqg_pyomo.execution.simulator import true_starts
from tlqg_pyomo.execution.tracking import simulate_batch
from tlqg_pyomo.features.goal.arrival import has_goal_ball
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread

_MOST_RUNS = 500  # a larger batch is hardly faster, and leaves workers idle
_MOST_NUMBERS = 2_000_000  # in a batch's largest arrays, which keeps it to about 100 MB


def batch_size(scenario: Scenario, entrant: Entrant) -> int:
    """How many of a planner's runs to simulate at once; 1 if a batch would not do as its loop does.

    It does not depend on the workers, so that the figures do not either.
    """
    rules, plan = scenario.execution, entrant.plan
    if not (
        entrant.is_tracked
        and rules.replanning == "off"
        and scenario.system.for_batches() is scenario.system
        and (rules.filter != "linearised" or plan.scenario.system is scenario.system)
        and earliest_end(scenario) <= len(plan.controls)
    ):
        return 1
    nx, nz = len(scenario.mean), len(scenario.system.labels)
    per_run = len(plan.states) * nx * (nx + 4) + 4 * (nx + nz) ** 2
    return int(np.clip(_MOST_NUMBERS // per_run, 1, _MOST_RUNS))


def batch_records(scenario: Scenario, plan: Plan, seed: int, numbers: range) -> dict[int, Record]:
    """The records of the runs with these numbers.

    A run is left out if it leaves the domain of its formulas, meets an impossible reading, or has
    one rejected by the gate. The Controller may then end it or widen its belief, and a batch does
    neither, so it must be simulated alone.
    """
    rng, count = cast(np.random.Generator, Streams(seed, numbers)), len(numbers)
    starts, most = true_starts(scenario, rng, count), scenario.execution.max_steps
    first = scenario.mean, scenario.covariance, scenario.control, np.zeros(2)
    rows = [(starts, *(np.repeat([one], count, axis=0) for one in first))]
    sound = np.ones(count, bool)
    with one_thread(count), np.errstate(all="ignore"):
        for x, u, now in islice(simulate_batch(scenario, plan, starts, rng), most):
            rows.append((x, now.mean, now.covariance, u, np.c_[now.nis, now.used.sum(axis=-1)]))
            sound &= ~now.rejected.any(axis=-1)
        x, mean, P, u, nis = (np.stack(column, axis=1) for column in zip(*rows))
        kept = np.flatnonzero(sound & np.isfinite((x + mean).sum((1, 2)) + P.sum((1, 2, 3))))
        ends, reached = endings(scenario, plan, mean[kept], P[kept])
    # The Controller's reason, without its details, for a run that never arrived.
    why = "stopped at max_steps" if len(rows) > most else "stopped at the plan's end"
    if not has_goal_ball(scenario):
        why = "stopped at max_steps, within the plan"
    records: dict[int, Record] = {}
    for T, arrived in set(zip(ends.tolist(), reached.tolist())):
        some = kept[(ends == T) & (reached == arrived)]
        path = x[some, : T + 1], mean[some, : T + 1], P[some, : T + 1]
        run = Run(scenario, *path, u[some, 1 : T + 1], nis[some, 1 : T + 1], [plan], arrived, why)
        records.update(zip((numbers[i] for i in some.tolist()), records_of(run)))
    return records
