"""A square full of people who walk in straight lines."""

from typing import Any

import numpy as np

LENGTH, WIDTH, STEPS = 24.0, 16.0, 40  # of the square in metres, and of the plan at one a second
ROOM = 0.9  # between a walker's centre and the way that is kept open


def crowded_square(count: int, seed: int = 0) -> dict[str, Any]:
    """A robot crosses among `count` walkers, none of whom comes near one winding way across.

    The walkers of a smaller count are the first of a larger one's.
    """
    rng, share = np.random.default_rng(seed), np.linspace(0, 1, 10 * STEPS)[:, None]
    open_way = np.hstack([LENGTH * share, 1.5 * np.sin(2 * np.pi * share)])
    walkers: list[dict[str, Any]] = []
    while len(walkers) < count:
        origin, destination = rng.uniform([0, -WIDTH / 2], [LENGTH, WIDTH / 2], (2, 2))
        walk = destination - origin
        if np.linalg.norm(origin + share * walk - open_way, axis=1).min() > ROOM:
            circle = {"center": origin.tolist(), "radius": 0.25}
            walkers.append({"circle": circle, "track": [[0, 0, 0], [STEPS, *walk.tolist()]]})
    return {
        "dt": 1,
        "horizon": STEPS,
        "robot": {"model": "point", "body": [{"radius": 0.2}]},
        "sensors": [{"model": "position", "noise": 0.05}],
        "start": {"mean": [0, 0], "std": 0.03},
        "goal": {"state": [LENGTH, 0], "radius": 0.3},
        "cost": {"uncertainty": 100, "control": 1},
        "limits": {"control_norm": 1.2},
        "obstacles": walkers,
    }
