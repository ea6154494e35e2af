"""The chances that the true state meets a constraint or ends in the goal, under feedback."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np
from scipy.special import ndtr, ndtri

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Rule, Scenario
from tlqg_pyomo.system.algebra import smooth_root
from tlqg_pyomo.system.feedback import ClosedLoop, lifted, padded
from tlqg_pyomo.system.rollout import Trajectory

# The samples on each side of a quantile whose slopes give the directions that a margin depends on.
_NEIGHBOURS = 40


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
    errors, learnt = np.zeros((len(points), size)), smooth_root(path.priors - path.covariances[1:])
    if scatter is not None:
        errors[:, :nx] = rng.permutation(points) @ smooth_root(scatter).T
    A, B = padded(path.A, size), lifted(path.B, scenario.carried)
    for t, u in enumerate(path.controls):
        before = scenario.limits.saturate(asked[t] - errors @ gains[t].T, before)
        errors = errors @ A[t].T + (before - u) @ B[t].T
        errors[:, :nx] += rng.permutation(points) @ learnt[t].T
        yield errors[:, :nx], before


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


def places(scenario: Scenario, reads: list[int]) -> list[int]:
    """The indices in the closed loop's state of `reads`, which count states and then controls."""
    nx = len(scenario.mean)
    return [i if i < nx else nx + scenario.carried.index(i - nx) for i in reads]


def odds(
    scenario: Scenario, rule: Rule, path: Trajectory, loop: ClosedLoop, steps: Sequence[int]
) -> tuple[Array, Array]:
    """At each of `steps`: the chance that a rule holds, and the weights C of its margin.

    The rule holds with the probability that it asks for where excess + sqrt(tr(C spread)) <= 0.
    For a linear one that is exact, with C = z^2 c c'. Any other is corrected by samples.
    """
    assert rule.chance
    reads, nx, wanted = rule.chance.reads, len(scenario.mean), rule.chance.probability
    within, z = places(scenario, reads), float(ndtri(wanted))
    chances, weights = np.zeros(len(steps)), np.zeros((len(steps), len(reads), len(reads)))
    for k, t in enumerate(steps):
        tape = rule.chance.excess.when(np.array([path.times[t - 1], 0.0]))
        point, entries = (
            np.r_[path.states[t], path.controls[t - 1]],
            path.covariances[t][*rule.entries.T],
        )
        excess, slope = tape(point[:nx], point[nx:], entries)
        spread = loop.spread[t][np.ix_(within, within)]
        sigma = np.sqrt(max(slope @ spread @ slope, 0))
        chances[k] = ndtr(-excess / sigma) if sigma else excess <= 0
        weights[k] = z**2 * np.outer(slope, slope)
        if tape.varying == [0]:
            continue
        offsets = normal_points(len(reads)) @ smooth_root(spread).T
        true = np.tile(point, (len(offsets), 1))
        true[:, reads] += offsets
        values, slopes = tape(true[:, :nx], true[:, nx:], entries)
        values, linear = np.nan_to_num(values, nan=np.finfo(float).max), excess + offsets @ slope
        chances[k] += np.mean(values <= 0) - np.mean(linear <= 0)
        at, order = int(wanted * len(values)), np.argsort(values)
        margin = z * sigma + values[order[at]] - np.sort(linear)[at]
        near = np.nan_to_num(slopes[order[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]])
        shape = near.T @ near
        weights[k] = shape * np.clip(margin, 0, 1e100) ** 2 / (np.vdot(shape, spread) + 1e-300)
    return np.clip(chances, 0, 1), weights
