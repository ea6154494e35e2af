"""Bundled robots and sensors, in random units, in the open or among a few obstacles."""

from typing import Any

import numpy as np
import shapely

import tlqg_pyomo as tlqg
from problems.units import in_units
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.system.rollout import rollout

# Each robot's limits, and the lowest and highest of its random controls.
ROBOTS: dict[str, tuple[dict[str, Any], list[float], list[float]]] = {
    "youbot": ({"control_norm": 20}, [-6] * 4, [9] * 4),
    "youbot-heading": ({"control_norm": 20}, [-6] * 4, [9] * 4),
    "unicycle": ({"controls": {"v": [-1, 1], "w": [-1.5, 1.5]}}, [0, -0.6], [0.7, 0.6]),
    "car": ({"controls": {"v": [-1, 1], "steer": [-0.6, 0.6]}}, [0.1, -0.35], [0.7, 0.35]),
    "point": ({"controls": {"vx": [-1, 1], "vy": [-1, 1]}}, [-0.4, -0.4], [0.7, 0.7]),
}
LANDMARK_SENSORS = ["range-bearing", "range", "bearing", "range-squared"]
OTHER_SENSORS = ["position", "light-dark-quadratic", "light-dark-hyperbolic"]


def _sensor(rng: np.random.Generator, path: np.ndarray) -> dict[str, Any]:
    if rng.uniform() < 0.3:
        return {"model": str(rng.choice(OTHER_SENSORS))}
    count = rng.integers(1, 6)
    landmarks = path[rng.integers(len(path), size=count), :2] + rng.normal(size=(count, 2)) * 1.2
    sensor = {"model": str(rng.choice(LANDMARK_SENSORS)), "landmarks": landmarks}
    if rng.uniform() < 0.15:
        sensor["max_range"] = rng.uniform(2, 5)
    if rng.uniform() < 0.15 and path.shape[1] == 3:
        sensor["field_of_view"] = rng.uniform(1.5, 4)
    return sensor


def random_obstacle(
    rng: np.random.Generator, path: np.ndarray
) -> tuple[dict[str, Any], shapely.Geometry]:
    """A circle or polygon somewhere about `path`: its entry in a scenario, and its shape."""
    centre = rng.uniform(path[:, :2].min(axis=0) - 1, path[:, :2].max(axis=0) + 1)
    size = rng.uniform(0.1, 0.8)
    if rng.uniform() < 0.3:
        return {"circle": {"center": centre, "radius": size}}, shapely.Point(centre).buffer(size)
    count = rng.integers(4, 9)  # a star-shaped polygon, which is often concave
    angles = (np.arange(count) + rng.uniform(0, 0.8, count)) * 2 * np.pi / count
    corners = centre + (size * rng.uniform(0.3, 1, count) * [np.cos(angles), np.sin(angles)]).T
    return {"polygon": corners}, shapely.Polygon(corners)


def random_scenario(seed: int) -> dict[str, Any]:
    """The goal is where random controls lead, and the obstacles keep clear of their path."""
    rng = np.random.default_rng(seed)
    model, horizon = str(rng.choice(list(ROBOTS))), int(rng.integers(5, 41))
    limits, low, high = ROBOTS[model]
    mean = rng.uniform(-1, 1, 2).tolist() + [rng.uniform(-4, 4)] * (model != "point")
    content: dict[str, Any] = {
        "dt": float(rng.choice([0.25, 0.5, 1])),
        "horizon": horizon,
        "robot": {"model": model}
        | ({} if "youbot" in model else {"body": [{"radius": rng.choice([0, 0.15])}]}),
        "sensors": [],
        "start": {"mean": mean, "std": rng.choice([0, 0.02, 0.05, 0.2]) * np.ones(len(mean))},
        "goal": {"state": mean, "radius": 1},
        "cost": {
            "uncertainty": 10 ** rng.uniform(1, 3.5),
            "control": 10 ** rng.uniform(-1, 0.3) / max(high) ** 2,
        },
        "limits": limits,
    }
    controls = rng.uniform(low, high, (3, len(low))).repeat(horizon, axis=0)[::3]

    def witness() -> tuple[Any, Any]:
        scenario = tlqg.load_scenario(content)
        return scenario, rollout(scenario.system, scenario.mean, scenario.covariance, controls)

    path = witness()[1].states
    unit, origin = rng.choice([1, 1, 1000, 0.001]), (0.0, 0.0)
    if unit == 1 and rng.uniform() < 0.4:
        origin = (500_000.0, 5_400_000.0)
    whole = unit == 1 and rng.uniform() < 0.7
    goal = dict(zip(("x", "y", "theta"), path[-1] if whole else path[-1, :2]))
    content["goal"] = {"state": goal, "radius": rng.choice([0, 0.05, 0.1, 0.3])}
    content["sensors"] = [_sensor(rng, path) for _ in range(rng.choice([1, 1, 1, 2]))]
    if rng.uniform() < 0.35:
        track = shapely.LineString(path[:, :2])
        tried = [random_obstacle(rng, path) for _ in range(rng.integers(3, 14))]
        content["obstacles"] = [entry for entry, shape in tried if shape.distance(track) > 0.5]
        if predict(*witness()).collision_risk > 0.025:
            content["collision_risk"] = None
    return in_units(dict(witness()[0].content), float(unit), origin)
