"""Where along a route to hurry and where to linger."""

from collections.abc import Sequence

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.planning.guesses.sketches import beliefs_along, sketch
from tlqg_pyomo.planning.guesses.step_limits import StepLimits
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.rollout import Trajectory


def timed(
    scenario: Scenario,
    routes: Sequence[Array],
    per_step: StepLimits,
    backwards: Array | bool = False,
) -> list[Array]:
    """For each route, states (K + 1, nx) along it that spend their time where sensing is good."""
    even = beliefs_along(scenario, [sketch(scenario, r, per_step, backwards) for r in routes])
    weights = np.median(scenario.uncertainty_weights, axis=0)
    return [
        sketch(scenario, route, per_step, backwards, _progress(scenario, path, weights, per_step))
        for route, path in zip(routes, even)
    ]


def _progress(scenario: Scenario, even: Trajectory, weights: Array, per_step: StepLimits) -> Array:
    """(K + 1,): the share of the way to have done by each step, given a run at an even speed.

    Where a step costs c for its uncertainty and e v^2 for its effort, the best speed is
    sqrt((c - price) / e): slow where the covariance is small, and fast where it is large. The price
    is the multiplier of the constraint that the route takes K steps, and bisection finds it.
    """
    K, share = scenario.horizon, np.linspace(0, 1, scenario.horizon + 1)
    effort = np.einsum("ti,tij,tj", even.controls, scenario.control_weights, even.controls) / K
    longest, top_speed = scenario.robot.strides(even.states).max(), 0.9 * per_step.distance
    if not (even.finite and effort > 0 and 0 < longest < top_speed):
        return share
    uncertainty = (weights * even.covariances[1:]).sum(axis=(1, 2))
    excess = (uncertainty - uncertainty.min()) / effort
    fastest = min(scenario.search.guesses.most_speedup, top_speed / longest)
    low, high = -20.0, 5.0  # the logarithm of (the least c - price) / e
    for _ in range(18):
        middle = (low + high) / 2
        durations = 1 / np.minimum(np.sqrt(excess + np.exp(middle)), fastest)
        low, high = (middle, high) if durations.sum() > K else (low, middle)
    return np.interp(share, np.r_[0, np.cumsum(durations)] / durations.sum(), share)


def uneven(
    scenario: Scenario, route: Array, per_step: StepLimits, rng: np.random.Generator
) -> Array:
    """(K + 1, nx): states along `route`, at a speed that changes at random a few times."""
    speeds = rng.uniform(0.1, 1, 5).repeat(scenario.horizon)[::5]
    return sketch(scenario, route, per_step, share=np.r_[0, np.cumsum(speeds)] / speeds.sum())
