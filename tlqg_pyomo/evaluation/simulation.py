"""Closed-loop runs on the true nonlinear system, and the figures that they are judged by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tlqg_pyomo.controller.controller import Controller
from tlqg_pyomo.controller.replanning import Replan
from tlqg_pyomo.evaluation.noise import stream
from tlqg_pyomo.evaluation.planners import Steered
from tlqg_pyomo.execution.estimation.consistency import nees_per_state
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.requirement import Paths, Requirement
from tlqg_pyomo.execution.simulator import closed_loop, noisy, readings_at, true_starts
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.goal.check import EndsInGoal
from tlqg_pyomo.features.obstacles.check import ClearOfObstacles
from tlqg_pyomo.features.stops.passing import count_passed
from tlqg_pyomo.logs.recording import Recorder
from tlqg_pyomo.scenario.types import Scenario


def charged_steps(scenario: Scenario) -> int:
    """The number of steps that `Run.cost` sums over, which is the same for every run."""
    return min(scenario.horizon, scenario.execution.max_steps)


@dataclass(frozen=True, eq=False)
class Run:
    """One simulated run of T steps, or a batch of runs that were as long and ended alike.

    In a batch, the arrays and the figures have a leading axis of runs.
    """

    scenario: Scenario
    states: Array  # (..., T + 1, nx): the true ones, from step 0 on
    means: Array  # (..., T + 1, nx)
    covariances: Array  # (..., T + 1, nx, nx)
    controls: Array  # (..., T, nu)
    innovations: Array  # (..., T, 2): NIS, and the number of readings that it is over
    plans: Sequence[Plan]  # the one in force at each step, from step 0 on
    reached: bool  # by the robot's own belief
    reason: str
    replans: Sequence[Replan] = ()
    rejected: int = 0  # readings, by the gate

    @property
    def steps(self) -> int:
        return self.controls.shape[-2]

    @cached_property
    def paths(self) -> Paths:
        """The true paths, as requirements take them: a single run is a batch of one."""
        x, u = (np.array(one, copy=None, ndmin=3) for one in (self.states, self.controls))
        return Paths(x, u, np.array(self.covariances, copy=None, ndmin=4), 0, self.steps)

    def _breaks(self, requirement: Requirement) -> Array:
        kept = (requirement.violation(self.paths) <= 0).all(axis=1)
        return np.reshape(~kept, self.states.shape[:-2])

    @property
    def in_goal(self) -> bool | list[bool]:
        """Whether the true state ended in the goal, even if that is switched off."""
        return (~self._breaks(EndsInGoal(self.scenario, "goal"))).tolist()

    @property
    def collided(self) -> bool | list[bool]:
        """Whether the true body touched anything in the true world, even with avoiding off."""
        if (world := self.scenario.true_world) is None:
            return False
        clear = ClearOfObstacles(replace(self.scenario, world=world), "obstacles")
        return self._breaks(clear).tolist()

    @property
    def stops_passed(self) -> Array:
        """The share of the stops that the true state passed, in order; 0 if there are none."""
        stops = self.scenario.via
        return count_passed(stops, self.states) / max(len(stops), 1)

    @property
    def final_error(self) -> Array:
        """The true state's distance from the goal's centre when the run ended."""
        return self.scenario.goal.distance(self.states[..., -1, :])

    @cached_property
    def errors(self) -> Array:
        """(..., T + 1, nx): the true state less its estimate."""
        return self.scenario.robot.difference(self.states, self.means)

    @property
    def nees(self) -> Array:
        """(..., T): the squared estimation error over the claimed one, per uncertain state."""
        return nees_per_state(self.errors, self.means, self.covariances)[..., 1:]

    @property
    def cost(self) -> Array:
        """The scenario's cost over its K steps, on the filter's covariances and the controls sent.

        A longer run is cut at step K. A shorter one goes on paying for its last covariance, and for
        no control and no time.
        """
        return self._paid(np.arange(charged_steps(self.scenario)))

    @property
    def whole_cost(self) -> Array:
        """The same cost over the run's own T steps, with the final weights on the last of them."""
        K, T = self.scenario.horizon, self.steps
        return self._paid(np.r_[np.minimum(np.arange(T - 1), max(K - 2, 0)), K - 1][:T])

    def _paid(self, rows: Array) -> Array:
        """The cost of the first steps, one for each of these rows of the scenario's weights."""
        Wx, Wu = self.scenario.uncertainty_weights[rows], self.scenario.control_weights[rows]
        P = self.covariances[..., np.minimum(np.arange(len(rows)) + 1, self.steps), :, :]
        u = self.controls[..., : len(rows), :]
        effort = np.einsum("...ti,tij,...tj->...", u, Wu[: self.steps], u)
        time = self.scenario.time_price * u.shape[-2] * self.scenario.dt
        return np.einsum("tij,...tij->...", Wx, P) + effort + time


def simulate_run(
    scenario: Scenario,
    controller: Controller | Steered,
    seed: int,
    number: int = 0,
    progress: Callable[[int], None] = lambda step: None,
    record: Path | None = None,
) -> Run:
    """Simulate a robot under `controller` until that is done.

    `seed` and the run's `number` fix the true start and all noise, whatever the controller does, so
    that planners can be compared run by run. `progress` is called with the count of each step.
    `record` is a new file, for a log with the true states.
    """
    rng, mission = stream(seed, number), controller.mission
    x = true_starts(scenario, rng)
    recorder = Recorder(record, scenario.system, x) if record else None
    loop = closed_loop(lambda *_: controller.act(), noisy(scenario, rng), x, scenario.control)
    rows = [(x, *mission.belief, scenario.control, mission.innovation, mission.plan)]
    while not mission.reason:
        x, u = next(loop)
        if not np.isfinite(x).all():
            mission.end("the true robot has left the region where its formulas are defined")
        if mission.reason:  # a policy may also give up when it is asked
            break
        controller.observe(readings := readings_at(scenario, len(rows), x, rng))
        if recorder:
            recorder.add(scenario.system, u, readings, {}, x)
        rows.append((x, *mission.belief, u, mission.innovation, mission.plan))
        progress(len(rows) - 1)
    *columns, plans = zip(*rows)
    x, mean, P, u, innovations = map(np.array, columns)
    rejected = mission.estimator.gate.rejected.total()
    ending = mission.reached, mission.reason, mission.replans, rejected
    return Run(scenario, x, mean, P, u[1:], innovations[1:], list(plans), *ending)
