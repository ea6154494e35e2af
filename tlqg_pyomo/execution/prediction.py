"""How a plan will do under LQG, to first order.

The covariances are the paper's Lemmas 1 to 5, written as recursions. They count on the sensors'
noise at the planned poses. The chances go beyond the paper, and count on the noise averaged over
where the true robot may be. Those of the goal, of saturation and of nonlinear constraints are
shares of a fixed set of samples from the Gaussians.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.execution.simulator import closed_loop, linearised
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Limits, Place, Scenario
from tlqg_pyomo.system.algebra import one_thread, smooth_root, square_root
from tlqg_pyomo.system.feedback import ClosedLoop, Feedback
from tlqg_pyomo.system.lqr import lqr_gains, rate_limited_gains
from tlqg_pyomo.system.rollout import Trajectory, averaged

_MOST_KEPT = 100  # steps whose samples are kept for later questions
_RATE_PRICE = 100  # a change at the rate limit costs the tracker this many typical errors


class Averaged(NamedTuple):
    """The closed loop with each sensor's noise averaged over the spread of the true state."""

    path: Trajectory  # the plan's states and controls, with the covariances that it leads to
    loop: ClosedLoop


@dataclass(frozen=True, eq=False)
class Prediction:
    """Covariances of the errors about a plan, to first order and with no replan or saturation."""

    scenario: Scenario
    path: Trajectory
    gains: Array
    rate_gains: Array  # (K, nu, nu): on the last control's error; 0 without a rate limit
    passed: int = 0  # how many of the scenario's places lie behind the path's start
    spreads: Array | None = None  # as `true_spread`, where samples tell it better than the loop
    _sampled: dict[int, Array] = field(default_factory=dict, init=False)  # `true_states`, by step

    def __repr__(self) -> str:
        return f"<Prediction over {len(self.gains)} steps: expected cost {self.expected_cost:.6g}>"

    @cached_property
    def loop(self) -> ClosedLoop:
        """The closed loop's covariances, over the states and then the carried controls."""
        return self._closed(self.path)

    def _closed(self, path: Trajectory) -> ClosedLoop:
        carried = self.scenario.carried
        gains = np.concatenate([self.gains, self.rate_gains[..., carried]], axis=-1)
        return Feedback(gains, carried).close(path.A, path.B, path.covariances, path.priors)

    @cached_property
    def averaged(self) -> Averaged:
        """What the chances rest on. A robot that misses a narrow light learns less than planned."""
        path = self.path
        if self.scenario.search.averaged_noise:
            path = averaged(self.scenario.system, path, self.loop.F)
        return Averaged(path, self.loop if path is self.path else self._closed(path))

    @property
    def true_spread(self) -> Array:
        """(K + 1, nx, nx): as `state`, but with the averaged noise."""
        nx = self.gains.shape[-1]
        return self.averaged.loop.spread[:, :nx, :nx] if self.spreads is None else self.spreads

    @property
    def estimation(self) -> Array:
        """(K + 1, nx, nx): of the true state about the estimate (Lemma 1)."""
        return self.path.covariances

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
        system, path = self.scenario.system, self.path
        linear = (system.when(t).linear_readings(x) for t, x in zip(path.times, path.states[1:]))
        return np.array([H @ S @ H.T + R for (_, H, R), S in zip(linear, self.state[1:])])

    def __getattr__(self, name: str) -> Any:
        """A figure that a feature predicts, such as `collision_risk`. Each is worked out once."""
        if not name.startswith("_"):  # as pickle asks for, before there is a scenario
            for figures in self.scenario.hooks("check", "PREDICTIONS"):
                if name in figures:
                    return vars(self).setdefault(name, figures[name](self))
        raise AttributeError(f"a prediction has no {name!r}")

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sampled": {}, "_pass": None}

    def true_states(self, step: int) -> Array:
        """(samples, nx): the true state at a step, allowing for saturation of the controls.

        The samples go on from the step last asked for, so any rising steps take one pass in all.
        """
        if (samples := self._sampled.get(step)) is not None:
            return samples
        path, points = self.averaged.path, normal_points(len(self.scenario.mean))
        fresh = sampled_loop(self.scenario, self.averaged, points, path.controls, path.controls[0])
        last = vars(self).pop("_pass", None)  # taken out, so that no two threads share it
        reached, loop = last if last and last[0] < step else (-1, fresh)
        estimates, _ = next(islice(loop, step - reached - 1, None))
        vars(self)["_pass"] = step, loop
        if len(self._sampled) >= _MOST_KEPT:
            self._sampled.clear()
        samples = self._sampled[step] = estimates + points @ smooth_root(path.covariances[step]).T
        return samples

    def chance_in(self, place: Place, step: int) -> float:
        """The chance that the true state is in a place at a step."""
        return float(np.mean(place.distance(self.true_states(step)) <= place.radius))

    @cached_property
    def saturation(self) -> Array:
        """(K,): the chance at each step that the feedback asks for more than the limits give."""
        limits, points = self.scenario.limits, normal_points(self.gains.shape[1])
        chances = []
        for u, spread in zip(self.path.controls, self.control):
            asked = u + points @ square_root(spread).T
            cut = np.abs(limits.saturate(asked) - asked).max(axis=1)
            chances.append(np.mean(cut > 1e-6 * np.abs(u).max()))
        return np.maximum(chances, self._too_fast()) if limits.rated else np.array(chances)

    def _too_fast(self) -> Array:
        """(K,): the chance that the feedback asks for a change beyond a rate limit."""
        scenario, loop, rated = self.scenario, self.loop, self.scenario.limits.rated
        last = len(scenario.mean) + np.searchsorted(scenario.carried, rated)
        change = loop.gains[:, rated] + np.eye(loop.gains.shape[-1])[last]
        spread = np.sqrt(np.abs(((change @ loop.belief[:-1]) * change).sum(axis=-1)))
        planned = np.diff(self.path.controls, axis=0, prepend=self.path.controls[:1])
        room = scenario.limits.spare_change(planned)[:, rated]
        return np.where(spread > 0, ndtr(-room / (spread + 1e-300)), 0).max(axis=1)

    @cached_property
    def expected_cost(self) -> float:
        """The plan's cost, plus the effort that the feedback is expected to add."""
        scenario, path = self.scenario, self.path
        feedback = (scenario.control_weights[-len(self.control) :] * self.control).sum()
        return scenario.cost(path.covariances, path.controls) + float(feedback)


