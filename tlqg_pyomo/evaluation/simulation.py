"""One closed-loop run on the true nonlinear system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tlqg_pyomo.controller.loop import Loop
from tlqg_pyomo.controller.replanning import Replan
from tlqg_pyomo.evaluation.noise import stream
from tlqg_pyomo.evaluation.statistics.runs import Runs
from tlqg_pyomo.execution.batch import moved, readings_at, true_starts
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.logs.recording import Recorder
from tlqg_pyomo.scenario.types import Scenario


@dataclass(frozen=True, eq=False)
class Run:
    """The record of one simulated run of T steps.

    `states` (the true ones), `means`, `covariances` and `plans` have T + 1 rows, from step 0 on.
    """

    scenario: Scenario
    states: Array
    means: Array
    covariances: Array
    controls: Array  # (T, nu)
    innovations: Array  # (T, 2): NIS, and the number of readings that it is over
    plans: list[Plan]  # the plan in force
    replans: list[Replan]
    reached: bool  # by the robot's own belief
    reason: str
    rejected: int  # readings, by the gate

    @cached_property
    def as_batch(self) -> Runs:
        """This run as a batch of one. `Runs` defines the figures below, and more."""
        arrays = self.states, self.means, self.covariances, self.controls, self.innovations
        return Runs(self.scenario, *(array[None] for array in arrays))

    @property
    def errors(self) -> Array:
        return self.as_batch.errors[0]

    @property
    def final_error(self) -> float:
        return float(self.as_batch.final_error[0])

    @property
    def in_goal(self) -> bool:
        return bool(self.as_batch.in_goal[0])

    @property
    def collided(self) -> bool:
        return bool(self.as_batch.collided[0])

    @property
    def cost(self) -> float:
        return float(self.as_batch.cost[0])

    @property
    def nees(self) -> Array:
        return self.as_batch.nees[0]


def drive(
    scenario: Scenario,
    controller: Loop,
    seed: int,
    number: int = 0,
    progress: Callable[[int], None] = lambda step: None,
    record: Path | None = None,
) -> Run:
    """Drive a simulated robot with `controller` until that is done.

    `seed` and the run's `number` fix the true start and all noise, whatever the controller does, so
    that planners can be compared run by run. `progress` is called with the count of each step.
    `record` is a new file, for a log with the true states.
    """
    rng = stream(seed, number)
    x = true_starts(scenario, rng)
    rows = [(x, controller.mean, controller.covariance, controller.plan)]
    controls: list[Array] = []
    recorder = Recorder(record, scenario.system, x) if record else None
    innovations, reason = [], ""
    while not controller.done:
        u = controller.act()
        if controller.done:  # a policy may give up when it is asked
            break
        x = moved(scenario, len(rows), x, u, rng)
        if not np.isfinite(x).all():
            reason = "the true robot has left the region where its formulas are defined"
            break
        controller.observe(readings := readings_at(scenario, len(rows), x, rng))
        if recorder:
            recorder.add(scenario.system, u, readings, {}, x)
        rows.append((x, controller.mean, controller.covariance, controller.plan))
        controls.append(u)
        innovations.append(controller.innovation)
        progress(len(controls))
    states, means, covariances, plans = zip(*rows)
    return Run(
        scenario,
        np.array(states),
        np.array(means),
        np.array(covariances),
        np.reshape(controls, (-1, len(scenario.control))),
        np.reshape(innovations, (-1, 2)),
        list(plans),
        controller.replans,
        controller.reached,
        reason or controller.reason,
        controller.rejected.total(),
    )
