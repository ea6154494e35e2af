"""The figures by which simulated runs are judged, worked out for many runs at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tlqg_pyomo.execution.estimation.consistency import nees_per_state
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.stops.passing import count_passed
from tlqg_pyomo.scenario.types import Scenario


def charged_steps(scenario: Scenario) -> int:
    """The number of steps that `Runs.cost` sums over, which is the same for every run."""
    return min(scenario.horizon, scenario.execution.max_steps)


@dataclass(frozen=True, eq=False)
class Runs:
    """One or more runs that all took T steps. Each figure has a leading axis of runs."""

    scenario: Scenario
    states: Array  # (runs, T + 1, nx): the true ones, from step 0 on
    means: Array  # (runs, T + 1, nx)
    covariances: Array  # (runs, T + 1, nx, nx)
    controls: Array  # (runs, T, nu)
    innovations: Array  # (runs, T, 2): NIS, and the number of readings that it is over

    @property
    def steps(self) -> int:
        return self.controls.shape[1]

    @cached_property
    def errors(self) -> Array:
        """(runs, T + 1, nx): the true state less its estimate."""
        return self.scenario.robot.difference(self.states, self.means)

    @property
    def final_error(self) -> Array:
        """The true state's distance from the goal's centre when the run ended."""
        return self.scenario.goal.distance(self.states[:, -1])

    @property
    def in_goal(self) -> Array:
        return self.final_error <= self.scenario.goal.radius

    @property
    def stops_passed(self) -> Array:
        """The share of the stops that the true state passed, in order; 1 if there are none."""
        stops = self.scenario.stops
        return count_passed(stops, self.states) / len(stops) if stops else np.ones(len(self.states))

    @cached_property
    def collided(self) -> Array:
        """Whether the true body overlapped an obstacle, at the start or on any step."""
        world, robot, states = self.scenario.true_world, self.scenario.robot, self.states
        if world is None:
            return np.zeros(len(states), bool)
        steps = np.arange(self.steps + 1) if self.steps else np.zeros(2, int)
        times = self.scenario.dt * steps
        if len(states) > 1 and self.steps:
            return np.any(world.touched(robot, states, np.median(states, axis=0), times), axis=1)
        return np.array([world.overlaps(robot, one[steps], times).any() for one in states])

    @property
    def cost(self) -> Array:
        """The scenario's cost over its K steps, on the filter's covariances and the controls sent.

        A longer run is cut at step K. A shorter one goes on paying for its last covariance, and for
        no control and no time.
        """
        rows = np.arange(charged_steps(self.scenario))
        P = self.covariances[:, np.minimum(rows + 1, self.steps)]
        return self._paid(rows, P, self.controls[:, : len(rows)])

    @property
    def whole_cost(self) -> Array:
        """The same cost over the run's own T steps, with the final weights on the last of them."""
        K, T = self.scenario.horizon, self.steps
        rows = np.r_[np.minimum(np.arange(T - 1), max(K - 2, 0)), K - 1][:T]
        return self._paid(rows, self.covariances[:, 1:], self.controls)

    def _paid(self, rows: Array, P: Array, u: Array) -> Array:
        """The cost under these rows of the scenario's weights. There may be fewer controls."""
        Wx, Wu = self.scenario.uncertainty_weights[rows], self.scenario.control_weights[rows]
        effort = np.einsum("rti,tij,rtj->r", u, Wu[: u.shape[1]], u)
        time = self.scenario.time_price * u.shape[1] * self.scenario.dt
        return np.einsum("tij,rtij->r", Wx, P) + effort + time

    @property
    def nees(self) -> Array:
        """(runs, T): the squared estimation error over the claimed one, per uncertain state."""
        return nees_per_state(self.errors[:, 1:], self.means[:, 1:], self.covariances[:, 1:])
