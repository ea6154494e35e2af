"""What a study keeps of each run, which is small enough for a worker to send back."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlqg_pyomo.evaluation.simulation import Run
from tlqg_pyomo.execution.requirement import OPEN_END, Paths, Requirement, requirements_of, rounding
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario

Breaches = dict[str, list[int]]  # of one run: the steps at which it broke each constraint, if any
RATES = ("in_goal", "collided", "reached")  # the figures that a study gives as rates
PAIRED = ("final_error", "cost", "whole_cost", "steps")  # those that it compares run by run


class Record(NamedTuple):
    figures: dict[str, float]
    squares: Array  # (2, steps, nx): the state's error about the first plan, and about the estimate
    path: Array  # the true states, without landmarks
    breaches: Breaches
    reason: str  # why it ended
    replan_failure: str | None  # why the first replan that found no plan did not


def constraints_in(scenario: Scenario) -> list[Requirement]:
    """The requirements that a study reports step by step, as its `constraints`."""
    return [one for one in requirements_of(scenario) if one.by_step]


def records_of(run: Run) -> list[Record]:
    """The record of a single run, or of each run in a batch."""
    robot, states, planned = run.scenario.robot, run.paths.states, run.plans[0].states
    outcomes = Counter(replan.outcome for replan in run.replans)
    columns = {
        **{name: getattr(run, name) for name in (*RATES, *PAIRED, "stops_passed", "rejected")},
        "replans": outcomes["taken"],
        "failed_replans": outcomes["failed"],
        "declined_replans": outcomes["declined"],
        "nees_per_state": run.nees.mean(axis=-1) if run.steps else 1,
        "nis": run.innovations[..., 0].sum(axis=-1),
        "readings": run.innovations[..., 1].sum(axis=-1),
    }
    rows = np.column_stack(np.broadcast_arrays(*columns.values())).tolist()
    figures = [dict(zip(columns, row)) for row in rows]
    apart = robot.difference(states[:, : len(planned)], planned[: run.steps + 1])
    squares = np.stack([apart, run.errors.reshape(states.shape)[:, : len(planned)]], axis=1) ** 2
    failure = next((replan.failure for replan in run.replans if replan.failure), None)
    each = zip(figures, squares, states[..., : len(robot.own_states)], _breaches(run))
    return [Record(*own, run.reason, failure) for own in each]


def _breaches(run: Run) -> list[Breaches]:
    """Steps that count from the end count from the run's own end.

    If all of a constraint's steps do, they are numbered as if the run had been as long as its plan.
    """
    found, plan = [Breaches() for _ in run.paths.states], Paths.of(run.plans[0].path)
    for one in constraints_in(run.scenario):
        violation, shift = one.violation(run.paths), plan.end - run.steps
        broken = ~(violation <= 0)
        if broken.any() and not one.probability:  # without noise, it is as exact as its plan
            broken = ~(violation <= rounding(one, plan).max())
        if shift and not np.isneginf(one.violation(replace(run.paths, end=OPEN_END))).all():
            shift = 0
        for member, step in np.argwhere(broken).tolist():
            found[member].setdefault(one.name, []).append(step + shift)
    return found
