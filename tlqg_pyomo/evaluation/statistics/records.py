"""What a study keeps of each run, which is small enough for a worker to send back."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.evaluation.statistics.constraints import Breaches, breaches
from tlqg_pyomo.evaluation.statistics.runs import Runs
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array


class Ending(NamedTuple):
    """What the robot's own software reported at the end of a run."""

    reached: bool
    reason: str
    replans: int = 0  # those whose plan was taken up
    replan_failures: Sequence[str] = ()  # why each of those that found no plan did not
    rejected: int = 0  # readings, by the gate
    declined_replans: int = 0  # those whose plan was no gain on the one in force

    @property
    def kind(self) -> str:
        """The reason without its numbers and details."""
        if self.reached:
            return "reached"
        return self.reason.split(" (")[0].split(" with ")[0].split(":")[0]


class Record(NamedTuple):
    figures: dict[str, float]
    innovations: Array  # the sum of NIS, and its degrees of freedom
    squares: Array  # (2, steps, nx): the state's error about the first plan, and about the estimate
    path: Array  # the true states, without landmarks
    breaches: Breaches
    ending: Ending


def records_of(runs: Runs, plan: Plan, endings: Sequence[Ending]) -> list[Record]:
    """A record for each of the runs, which all began with `plan`."""
    robot, count = runs.scenario.robot, len(endings)
    columns = {
        "in_goal": runs.in_goal,
        "stops_passed": runs.stops_passed,
        "collided": runs.collided,
        "reached": [ending.reached for ending in endings],
        "final_error": runs.final_error,
        "cost": runs.cost,
        "whole_cost": runs.whole_cost,
        "steps": np.full(count, runs.steps),
        "replans": [ending.replans for ending in endings],
        "failed_replans": [len(ending.replan_failures) for ending in endings],
        "declined_replans": [ending.declined_replans for ending in endings],
        "nees_per_state": runs.nees.mean(axis=1) if runs.steps else np.ones(count),
        "rejected": [ending.rejected for ending in endings],
    }
    figures = [dict(zip(columns, row)) for row in np.array([*columns.values()], float).T.tolist()]
    shared = min(runs.steps + 1, len(plan.states))
    apart = robot.difference(runs.states[:, :shared], plan.states[:shared])
    squares = np.stack([apart, runs.errors[:, :shared]], axis=1) ** 2
    paths, innovations = runs.states[..., : len(robot.own_states)], runs.innovations.sum(axis=1)
    return list(map(Record, figures, innovations, squares, paths, breaches(runs, plan), endings))


def record_of(run: Run, plan: Plan) -> Record:
    failures = [replan.failure for replan in run.replans if replan.failure]
    outcomes = Counter(replan.outcome for replan in run.replans)
    ending = Ending(
        run.reached, run.reason, outcomes["taken"], failures, run.rejected, outcomes["declined"]
    )
    return records_of(run.as_batch, plan, [ending])[0]
