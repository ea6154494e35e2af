"""The chances that the true state meets a constraint or ends in the goal, under feedback."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from tlqg_pyomo.execution.beliefs import normal_points
from tlqg_pyomo.scenario.types import Rule, Scenario
from tlqg_pyomo.system.algebra import smooth_root
from tlqg_pyomo.system.feedback import ClosedLoop, lifted, padded
from tlqg_pyomo.system.rollout import Trajectory
from tlqg_pyomo.system.tape import Array

# The samples on each side of a quantile whose slopes give the directions that a margin depends on.
_NEIGHBOURS = 40


def final_misses(scenario: Scenario, path: Trajectory, loop: ClosedLoop) -> Array:
    """Samples of the true state's distance from the goal's centre when the plan ends.

    Each sample is driven through the linearised closed loop, with saturation.
    """
    nx, size, rng = len(scenario.mean), loop.gains.shape[-1], np.random.default_rng(0)
    points, carried = normal_points(nx), scenario.carried
    errors, before = np.zeros((len(points), size)), path.controls[0]
    learnt = smooth_root(path.priors - path.covariances[1:])
    for A, B, gain, u, root in zip(path.A, path.B, loop.gains, path.controls, learnt):
        before = scenario.limits.saturate(u - errors @ gain.T, before)
        errors = errors @ padded(A, size).T + (before - u) @ lifted(B, carried).T
        errors[:, :nx] += rng.permutation(points) @ root.T
    true = path.states[-1] + errors[:, :nx] + points @ smooth_root(path.covariances[-1]).T
    return scenario.goal.distance(true)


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
