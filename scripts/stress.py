#!/usr/bin/env python3
"""Plan seeded random scenarios that are feasible by construction, and count how they end.

Usage: stress.py [COUNT [FIRST_SEED [JOBS]]]
"""

import copy
import re
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import shapely

import tlqg_pyomo as tlqg
from tlqg_pyomo.execution.prediction import predict
from tlqg_pyomo.planning.storage import faults_of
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


def in_units(content: dict[str, Any], unit: float, origin: tuple[float, float]) -> dict[str, Any]:
    """The same problem with x and y measured in 1 / `unit` metres from another origin.

    `content` is in formula form with a start `std`. Unless `unit` is 1, its goal is a position.
    """
    content, shifts = copy.deepcopy(content), dict(zip("xy", origin))

    def rewritten(formula: Any) -> str:
        return re.sub(
            r"\bl?([xy])\b", lambda m: f"(({m[0]} - {shifts[m[1]]!r})/{unit!r})", str(formula)
        )

    def placed(point: Any) -> list[float]:
        return [origin[0] + unit * point[0], origin[1] + unit * point[1], *point[2:]]

    robot, size = content["robot"], np.ones(len(content["robot"]["states"]))
    size[:2] = unit
    for section in (robot, *content["sensors"]):
        for key in section.keys() & {"let", "next", "measure"}:
            section[key] = {name: rewritten(formula) for name, formula in section[key].items()}
        if "visible" in section:
            section["visible"] = list(map(rewritten, section["visible"]))
        if "landmarks" in section:
            section["landmarks"] = list(map(placed, section["landmarks"]))
    robot["next"] |= {
        name: f"{shift!r} + {unit!r}*({robot['next'][name]})" for name, shift in shifts.items()
    }
    robot["body"] = [
        {k: unit * np.array(v) for k, v in ball.items()} for ball in robot.get("body", [])
    ]
    content["start"] = {
        "mean": placed(content["start"]["mean"]),
        "std": size * content["start"]["std"],
    }
    goal = content["goal"]["state"]
    goal = goal if isinstance(goal, dict) else dict(zip(robot["states"], goal))
    goal |= dict(zip("xy", placed([goal["x"], goal["y"]])))
    content["goal"] = {"state": goal, "radius": unit * content["goal"]["radius"]}
    content["cost"]["uncertainty"] = content["cost"]["uncertainty"] / size**2
    for obstacle in content.get("obstacles", []):
        if circle := obstacle.get("circle"):
            circle |= {"center": placed(circle["center"]), "radius": unit * circle["radius"]}
        else:
            obstacle["polygon"] = list(map(placed, obstacle["polygon"]))
    return content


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


def _obstacle(
    rng: np.random.Generator, path: np.ndarray
) -> tuple[dict[str, Any], shapely.Geometry]:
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
        tried = [_obstacle(rng, path) for _ in range(rng.integers(3, 14))]
        content["obstacles"] = [entry for entry, shape in tried if shape.distance(track) > 0.5]
        if predict(*witness()).collision_risk > 0.025:
            content["collision_risk"] = None
    return in_units(dict(witness()[0].content), float(unit), origin)


def attempt(seed: int) -> tuple[str, float, str]:
    """How one scenario ends, in how long, and why if it gives no plan."""
    scenario, began = tlqg.load_scenario(random_scenario(seed)), time.perf_counter()
    try:
        plan = tlqg.plan(scenario)
        seconds, faults = time.perf_counter() - began, faults_of(plan)
    except tlqg.PlanningError as error:
        return "no plan", time.perf_counter() - began, str(error)
    except Exception as error:
        return "crashed", time.perf_counter() - began, repr(error)
    return "invalid" if faults else "verified", seconds, "; ".join(faults)


def main(count: int = 500, first: int = 0, jobs: int = 2) -> int:
    endings: Counter[str] = Counter()
    times = []
    with ProcessPoolExecutor(jobs) as pool:
        seeds = range(first, first + count)
        for seed, (ending, seconds, why) in zip(seeds, pool.map(attempt, seeds)):
            endings[ending] += 1
            times.append(seconds)
            if ending != "verified" or seconds > 30:
                print(f"seed {seed}: {ending} after {seconds:.1f} s: {why}", flush=True)
    print(f"{dict(endings)}; median {np.median(times):.2f} s, longest {max(times):.1f} s")
    return int(endings["verified"] < 0.99 * count or endings["crashed"] + endings["invalid"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
