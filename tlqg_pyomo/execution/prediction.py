"""How a plan will do under LQG, to first order.

The covariances are the paper's Lemmas 1 to 5, written as recursions. They count on the sensors'
noise at the planned poses. The chances go beyond the paper, and count on the noise averaged over
where the true robot may be. Those of the goal, of saturation and of nonlinear constraints are
shares of a fixed set of samples from the Gaussians.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tlqg_pyomo.execution.beliefs import goal_probability, normal_points
from tlqg_pyomo.execution.chances import odds, true_states
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.features.obstacles.risk import encounters
from tlqg_pyomo.features.stops.check import RIM, best_steps, remoteness
from tlqg_pyomo.scenario.types import Goal, Scenario
from tlqg_pyomo.system.algebra import (
    one_thread,
    predicted_covariance,
    square_root,
    updated_covariance,
)
from tlqg_pyomo.system.feedback import ClosedLoop, Feedback
from tlqg_pyomo.system.lqr import lqr_gains, rate_limited_gains
from tlqg_pyomo.system.rollout import Trajectory

_MOST_KEPT = 100  # steps whose samples are kept for later questions
_RATE_PRICE = 100  # a change at the rate limit costs the tracker this many typical errors


class Averaged(NamedTuple):
    """The closed loop with each sensor's noise averaged over the spread of the true state."""

    path: Trajectory  # the plan's states and controls, with the covariances that it leads to
    loop: ClosedLoop


