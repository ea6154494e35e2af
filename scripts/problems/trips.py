"""Random trips of a round differential-drive robot across a ROS map."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from problems.grid import Grid, Lattice

DEFAULT_MAP = Path(__file__).parents[2] / "data" / "maps" / "office.yaml"

DT, RADIUS, TOP_SPEED, TOP_TURN, GOAL_RADIUS = 0.5, 0.2, 0.8, 1.5, 0.2
SPEED_NOISE, TURN_NOISE, FIX_NOISE, COMPASS_NOISE, START_SPREAD = 0.02, 0.02, 0.08, 0.05, 0.03
BEACON_HEIGHT, RANGE_NOISE, RANGE_GROWTH = 1.0, 0.01, 0.02
UNCERTAINTY_WEIGHT = 100.0  # and that of effort is 1
ROOM = 0.25  # between the body and the walls, on some way: over five standard deviations
LONGEST = 40.0  # metres


@dataclass(frozen=True, eq=False)
class Trip:
    """From a belief over (x, y, theta) to a position, with beacons (count, 2) to range to."""

    mean: np.ndarray
    covariance: np.ndarray
    goal: np.ndarray
    steps: int
    beacons: np.ndarray


class TripMaker:
    """Draws trips across one map.

    Each is feasible: a position fix and a compass that are never hidden keep the spread small, the
    ends are joined by a way with `ROOM` to spare, and the steps suffice for it at 65% of top speed.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.grid = path.resolve(), Grid.read(path)
        self._lattice = Lattice(self.grid, RADIUS + ROOM)

    def trip(self, seed: int) -> Trip:
        rng, nodes = np.random.default_rng(seed), self._lattice.nodes
        for start in rng.permutation(nodes)[:100]:  # a start may lie in a closed pocket
            if found := self.destination(start, rng):
                goal, length = found
                mean = np.r_[start, rng.uniform(-np.pi, np.pi)]
                steps = 8 + int(length / (0.65 * TOP_SPEED * DT))  # and some to turn on the spot
                return Trip(mean, START_SPREAD**2 * np.eye(3), goal, steps, rng.choice(nodes, 4))
        raise SystemExit(
            f"{self.path}: no long way is {2 * (RADIUS + ROOM)} m wide; use another map"
        )

    def destination(
        self, start: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float] | None:
        """A random place a good way from `start`, and the length of that way; None if none is."""
        nodes, distances = self._lattice.nodes, self._lattice.distances(start)
        shortest = min(np.ptp(nodes, axis=0).max() / 4, LONGEST / 2)
        (far,) = np.nonzero((shortest < distances) & (distances < LONGEST))
        if not len(far):
            return None
        chosen = rng.choice(far)
        return nodes[chosen], distances[chosen]

    def scenario(self, trip: Trip) -> dict[str, Any]:
        """The trip, as `load_scenario` takes it."""
        noises = {"speed_noise": SPEED_NOISE, "slip": 0, "turn_noise": TURN_NOISE}
        compass = {"compass": f"theta + {COMPASS_NOISE}*n"}
        ranging = {
            "height": BEACON_HEIGHT,
            "range_noise": RANGE_NOISE,
            "range_growth": RANGE_GROWTH,
        }
        return {
            "dt": DT,
            "horizon": trip.steps,
            "robot": {"model": "unicycle", "body": [{"radius": RADIUS}], **noises},
            "sensors": [
                {"model": "position", "noise": FIX_NOISE},
                {"noises": ["n"], "angles": ["compass"], "measure": compass},
                {"model": "range", "landmarks": trip.beacons, **ranging},
            ],
            "map": str(self.path),
            "start": {"mean": trip.mean, "covariance": trip.covariance},
            "goal": {"state": dict(zip("xy", trip.goal)), "radius": GOAL_RADIUS},
            "cost": {"uncertainty": UNCERTAINTY_WEIGHT, "control": 1},
            "limits": {"controls": {"v": [0, TOP_SPEED], "w": [-TOP_TURN, TOP_TURN]}},
            "execution": {"tracking": {"state": 10, "control": 1}},
        }
