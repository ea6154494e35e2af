"""Samples of the true state under feedback, from the linearised closed loop with saturation."""

from collections.abc import Collection, Iterator
from itertools import chain

import numpy as np

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.execution.simulator import closed_loop, linearised
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario
from tlqg_pyomo.system.algebra import smooth_root
from tlqg_pyomo.system.feedback import ClosedLoop
from tlqg_pyomo.system.rollout import Trajectory


def saturated_loop(
    scenario: Scenario,
    path: Trajectory,
    gains: Array,
    points: Array,
    asked: Array,
    before: Array,
    scatter: Array | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Samples of the linearised closed loop about `path`, with saturation, after each step.

    Yields the estimate's errors from the path (samples, nx), and the controls (samples, nu).
    `points` (samples, nx) are standard normal, and `gains` are those of a `ClosedLoop`. `asked`
    (K, nu) are the path's controls before they were cut to the limits, and `before` is the control
    before the first. The errors start at 0, or with the covariance `scatter`.
    """
    nx, size, rng = len(scenario.mean), gains.shape[-1], np.random.default_rng(0)
    errors = np.zeros((len(points), size))
    if scatter is not None:
        errors[:, :nx] = rng.permutation(points) @ smooth_root(scatter).T

    def law(t: int, errors: Array, last: Array) -> Array:
        return scenario.limits.saturate(asked[t] - errors @ gains[t].T, last)

    model = linearised(path, scenario.carried, points, rng)
    return ((e[:, :nx], u) for e, u in closed_loop(law, model, errors, before, len(asked)))


def true_states(
    scenario: Scenario, path: Trajectory, loop: ClosedLoop, steps: Collection[int]
) -> Iterator[tuple[int, Array]]:
    """Each of these steps in rising order, with samples (samples, nx) of the true state then.

    Each sample is driven through the linearised closed loop, with saturation.
    """
    points, controls = normal_points(len(scenario.mean)), path.controls
    driven = saturated_loop(scenario, path, loop.gains, points, controls, controls[0])
    all_errors = chain([np.zeros(points.shape)], (errors for errors, _ in driven))
    for t, errors in zip(range(max(steps, default=-1) + 1), all_errors):
        if t in steps:
            yield t, path.states[t] + errors + points @ smooth_root(path.covariances[t]).T
