"""One closed-loop run on the true nonlinear system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tlqg_pyomo.execution.batch import moved, readings_at, true_starts
from tlqg_pyomo.execution.loop import Loop
from tlqg_pyomo.execution.plan import Plan
from tlqg_pyomo.execution.replanning import Replan
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.tape import Array


def charged_steps(scenario: Scenario) -> int:
    """The number of steps that `Run.cost` sums over, which is the same for every run."""
    return min(scenario.horizon, scenario.execution.max_steps)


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
    def errors(self) -> Array:
        """(T + 1, nx): the true state less its estimate."""
        return self.scenario.robot.difference(self.states, self.means)

    @property
    def final_error(self) -> float:
        """The true state's distance from the goal's centre when the run ended."""
        return float(self.scenario.goal.distance(self.states[-1]))

    @property
    def in_goal(self) -> bool:
        return self.final_error <= self.scenario.goal.radius

    @cached_property
    def collided(self) -> bool:
        """Whether the true body overlapped an obstacle, at the start or on any step."""
        scenario, steps = self.scenario, np.r_[0, : len(self.states)]
        motion = scenario.robot, self.states[steps], scenario.dt * steps
        return scenario.world is not None and bool(scenario.world.overlaps(*motion).any())

    @property
    def cost(self) -> float:
        """The scenario's cost over its K steps, on the filter's covariances and the controls sent.

        A longer run is cut at step K. A shorter one goes on paying for its last covariance, and for
        no control.
        """
        scenario, T = self.scenario, len(self.controls)
        steps = charged_steps(scenario)
        Wx, Wu = scenario.uncertainty_weights[:steps], scenario.control_weights[: min(steps, T)]
        P, u = self.covariances[np.minimum(np.arange(1, steps + 1), T)], self.controls[:steps]
        return float((Wx * P).sum() + np.einsum("ti,tij,tj", u, Wu, u))

    @property
    def whole_cost(self) -> float:
        """The same cost over the run's own T steps, with the final weights on the last of them."""
        K, T = self.scenario.horizon, len(self.controls)
        rows = np.r_[np.minimum(np.arange(T - 1), max(K - 2, 0)), K - 1][:T]
        Wx, Wu = self.scenario.uncertainty_weights[rows], self.scenario.control_weights[rows]
        effort = np.einsum("ti,tij,tj", self.controls, Wu, self.controls)
        return float((Wx * self.covariances[1:]).sum() + effort)

    @cached_property
    def nees(self) -> Array:
        """(T,): the squared estimation error over its claimed variance, per uncertain state."""
        P, errors = self.covariances[1:], self.errors[1:]
        size = np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2))) + 1e-150
        values, vectors = np.linalg.eigh(P / size[:, :, None] / size[:, None])
        claimed = (values > 1e-9) & (
            size.max(axis=1, keepdims=True) > 1e-12 * np.abs(self.means[1:]).max(initial=0)
        )
        squares = np.einsum("tij,ti->tj", vectors, errors / size) ** 2 / np.maximum(values, 1e-9)
        return np.where(
            claimed.any(axis=1),
            (squares * claimed).sum(axis=1) / np.maximum(claimed.sum(axis=1), 1),
            1.0,
        )


def drive(
    scenario: Scenario,
    controller: Loop,
    seed: int,
    number: int = 0,
    progress: Callable[[int], None] = lambda step: None,
) -> Run:
    """Drive a simulated robot with `controller` until that is done.

    `seed` and the run's `number` fix the true start and all noise, whatever the controller does, so
    that planners can be compared run by run. `progress` is called with the count of each step.
    """
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    x = true_starts(scenario, rng)
    rows = [(x, controller.mean, controller.covariance, controller.plan)]
    controls: list[Array] = []
    innovations, reason = [], ""
    while not controller.done:
        u = controller.act()
        if controller.done:  # a policy may give up when it is asked
            break
        x = moved(scenario, len(rows), x, u, rng)
        if not np.isfinite(x).all():
            reason = "the true robot has left the region where its formulas are defined"
            break
        controller.observe(readings_at(scenario, len(rows), x, rng))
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