def predict(scenario: Scenario, path: Trajectory, passed: int = 0) -> Prediction:
    """The prediction for `path` under the scenario's tracking LQR."""
    rules, K = scenario.execution, len(path.controls)
    Q, R = rules.state_weights[-K:], rules.control_weights[-K:]
    typical = (Q * path.covariances[1:]).sum() / K or 1.0
    with one_thread(len(scenario.mean)):
        gains = tracking_gains(scenario.limits, path.A, path.B, Q, R, typical)
    return Prediction(scenario, path, *gains, passed)


def tracking_gains(
    limits: Limits, A: Array, B: Array, Q: Array, R: Array, typical: float
) -> tuple[Array, Array]:
    """The LQR's gains on the state's error (K, nu, nx), and on the last control's (K, nu, nu).

    `typical` is what a typical error costs in a step. If it is 0, rate limits are ignored.
    """
    if not (limits.rated and typical):
        return lqr_gains(A, B, Q, R), np.zeros(R.shape)
    on_change = _RATE_PRICE * typical / limits.slowest_changes**2
    return rate_limited_gains(A, B, Q, R, limits.rated, on_change)


def sampled_loop(
    scenario: Scenario,
    averaged: Averaged,
    points: Array,
    asked: Array,
    before: Array,
    scatter: Array | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Samples of the linearised closed loop with saturation, at the start and after each step.

    Yields the estimates (samples, nx), and the controls (samples, nu) that led to them. `points`
    (samples, nx) are standard normal. `asked` (K, nu) are the path's controls before they were cut
    to the limits, and `before` is the control before the first. The estimates start on the path,
    or about it with the covariance `scatter`.
    """
    (path, loop), nx, rng = averaged, len(scenario.mean), np.random.default_rng(0)
    errors = np.zeros((len(points), loop.gains.shape[-1]))
    if scatter is not None:
        errors[:, :nx] = rng.permutation(points) @ smooth_root(scatter).T

    def law(t: int, errors: Array, last: Array) -> Array:
        return scenario.limits.saturate(asked[t] - errors @ loop.gains[t].T, last)

    start = errors, np.tile(before, (len(points), 1))
    steps = closed_loop(law, linearised(path, scenario.carried, points, rng), *start)
    for state, (errors, controls) in zip(path.states, chain([start], steps)):
        yield state + errors[:, :nx], controls