@dataclass(frozen=True, eq=False)
class Prediction:
    """Covariances of the errors about a plan, to first order and with no replan or saturation."""

    _scenario: Scenario
    _path: Trajectory
    gains: Array
    rate_gains: Array  # (K, nu, nu): on the last control's error; 0 without a rate limit
    _sampled: dict[int, Array] = field(default_factory=dict)  # `true_states`, by step
    _stop_steps: dict[int, dict[str, int]] = field(default_factory=dict)  # by the stops behind

    def __repr__(self) -> str:
        return f"<Prediction over {len(self.gains)} steps: expected cost {self.expected_cost:.6g}>"

    @cached_property
    def loop(self) -> ClosedLoop:
        """The closed loop's covariances, over the states and then the carried controls."""
        return self._closed(self._path)

    def _closed(self, path: Trajectory) -> ClosedLoop:
        carried = self._scenario.carried
        gains = np.concatenate([self.gains, self.rate_gains[..., carried]], axis=-1)
        return Feedback(gains, carried).close(path.A, path.B, path.covariances, path.priors)

    @cached_property
    def averaged(self) -> Averaged:
        """What the chances rest on. A robot that misses a narrow light learns less than planned."""
        scenario, planned, loop = self._scenario, self._path, self.loop
        system, times, states = scenario.system, planned.times[:-1], planned.states[1:]
        as_planned = Averaged(planned, loop)
        varying = [sensor.near(states, times) for sensor in system.sensors if sensor.feels_spread]
        if not (varying and scenario.search.averaged_noise):
            return as_planned
        steady = replace(system, sensors=tuple(s for s in system.sensors if not s.feels_spread))
        J, nx = steady.when(times).information(states), len(scenario.mean)
        G = system.when(times).robot.expect(planned.states[:-1], planned.controls)[1]
        priors, P, belief = planned.priors.copy(), planned.covariances.copy(), loop.belief[0]
        with np.errstate(all="ignore"):
            for t, (A, F) in enumerate(zip(planned.A, loop.F)):  # each spread follows from the last
                priors[t], belief = predicted_covariance(A, P[t], G[t]), F @ belief @ F.T
                if not np.isfinite(spread := belief[:nx, :nx] + priors[t]).all():
                    return as_planned
                P[t + 1] = updated_covariance(priors[t], J[t] + sum(f(t, spread) for f in varying))
                belief[:nx, :nx] += priors[t] - P[t + 1]
        path = replace(planned, priors=priors, covariances=P)
        return Averaged(path, self._closed(path)) if path.finite else as_planned

    @property
    def true_spread(self) -> Array:
        """(K + 1, nx, nx): as `state`, but with the averaged noise."""
        nx = self.gains.shape[-1]
        return self.averaged.loop.spread[:, :nx, :nx]

    @property
    def estimation(self) -> Array:
        """(K + 1, nx, nx): of the true state about the estimate (Lemma 1)."""
        return self._path.covariances

    @property
    def belief(self) -> Array:
        """(K + 1, nx, nx): of the estimate about the plan (Lemma 5)."""
        nx = self.gains.shape[-1]
        return self.loop.belief[:, :nx, :nx]

    @cached_property
    def state(self) -> Array:
        """(K + 1, nx, nx): of the true state about the plan (Lemma 2)."""
        return self.estimation + self.belief

    @cached_property
    def control(self) -> Array:
        """(K, nu, nu): of the control about the plan's (Lemma 3)."""
        return self.loop.gains @ self.loop.belief[:-1] @ self.loop.gains.mT

    @cached_property
    def observation(self) -> Array:
        """(K, nz, nz): of the readings at steps 1 to K about the plan's (Lemma 4)."""
        system, path = self._scenario.system, self._path
        linear = (system.when(t).linear_readings(x) for t, x in zip(path.times, path.states[1:]))
        return np.array([H @ S @ H.T + R for (_, H, R), S in zip(linear, self.state[1:])])

    @cached_property
    def goal_probability(self) -> float:
        """The chance that the true state is in the goal when the plan ends.

        If the scenario has a `goal.probability`, the figure allows for saturation of the controls.
        """
        if self._scenario.goal.probability:
            return float(np.mean(self.misses <= self._scenario.goal.radius))
        return goal_probability(self._scenario.goal, self._path.states[-1], self.true_spread[-1])

    @cached_property
    def misses(self) -> Array:
        """Samples of the true state's distance from the goal's centre when the plan ends."""
        return self._scenario.goal.distance(self.final_states)

    @property
    def final_states(self) -> Array:
        """(samples, nx): the true state when the plan ends."""
        return self.true_states(len(self.gains))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sampled": {}}

    def true_states(self, step: int) -> Array:
        """(samples, nx): the true state at a step, allowing for saturation of the controls."""
        if step not in self._sampled:
            self._sampled.update(true_states(self._scenario, *self.averaged, {step}))
        return self._sampled[step]

    def chance_in(self, place: Goal, step: int) -> float:
        """The chance that the true state is in a place at a step."""
        return float(np.mean(place.distance(self.true_states(step)) <= place.radius))

    def stop_steps(self, behind: int = 0) -> dict[str, int]:
        """By name, the step at which the path best passes each stop but the first `behind`.

        That is where it is nearest to the centre. For a stop with a probability, it is where that
        quantile of the true state's distance from the centre is least.
        """
        if behind not in self._stop_steps:
            stops, at_start = (
                self._scenario.stops[behind:],
                self._path.times[0] < self._scenario.dt / 2,
            )
            steps = best_steps(stops, self._stop_scores(stops), at_start) if stops else []
            self._stop_steps[behind] = {stop.name: t for stop, t in zip(stops, steps)}
        return self._stop_steps[behind]

    def _stop_scores(self, stops: Sequence[Goal]) -> Array:
        """(stops, K + 1): the distance or quantile that `stop_steps` goes by, over the radius."""
        scores = remoteness(stops, self._path.states)
        sampled = (scores <= RIM) & [[bool(stop.probability)] for stop in stops]
        if not (steps := set(np.flatnonzero(sampled.any(axis=0)).tolist())):
            return scores
        quantiles = np.zeros(scores.shape)
        for t, true in true_states(self._scenario, *self.averaged, steps):
            if len(steps) <= _MOST_KEPT:
                self._sampled[t] = true
            for i in np.flatnonzero(sampled[:, t]).tolist():
                distances, level = stops[i].distance(true), stops[i].probability or 0
                quantiles[i, t] = np.quantile(distances, level, method="higher") / stops[i].radius
        return np.where(sampled, quantiles, scores + quantiles.max(axis=1, keepdims=True))

    @cached_property
    def probabilities(self) -> dict[str, Array]:
        """The chance that each constraint with a `probability` holds, at each of its steps."""
        scenario, K = self._scenario, len(self.gains)
        return {
            rule.name: odds(scenario, rule, self._path, self.averaged.loop, rule.steps(K))[0]
            for rule in scenario.constraints
            if rule.chance
        }

    @cached_property
    def saturation(self) -> Array:
        """(K,): the chance at each step that the feedback asks for more than the limits give."""
        limits, points = self._scenario.limits, normal_points(self.gains.shape[1])
        chances = []
        for u, spread in zip(self._path.controls, self.control):
            asked = u + points @ square_root(spread).T
            within = np.clip(asked, *limits.controls)
            within /= np.maximum(np.linalg.norm(within, axis=1) / limits.control_norm, 1)[:, None]
            chances.append(np.mean(np.abs(within - asked).max(axis=1) > 1e-6 * np.abs(u).max()))
        return np.maximum(chances, self._too_fast()) if limits.rated else np.array(chances)

    def _too_fast(self) -> Array:
        """(K,): the chance that the feedback asks for a change beyond a rate limit."""
        scenario, loop, rated = self._scenario, self.loop, self._scenario.limits.rated
        last = len(scenario.mean) + np.searchsorted(scenario.carried, rated)
        change = loop.gains[:, rated] + np.eye(loop.gains.shape[-1])[last]
        spread = np.sqrt(np.abs(((change @ loop.belief[:-1]) * change).sum(axis=-1)))
        planned = np.diff(self._path.controls, axis=0, prepend=self._path.controls[:1])
        room = scenario.limits.spare_change(planned)[:, rated]
        return np.where(spread > 0, ndtr(-room / (spread + 1e-300)), 0).max(axis=1)

    @cached_property
    def expected_cost(self) -> float:
        """The plan's cost, plus the effort that the feedback is expected to add."""
        scenario, path = self._scenario, self._path
        feedback = (scenario.control_weights[-len(self.control) :] * self.control).sum()
        return scenario.cost(path.covariances, path.controls) + float(feedback)

    @cached_property
    def collision_risk(self) -> float:
        """The chance of touching an obstacle at any time; 0 without obstacles."""
        world = self._scenario.world
        if world is None:
            return 0.0
        met = encounters(world, self._scenario.robot, self._path, self.true_spread)
        return min(1.0, float(met.risk.sum()))


def predict(scenario: Scenario, path: Trajectory) -> Prediction:
    """The prediction for `path` under the scenario's tracking LQR."""
    rules, K = scenario.execution, len(path.controls)
    model = path.A, path.B, rules.state_weights[-K:], rules.control_weights[-K:]
    with one_thread(len(scenario.mean)):
        if not (rated := scenario.limits.rated):
            return Prediction(scenario, path, lqr_gains(*model), np.zeros(model[3].shape))
        typical = (model[2] * path.covariances[1:]).sum() / K or 1.0
        on_change = _RATE_PRICE * typical / scenario.limits.slowest_changes**2
        return Prediction(scenario, path, *rate_limited_gains(*model, rated, on_change))
