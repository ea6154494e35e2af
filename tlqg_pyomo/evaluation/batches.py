"""Runs without replans, driven side by side, with the same records as one by one."""

from collections.abc import Sequence
from itertools import islice
from typing import cast

import numpy as np

from tlqg_pyomo.evaluation.noise import Streams
from tlqg_pyomo.evaluation.planners import Entrant
from tlqg_pyomo.evaluation.statistics.records import Record, records_of
from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.execution.batch import drive_batch, true_starts
from tlqg_pyomo.execution.estimation.filters import IMPOSSIBLE
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.arrival import arrived, earliest_end, has_goal_ball
from tlqg_pyomo.features.stops.passing import next_stop
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import one_thread

_MOST_RUNS = 500  # a larger batch is hardly faster, and leaves workers idle
_MOST_GATED = 50  # many of these may have to be driven again alone, which holds up their chunk
_MOST_NUMBERS = 2_000_000  # in a batch's largest arrays, which keeps it to about 100 MB


def batch_size(scenario: Scenario, entrant: Entrant) -> int:
    """How many of a planner's runs to drive at once; 1 if a batch would not do as its loop does.

    It does not depend on the workers, so that the figures do not either.
    """
    rules, plan = scenario.execution, entrant.plan
    if not (
        entrant.is_tracked
        and rules.replanning == "off"
        and all(sensor.in_batches for sensor in scenario.system.sensors)
        and (rules.filter != "linearised" or plan.scenario.system is scenario.system)
        and earliest_end(scenario) <= len(plan.controls)
    ):
        return 1
    nx, nz = len(scenario.mean), len(scenario.system.labels)
    per_run = len(plan.states) * nx * (nx + 4) + 4 * (nx + nz) ** 2
    return int(np.clip(_MOST_NUMBERS // per_run, 1, _MOST_GATED if rules.gate else _MOST_RUNS))


def batch_records(
    scenario: Scenario, plan: Plan, seed: int, numbers: Sequence[int]
) -> dict[int, Record]:
    """The records of the runs with these numbers.

    A run is left out if it leaves the domain of its formulas, meets an impossible reading, or has
    one rejected by the gate. The Controller may then end it or widen its belief, and a batch does
    neither, so it must be driven alone.
    """
    rng, count = cast(np.random.Generator, Streams(seed, numbers)), len(numbers)
    last = min(len(plan.controls), scenario.execution.max_steps)
    nx, nu = len(scenario.mean), len(scenario.control)
    x, mean = np.empty((2, count, last + 1, nx))
    P, u = np.empty((count, last + 1, nx, nx)), np.empty((count, last, nu))
    innovations, sound = np.empty((count, last, 2)), np.ones(count, bool)
    x[:, 0], mean[:, 0], P[:, 0] = (
        true_starts(scenario, rng, count),
        scenario.mean,
        scenario.covariance,
    )
    with one_thread(count), np.errstate(all="ignore"):
        for t, now in enumerate(islice(drive_batch(scenario, plan, x[:, 0], rng), last)):
            x[:, t + 1], u[:, t] = now.states, now.controls
            mean[:, t + 1], P[:, t + 1] = now.estimate.mean, now.estimate.covariance
            innovations[:, t, 0] = now.estimate.nis
            innovations[:, t, 1] = now.estimate.used.sum(axis=-1)
            sound &= ~now.estimate.rejected.any(axis=-1)
        sound &= np.isfinite((x + mean).sum(axis=(1, 2)) + P.sum(axis=(1, 2, 3)))
        rows = np.flatnonzero(sound & (innovations[..., 0] < IMPOSSIBLE).all(axis=1))
        ends, reached = _ends(scenario, plan, mean[rows], P[rows])
    records: dict[int, Record] = {}
    for T, arrived_ in set(zip(ends.tolist(), reached.tolist())):
        some = rows[(ends == T) & (reached == arrived_)]
        arrays = x[some, : T + 1], mean[some, : T + 1], P[some, : T + 1], u[some, :T], innovations[some, :T]
        run = Run(scenario, *arrays, [plan], arrived_, _why_stopped(scenario, last))
        records.update(zip((numbers[i] for i in some.tolist()), records_of(run)))
    return records


def _ends(scenario: Scenario, plan: Plan, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Each run's last step, and whether it has arrived then, from its beliefs at all steps."""
    count, steps = means.shape[:2]
    ends, reached = np.full(count, steps - 1), np.zeros(count, bool)
    behind = np.zeros(count, int)
    for t in range(steps):
        due = plan.is_due(t)
        for run in np.flatnonzero(behind < len(scenario.stops)):
            behind[run] = next_stop(scenario, behind[run], means[run, t], covariances[run, t], due)
        going = np.flatnonzero(~reached & (behind == len(scenario.stops)))
        there = going[arrived(scenario, plan, t, means[going, t], covariances[going, t])]
        ends[there], reached[there] = t, True
    return ends, reached


def _why_stopped(scenario: Scenario, last: int) -> str:
    """The Controller's reason, without its details, for a run that never arrived."""
    if not has_goal_ball(scenario):
        return "stopped at max_steps, within the plan"
    return "stopped at " + (
        "max_steps" if last >= scenario.execution.max_steps else "the plan's end"
    )
