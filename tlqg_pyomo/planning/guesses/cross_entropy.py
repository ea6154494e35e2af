"""A first guess from random controls, for a robot that must loop or back up to reach its goal."""

import numpy as np

from tlqg_pyomo.expressions.tape import Array
from tlqg_pyomo.scenario.types import Scenario

_OFFSPRING = 20  # one sample in this many is kept, and the next round draws this many about it
_PIECES = 4  # stretches of the horizon, in each of which a sample's control is constant


def cross_entropy(scenario: Scenario) -> Array | None:
    """(K, nu): piecewise constant controls that end near the goal, by the cross-entropy method.

    A sample's score is its final distance from the goal plus its worst breach of the state limits.
    Returns None if a control is unbounded, since there is then no range to sample from.
    """
    limits, rng = scenario.limits, np.random.default_rng(0)
    low, high = np.clip(limits.controls, -limits.control_norm, limits.control_norm)
    kept = scenario.search.guesses.random_controls // _OFFSPRING
    count = kept * _OFFSPRING
    if not (count and np.isfinite(high - low).all()):
        return None
    pieces = np.arange(scenario.horizon) * _PIECES // scenario.horizon
    samples = rng.uniform(low, high, (count, _PIECES, len(low)))
    for spread in (0.2, 0.1, 0.05, 0.0):  # each round scatters again about the best
        samples /= np.maximum(
            np.linalg.norm(samples, axis=2, keepdims=True) / limits.control_norm, 1
        )
        x, strayed = np.tile(scenario.mean, (count, 1)), np.zeros(count)
        with np.errstate(all="ignore"):
            for time, piece in zip(scenario.times, pieces):
                x = scenario.system.when(time).robot.expect(x, samples[:, piece])[0]
                strayed = np.maximum(strayed, np.abs(x - np.clip(x, *limits.states)).sum(axis=1))
            best = samples[np.argsort(scenario.goal.distance(x) + strayed)[:kept]]
        scatter = spread * (high - low) * rng.normal(size=samples.shape)
        samples = np.clip(best.repeat(_OFFSPRING, axis=0) + scatter, low, high)
    return best[0, pieces]
